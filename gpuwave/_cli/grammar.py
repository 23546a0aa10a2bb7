"""The command line's grammar and help."""

import argparse
import re
from pathlib import Path
from typing import Any, NoReturn

from gpuwave._cli.terminal import printable
from gpuwave._files.names import as_path
from gpuwave._version import __version__

_METHODS = "auto, best, bayes, sure, visu, abe, context, feature, mdl, birge-massart, vc, laplace-mdl, saito, mixture"
_NOISES = ["auto", "white", "poisson", "rician"]
_INPUT = (
    "DICOM, NIfTI, TIFF, a picture, NRRD, MetaImage, MGZ, MRC, HDF5, MAT, NumPy, Zarr, a folder of slices, and more"
)
_SUFFIX = "its suffix picks the format (.nii.gz, .tif, .png, .nrrd, .mha, .mgz, .mrc, .h5, .mat, .npy, .zarr and more)"
_OUTPUT = f"{_SUFFIX}; with none or with a final slash, a folder in the input's format"
_ALONG = "the axis along which the stripes run, by its letter or number as info shows them; in CT, the angles'"


class _Parser(argparse.ArgumentParser):
    """A parser that reports a mistake in one line."""

    def error(self, message: str) -> NoReturn:
        """Say in one line what is wrong with the arguments, and exit with status 2."""
        self.exit(2, f"gpuwave: error: {printable(message)} (see '{self.prog} --help')\n")


class _Output(argparse.Action):
    """Stores OUT as a path, and as it was typed, since a path forgets a final slash."""

    def __call__(self, parser: Any, namespace: argparse.Namespace, values: Any, option_string: Any = None) -> None:
        namespace.output = as_path(values)
        namespace.output_as_typed = values


def _shape(text: str) -> tuple[int, ...]:
    """The value of ``--raw-shape``, such as 100,512,512."""
    parts = re.split(r"\s*[,x]\s*", text.lower())
    if not all(part.isdecimal() and int(part) for part in parts):
        raise argparse.ArgumentTypeError(f"{text!r} is not a shape, such as 100,512,512")
    return tuple(map(int, parts))


def _levels(text: str) -> list[int]:
    """The value of ``--level``, such as 3 or 2,4,4."""
    if not all(part.isdecimal() for part in text.split(",")):
        raise argparse.ArgumentTypeError(f"{text!r} is not a number of levels, such as 3 or 2,4,4")
    return [int(part) for part in text.split(",")]


def _numbers(text: str) -> list[float] | None:
    """The numbers in `text`, if it is a list of them with commas."""
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        return None


def _sigma(text: str) -> float | list[float] | Path:
    """The value of denoise's ``--sigma``: a number, one for each channel, or a file."""
    numbers = _numbers(text)
    if numbers is None and not as_path(text).exists():
        raise argparse.ArgumentTypeError(f"{text!r} is no number, no list such as 5,3,8, and no file")
    if numbers is None:
        return as_path(text)
    return numbers if len(numbers) > 1 else numbers[0]


def _camera(text: str) -> list[float]:
    """The value of ``--camera``: a gain, and perhaps an offset and a read noise."""
    numbers = _numbers(text)
    if numbers is None or len(numbers) > 3:
        raise argparse.ArgumentTypeError(f"{text!r} is not a gain, an offset and a read noise, such as 2.2,100,3.5")
    return numbers


def _center(text: str) -> list[float]:
    """The value of ``--center``: a row and a column."""
    numbers = _numbers(text)
    if numbers is None or len(numbers) != 2:
        raise argparse.ArgumentTypeError(f"{text!r} is not a row and a column, such as 255.5,255.5")
    return numbers


def _described(summary: str, *examples: str) -> dict[str, Any]:
    """The arguments that give a parser's help its `summary` and its `examples`."""
    epilog = "examples:\n" + "\n".join(f"  gpuwave {example}" for example in examples)
    return {"description": summary, "epilog": epilog, "formatter_class": argparse.RawDescriptionHelpFormatter}


def parser() -> argparse.ArgumentParser:
    """The parser of the whole command. Each subcommand names the `module` and the `function` that run it."""
    summary = (
        "Denoise images, volumes and CT stacks, with a trained default or with published wavelet methods.\n"
        "For research: not cleared for diagnosis."
    )
    examples: tuple[str, ...] = "demo", "denoise scan/ denoised/ --report check.png", "info scan/"
    root = _Parser(prog="gpuwave", **_described(summary, *examples))
    root.add_argument("--version", action="version", version=f"gpuwave {__version__}")
    commands = root.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, module: str, summary: str, *examples: str) -> argparse.ArgumentParser:
        subparser = commands.add_parser(
            name, help=summary, **_described(f"{summary[0].upper()}{summary[1:]}.", *examples)
        )
        subparser.set_defaults(module=module, function=name)
        return subparser

    examples = (
        "denoise scan/ denoised/",
        "denoise scan/ scan.nii.gz --strength 0.7",
        "denoise stars.tif out.tif --noise poisson --preserve 2 --removed removed.tif",
        "denoise slices/ denoised/ --remove-spikes --remove-rings",
        "denoise study/ denoised/ --each",
        "denoise big.zarr out.zarr --max-memory 2GB",
    )
    denoise = command("denoise", "denoise", "remove the noise from a scan", *examples)
    _add_denoise(denoise)

    def removal(kind: str, summary: str, *examples: str) -> argparse.ArgumentParser:
        """A command that is ``denoise`` with one removal, and no denoising."""
        subparser = command(f"remove-{kind}", "denoise", summary, *(f"remove-{kind} {words}" for words in examples))
        subparser.set_defaults(**vars(denoise.parse_args(["IN", "OUT"])) | {"strength": 0.0, f"remove_{kind}": True})
        _add_removal(subparser)
        return subparser

    examples = "projections.tif out.tif --axis 0", "light-sheet.tif out.tif --axis X --report check.png"
    stripes = removal("stripes", "remove stripes from sinograms, projections or micrographs", *examples)
    stripes.add_argument("--axis", dest="remove_stripes", required=True, metavar="AXIS", help=_ALONG)
    _add_center(removal("rings", "remove rings from reconstructed slices", "slices/ out/ --report check.png"))
    removal("spikes", "remove hot and dead pixels, zingers and cosmic rays", "frames.tif out.tif")

    info = command("info", "info", "show a scan's series, shape, spacing, range and noise", "info scan/ --json")
    _add_input(info, _INPUT)
    info.add_argument("--json", action="store_true", help="print JSON, for scripts")

    demo = command("demo", "demo", "denoise a made-up volume, and save a picture of it", "demo")
    demo.add_argument(
        "--report", type=as_path, metavar="PICTURE.png", help="by default gpuwave-demo.png, or a free name"
    )
    _add_device(demo)
    check = command("check", "check", "list the devices, and test and time any GPU", "check", "check --benchmark")
    check.add_argument("--benchmark", action="store_true", help="time the main calls, in a table to paste in a report")

    summary = "compile the kernels now, for a container or a cluster"
    ahead = command("compile", "compile", summary, "compile", "compile --portable")
    ahead.add_argument("--portable", action="store_true", help="also for other CPUs: both AVX2 and AVX-512")

    compress = command(
        "compress", "compress", "denoise and compress to a .gwz file", "compress scan/ scan.gwz --bpp 0.5"
    )
    _add_files(compress, _INPUT, "a name ending in .gwz")
    compress.add_argument("--method", default="auto", choices=["auto", "mdlq"], help="by default auto")
    compress.add_argument(
        "--bpp", type=float, metavar="B", help="at most B bits per pixel; by default set by the noise"
    )
    compress.add_argument(
        "--sigma", type=float, metavar="S", help="white noise of this level; by default it is measured"
    )
    compress.add_argument("--noise", choices=_NOISES, help="as for denoise; mdlq needs auto on CT")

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
    denoise.add_argument(
        "--strength", type=float, default=1.0, metavar="X", help="below 1 is gentler, above 1 stronger"
    )
    denoise.add_argument(
        "--preserve",
        type=float,
        metavar="W",
        help="keep local means over a Gaussian of W pixels, for faint objects; 0 is off; by default on for CT alone",
    )
    denoise.add_argument("--wavelet", metavar="W", help="such as sym4, the named methods' default")
    denoise.add_argument("--level", type=_levels, metavar="L", help="how many levels: such as 3, or 2,4,4 by axis")
    denoise.add_argument("--rule", choices=["soft", "hard", "garrote", "firm"], help="by default the method's own")
    denoise.add_argument("--slices", action="store_true", help="denoise each slice, or each picture in a folder, alone")
    denoise.add_argument("--no-series", action="store_true", help="denoise each frame or band of a series alone")
    _add_resources(denoise)
    _add_knowledge(denoise)

    first = denoise.add_argument_group("artefacts to remove first, in this order")
    first.add_argument("--remove-spikes", action="store_true", help="hot and dead pixels, zingers and cosmic rays")
    first.add_argument("--remove-stripes", metavar="AXIS", help=_ALONG)
    first.add_argument("--remove-rings", action="store_true", help="in reconstructed slices")
    _add_center(first)
    denoise.set_defaults(removal_strength=1.0)

    more = _add_further_outputs(denoise)
    more.add_argument("--noise-map", type=as_path, metavar="FILE", help="the noise's sigma at every sample, as floats")
    # These were unambiguous abbreviations in a release, and so must stay.
    denoise.add_argument("--rem", "--remo", "--remov", "--remove", dest="removed", type=as_path, help=argparse.SUPPRESS)
    denoise.add_argument("--c", dest="camera", type=_camera, help=argparse.SUPPRESS)


def _add_removal(command: argparse.ArgumentParser) -> None:
    """Add the arguments that the commands which remove artefacts share."""
    _add_files(command, _INPUT, _OUTPUT)
    words = "above 1 takes fainter ones too, below 1 only plainer ones"
    command.add_argument("--strength", dest="removal_strength", type=float, default=1.0, metavar="X", help=words)
    command.add_argument("--mask", type=as_path, metavar="FILE", help="work only where this is not 0")
    _add_resources(command)
    _add_further_outputs(command)


def _add_center(options: Any) -> None:
    """Add ``--center`` to a parser, or to a group of its `options`."""
    options.add_argument("--center", type=_center, metavar="ROW,COLUMN", help="of the rings; by default it is found")


def _add_resources(command: argparse.ArgumentParser) -> None:
    """Add the options that say how many scans to take, where to compute, and what type to store."""
    command.add_argument(
        "--each", action="store_true", help="take every file or series under IN into the same tree under OUT"
    )
    _add_dtype(command)
    _add_device(command)
    command.add_argument("--max-memory", metavar="SIZE", help="such as 2GB; larger data are streamed from disk")
    command.add_argument("--scheduler", metavar="ADDRESS", help="compute on the Dask cluster with this scheduler")


def _add_further_outputs(command: argparse.ArgumentParser) -> Any:
    """Add ``--report`` and ``--removed``, and return their group."""
    more = command.add_argument_group("more to write")
    more.add_argument("--report", type=as_path, metavar="PICTURE.png", help="a picture of before, after and removed")
    more.add_argument("--removed", type=as_path, metavar="FILE", help="the input less the result, as floats")
    return more


def _add_knowledge(denoise: argparse.ArgumentParser) -> None:
    """Add the options by which users say what they know of their data."""
    known = denoise.add_argument_group("what you know of the data (by default the noise is measured)")
    known.add_argument(
        "--sigma", type=_sigma, metavar="S", help="white noise: its level, one a channel (5,3,8), or a file with a map"
    )
    noise = known.add_mutually_exclusive_group()
    noise.add_argument(
        "--noise",
        choices=_NOISES,
        help="measure all of it, or one white level; or the data are photon counts, or magnitude MRI",
    )
    noise.add_argument(
        "--camera",
        type=_camera,
        metavar="G,O,R",
        help="gain in ADU an electron, and offset and read noise in ADU, such as 2.2,100,3.5",
    )
    noise.add_argument("--noise-from", type=as_path, metavar="FILE", help="measure it in this scan of a flat region")
    known.add_argument("--mask", type=as_path, metavar="FILE", help="denoise only where this is not 0")


def _add_input(command: argparse.ArgumentParser, help_text: str, series: bool = True) -> None:
    """Add IN, and unless there can be no `series`, the options that say what to read there."""
    command.add_argument("input", type=as_path, metavar="IN", help=help_text)
    if not series:
        return
    command.add_argument("--series", type=int, metavar="N", help="which series or position, if there are several")
    command.add_argument(
        "--dataset", metavar="NAME", help="which array of HDF5, MAT, NPZ, FITS or Zarr, if there are several"
    )
    command.add_argument(
        "--axes",
        metavar="TZYX",
        help="a letter for each axis, the slowest first: T time or any series, C channel, Z Y X space, S colour",
    )
    raw = command.add_argument_group("raw binary input")
    raw.add_argument("--raw-shape", type=_shape, metavar="Z,Y,X", help="its shape, the slowest axis first")
    raw.add_argument("--raw-dtype", metavar="T", help="its type, such as uint16 or float32")
    raw.add_argument("--raw-byte-order", choices=["little", "big"], help="by default little")
    raw.add_argument("--raw-offset", type=int, metavar="N", help="the bytes before its first sample")


def _add_files(command: argparse.ArgumentParser, source: str, target: str, series: bool = True) -> None:
    """Add IN and OUT, with `source` and `target` as their help, and ``--overwrite``."""
    _add_input(command, source, series)
    command.add_argument("output", action=_Output, metavar="OUT", help=target)
    command.add_argument("--overwrite", action="store_true", help="replace an earlier result")


def _add_dtype(command: argparse.ArgumentParser) -> None:
    """Add ``--dtype``."""
    command.add_argument("--dtype", metavar="T", help="the type to store, such as uint16; 'same' keeps the source's")


def _add_device(command: argparse.ArgumentParser) -> None:
    """Add ``--device``."""
    command.add_argument("--device", default="auto", metavar="D", help="auto (the default), cpu, cuda or cuda:N")
