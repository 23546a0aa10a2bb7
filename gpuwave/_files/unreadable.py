"""Formats that gpuwave recognises and cannot read, with what a user can do about each."""

from dataclasses import dataclass
from pathlib import Path

RAW_SUFFIXES = ".raw", ".vol", ".bin", ".dat"


@dataclass(frozen=True)
class _Format:
    """What a file is, how that is told, and the remedy."""

    name: str
    remedy: str
    suffixes: tuple[str, ...]
    magic: tuple[bytes, ...] = ()


def _plug_in(name: str) -> str:
    """The remedy for a format that BioIO reads."""
    return f"install gpuwave's formats extra and BioIO's plug-in {name}, or export it as OME-TIFF"


_BIO_FORMATS = _plug_in("bioio-bioformats")
_EXPORT = "export it as TIFF from the program that made it"
_RAW_FLAGS = "--raw-shape and --raw-dtype"
_FORMATS = (
    _Format("a Zeiss CZI file", _plug_in("bioio-czi"), (".czi",), (b"ZISRAWFILE",)),
    _Format("a Nikon ND2 file", _plug_in("bioio-nd2"), (".nd2",), (b"\xda\xce\xbe\x0a",)),
    _Format("a Leica LIF file", _plug_in("bioio-lif"), (".lif",)),
    _Format("a DeltaVision file", _plug_in("bioio-dv"), (".dv", ".r3d")),
    _Format("a SlideBook file", _plug_in("bioio-sldy"), (".sldy",)),
    _Format("an Olympus file", _BIO_FORMATS, (".oir", ".oib", ".oif", ".vsi"), (b"OLYMPUSRAWFORMAT",)),
    _Format("a Zeiss AxioVision file", _BIO_FORMATS, (".zvi",)),
    _Format("an Image Cytometry Standard file", _BIO_FORMATS, (".ics", ".ids")),
    _Format(
        "a Gatan DigitalMicrograph file", "export it as MRC or TIFF, or convert it with RosettaSciIO", (".dm3", ".dm4")
    ),
    _Format("an FEI TIA file", "export it as TIFF, or convert it with RosettaSciIO", (".ser", ".emi")),
    _Format("a Zeiss Xradia file", _EXPORT, (".txm", ".txrm", ".xrm")),
    _Format("a Scanco file", "export it as DICOM or TIFF", (".isq", ".aim"), (b"CTDATA-HEADER_V1",)),
    _Format("an Amira file", _EXPORT, (".am",), (b"# AmiraMesh", b"# Avizo")),
    _Format("a VGStudio header", f"give its .vol file, with {_RAW_FLAGS}", (".vgi",)),
    _Format("an ENVI header", f"give its data file, with {_RAW_FLAGS}", (), (b"ENVI\n", b"ENVI\r")),
    _Format("an Interfile header", f"give its data file, with {_RAW_FLAGS}", (".hv", ".h33"), (b"!INTERFILE",)),
    _Format("an X-ray detector's frame", "convert it to TIFF with fabio-convert", (".cbf", ".edf"), (b"###CBF",)),
    _Format("a Philips PAR/REC file", "convert it to NIfTI with dcm2niix", (".par", ".rec")),
    _Format("an ECAT file", "convert it to NIfTI with dcm2niix", (), (b"MATRIX7",)),
    _Format("an AFNI dataset", "convert it with 3dAFNItoNIFTI", (".head", ".brik", ".brik.gz")),
    _Format("an MRtrix image", "convert it to NIfTI with mrconvert", (".mif", ".mif.gz", ".mih"), (b"mrtrix image",)),
    _Format("MINC1 or netCDF-3", "convert it with 'mincconvert -2' or 'nccopy -k nc4'", (), (b"CDF\x01", b"CDF\x02")),
    _Format("HDF4", "convert it with h4toh5", (), (b"\x0e\x03\x13\x01",)),
    _Format(
        "a kind of picture that gpuwave does not read", "save it as PNG", (".gif", ".heic", ".avif", ".jxl", ".psd")
    ),
    _Format("a video", "save its frames as PNG with ffmpeg", (".avi", ".mp4", ".mov", ".mkv")),
    _Format("an archive", "unpack it first", (".zip", ".tar", ".tar.gz", ".tgz", ".7z", ".rar")),
    _Format("compressed", "unpack it first", (".gz", ".bz2", ".xz", ".zst")),
    _Format("raw binary, with no header", f"describe it with {_RAW_FLAGS}", RAW_SUFFIXES),
)
_LONGEST_MAGIC = max(len(magic) for known in _FORMATS for magic in known.magic)


def is_disguised(path: Path, start: bytes) -> bool:
    """Whether a file that begins with `start` is one of these formats, though its suffix may be one of ours."""
    is_philips = path.suffix.lower() == ".rec" and any(path.with_suffix(end).exists() for end in (".par", ".PAR"))
    return is_philips or any(start.startswith(known.magic) for known in _FORMATS)


def reason(path: Path) -> str:
    """Why a file of none of our formats is not read: what it is and how to convert it, if we know."""
    with path.open("rb") as file:
        start = file.read(_LONGEST_MAGIC)
    matches = [known for known in _FORMATS if start.startswith(known.magic)]
    matches += [known for known in _FORMATS if path.name.lower().endswith(known.suffixes)]
    if matches:
        return f"it is {matches[0].name}; {matches[0].remedy}"
    return "it is not DICOM, NIfTI, TIFF or any other format that gpuwave reads"
