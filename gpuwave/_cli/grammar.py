"""The command line's grammar and help."""

import argparse
from pathlib import Path
from typing import Any, NoReturn

from gpuwave._cli.terminal import printable
from gpuwave._version import __version__

_METHODS = "auto, bayes, sure, visu, abe, context, feature, mdl, birge-massart, vc, laplace-mdl, saito, mixture"
_INPUT = "DICOM, NIfTI, TIFF, PNG, JPEG, NRRD, MetaImage, MGZ, MRC, HDF5, .npy, Zarr, or a folder of slices"
_SUFFIX = "its suffix picks the format (.nii.gz, .tif, .png, .nrrd, .mha, .mgz, .mrc, .h5, .npy, .zarr)"
_OUTPUT = f"{_SUFFIX}; with none, a folder in the input's format"


class _Parser(argparse.ArgumentParser):
    """A parser that reports a mistake in one line."""

    def error(self, message: str) -> NoReturn:
        """Say in one line what is wrong with the arguments, and exit with status 2."""
        self.exit(2, f"gpuwave: error: {printable(message)} (see '{self.prog} --help')\n")


def _levels(text: str) -> list[int]:
    """The value of ``--level``, such as 3 or 2,4,4."""
    if not all(part.isdecimal() for part in text.split(",")):
        raise argparse.ArgumentTypeError(f"{text!r} is not a number of levels, such as 3 or 2,4,4")
    return [int(part) for part in text.split(",")]


def _described(summary: str, *examples: str) -> dict[str, Any]:
    """The arguments that give a parser's help its `summary` and its `examples`."""
    epilog = "examples:\n" + "\n".join(f"  gpuwave {example}" for example in examples)
    return {"description": summary, "epilog": epilog, "formatter_class": argparse.RawDescriptionHelpFormatter}


def parser() -> argparse.ArgumentParser:
    """The parser of the whole command. Each subcommand names the `module` that has the function of its name."""
    summary = (
        "Denoise images, volumes and CT stacks, with a trained default or with published wavelet methods.\n"
        "For research: not cleared for diagnosis."
    )
    examples: tuple[str, ...] = "demo", "denoise scan/ denoised/ --report check.png", "info scan/"
    root = _Parser(prog="gpuwave", **_described(summary, *examples))
    root.add_argument("--version", action="version", version=f"gpuwave {__version__}")
    commands = root.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, module: str, summary: str, *examples: str) -> argparse.ArgumentParser:
        subparser = commands.add_parser(name, help=summary, **_described(summary.capitalize() + ".", *examples))
        subparser.set_defaults(module=module)
        return subparser

    examples = (
        "denoise scan/ denoised/",
        "denoise scan/ scan.nii.gz --strength 0.7",
        "denoise study/ denoised/ --each",
        "denoise big.zarr out.zarr --max-memory 2GB",
    )
    _add_denoise(command("denoise", "denoise", "remove the noise from a scan", *examples))

    info = command("info", "info", "show a scan's series, shape, spacing, range and noise", "info scan/ --json")
    _add_input(info, _INPUT)
    info.add_argument("--json", action="store_true", help="print JSON, for scripts")

    demo = command("demo", "demo", "denoise a made-up volume, and save a picture of it", "demo")
    demo.add_argument("--report", type=Path, metavar="PICTURE.png", help="by default gpuwave-demo.png, or a free name")
    _add_device(demo)
    command("check", "check", "list the devices, and test and time any GPU", "check")

    compress = command(
        "compress", "compress", "denoise and compress to a .gwz file", "compress scan/ scan.gwz --bpp 0.5"
    )
    _add_files(compress, _INPUT, "a name ending in .gwz")
    compress.add_argument("--method", default="auto", choices=["auto", "mdlq"], help="by default auto")
    compress.add_argument(
        "--bpp", type=float, metavar="B", help="at most B bits per pixel; by default set by the noise"
    )
    _add_sigma(compress)

    decompress = command("decompress", "compress", "decode a .gwz file", "decompress scan.gwz scan.nii.gz")
    _add_files(
        decompress,
        "a .gwz file",
        _SUFFIX,
        series=False,
    )
    _add_dtype(decompress)
    decompress.add_argument("--max-samples", type=int, metavar="N", help="refuse larger data; by default 2**28")
    return root


def _add_denoise(denoise: argparse.ArgumentParser) -> None:
    """Add the arguments of ``gpuwave denoise``."""
    _add_files(denoise, _INPUT, _OUTPUT)
    denoise.add_argument("--method", default="auto", metavar="M", help=f"{_METHODS}; by default auto")
    _add_sigma(denoise)
    denoise.add_argument(
        "--strength", type=float, default=1.0, metavar="X", help="below 1 is gentler, above 1 stronger"
    )
    denoise.add_argument("--noise", choices=["auto", "white"], help="measure all of the noise, or one white level")
    denoise.add_argument("--wavelet", metavar="W", help="such as sym4, the named methods' default")
    denoise.add_argument("--level", type=_levels, metavar="L", help="how many levels: such as 3, or 2,4,4 by axis")
    denoise.add_argument("--rule", choices=["soft", "hard", "garrote", "firm"], help="by default the method's own")
    denoise.add_argument("--slices", action="store_true", help="denoise each slice, or each picture in a folder, alone")
    denoise.add_argument(
        "--each", action="store_true", help="denoise every file or series under IN into the same tree under OUT"
    )
    _add_dtype(denoise)
    denoise.add_argument("--report", type=Path, metavar="PICTURE.png", help="save before, after and what was removed")
    _add_device(denoise)
    denoise.add_argument("--max-memory", metavar="SIZE", help="such as 2GB; larger data are streamed from disk")
    denoise.add_argument("--scheduler", metavar="ADDRESS", help="compute on the Dask cluster with this scheduler")


def _add_input(command: argparse.ArgumentParser, help_text: str, series: bool = True) -> None:
    """Add IN, and unless there can be no `series`, the options that choose among several."""
    command.add_argument("input", type=Path, metavar="IN", help=help_text)
    if series:
        command.add_argument("--series", type=int, metavar="N", help="which series or position, if there are several")
        command.add_argument(
            "--dataset", metavar="NAME", help="which HDF5 dataset or Zarr member, if there are several"
        )


def _add_files(command: argparse.ArgumentParser, source: str, target: str, series: bool = True) -> None:
    """Add IN and OUT, with `source` and `target` as their help, and ``--overwrite``."""
    _add_input(command, source, series)
    command.add_argument("output", type=Path, metavar="OUT", help=target)
    command.add_argument("--overwrite", action="store_true", help="replace an earlier result")


def _add_sigma(command: argparse.ArgumentParser) -> None:
    """Add ``--sigma``."""
    command.add_argument(
        "--sigma", type=float, metavar="S", help="white noise of this level; by default it is measured"
    )


def _add_dtype(command: argparse.ArgumentParser) -> None:
    """Add ``--dtype``."""
    command.add_argument("--dtype", metavar="T", help="the type to store, such as uint16; 'same' keeps the source's")


def _add_device(command: argparse.ArgumentParser) -> None:
    """Add ``--device``."""
    command.add_argument("--device", default="auto", metavar="D", help="auto (the default), cpu, cuda or cuda:N")
