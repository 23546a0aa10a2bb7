"""ITK's MetaImage, with its header attached or not."""

import re
import warnings
from pathlib import Path

import numpy as np

from gpuwave._files import geometry
from gpuwave._files.images import beside
from gpuwave._files.limits import DEFLATE_RATIO, check_claim, check_fits
from gpuwave._files.volume import Volume, alpha_mask

with warnings.catch_warnings(action="ignore"):  # Its bindings warn of their own types, and crash if that is an error.
    import SimpleITK as sitk

_LONGEST_HEADER = 1 << 22  # bytes; a header may list a file for each slice
_FIELDS = "the MetaImage header's own fields"


def _checked_files(path: Path) -> list[Path]:
    """The files that hold a header's samples, checked to lie beside it and to be long enough.

    ITK would follow any name, and reads a short file without a word.
    """
    with path.open("rb") as file:
        text = file.read(_LONGEST_HEADER).decode("latin-1")
    last_field = re.search(r"^\s*ElementDataFile\s*=(.*)\n?", text, re.MULTILINE)
    fields = dict(
        re.findall(r"^\s*(\w+)\s*=\s*(.*?)\s*$", text[: last_field.start() if last_field else 0], re.MULTILINE)
    )
    if not last_field or "DimSize" not in fields:
        raise ValueError("it is truncated or damaged: its header does not end")
    name = last_field[1].strip()
    shape = (*map(int, fields["DimSize"].split()), int(fields.get("ElementNumberOfChannels", 1)))
    check_claim(shape, np.uint8)
    names = [path.name if name.upper() == "LOCAL" else name]
    if name.upper().startswith("LIST"):
        names = [line.strip() for line in text[last_field.end() :].splitlines() if line.strip()]
    elif pattern := re.fullmatch(r"(.*%\d{0,2}d.*?)\s+(\d{1,6})\s+(\d{1,6})\s+([1-9]\d*)", name):
        names = [pattern[1] % i for i in range(int(pattern[2]), int(pattern[3]) + 1, int(pattern[4]))]
    files = [beside(path, name.encode("latin-1").decode(errors="replace")) for name in names]
    if missing := [file.name for file in files if not file.is_file()]:
        raise ValueError(f"its samples are in {missing[0]}, which is missing")
    size = sum(file.stat().st_size for file in files) - last_field.end() * (name.upper() == "LOCAL")
    if fields.get("CompressedData", "").lower() == "true":
        size = DEFLATE_RATIO * size * (size >= int(fields.get("CompressedDataSize", 0)))
    widths = {"CHAR": 1, "SHORT": 2, "INT": 4, "LONG": 4, "FLOAT": 4, "DOUBLE": 8, "LONG_LONG": 8}
    check_claim(shape, f"u{widths.get(re.sub('^MET_U?', '', fields.get('ElementType', '')), 1)}", size)
    check_fits(shape, np.float64)
    return files


def open_volume(path: Path) -> Volume:
    """Read a MetaImage into memory."""
    files = _checked_files(path)
    image = sitk.ReadImage(str(path), imageIO="MetaImageIO")
    data = sitk.GetArrayFromImage(image)
    dimension = image.GetDimension()
    channels = image.GetNumberOfComponentsPerPixel()
    rank = min(dimension, 3)
    steps = (np.reshape(image.GetDirection(), (dimension, dimension)) * image.GetSpacing())[:rank, :rank].T
    affine = geometry.LPS_TO_RAS @ geometry.affine_of(steps, np.array(image.GetOrigin()[:rank]))
    colour = dimension if channels in (3, 4) and data.dtype == np.uint8 else None
    fields = {key: image.GetMetaData(key) for key in image.GetMetaDataKeys() if not key.startswith("ITK_")}
    fields = {key: value for key, value in fields.items() if value not in ("", "MET_MOD_UNKNOWN")}
    metadata = {"sources": files, "metaimage_fields": fields, "extras": [_FIELDS] * bool(fields)}
    metadata |= {"has_components": channels > 1}
    mask = None if colour is None else alpha_mask(data.shape, colour, 3)
    axes = tuple(range(dimension - rank, dimension))
    return Volume(data, geometry.spacing_of(affine, rank), mask, metadata, axes, colour, "mm", affine)


def check(volume: Volume, suffix: str) -> None:
    """Raise ValueError unless MetaImage can hold the volume."""
    if not 2 <= len(volume.axes) <= len(volume.data.shape) <= 4 or np.dtype(volume.data.dtype).kind == "c":
        raise ValueError(f"MetaImage holds real data of two to four axes, not of shape {volume.data.shape}; write .nii")


def stored_type(volume: Volume, asked: np.dtype | None) -> np.dtype:
    """The type to store: that `asked` for, or else the narrowest that holds the data."""
    return geometry.nearest_type(volume, asked, geometry.REAL_TYPES, "MetaImage")


def kept(volume: Volume, suffix: str) -> set[str]:
    """The source's extras that MetaImage carries over."""
    return {_FIELDS}


def write(path: Path, volume: Volume, suffix: str) -> None:
    """Write a .mha file, with the volume's geometry in millimetres."""
    data = geometry.space_last(volume)
    rank = len(volume.axes)
    # Its only axis beside those of a plane is that of a sample's components.
    as_components = data.ndim > rank and (rank == 2 or volume.metadata.get("has_components"))
    data = np.moveaxis(data, 0, -1) if as_components and volume.channel_axis is None else data
    image = sitk.GetImageFromArray(data, isVector=bool(as_components) or volume.channel_axis is not None)
    affine = geometry.affine_in_lps(volume, "mm")
    steps = np.eye(image.GetDimension())
    steps[:rank, :rank] = affine[:rank, :rank]
    if rank == 2 and affine[2, :2].any():
        steps[:2, :2] = np.diag(np.linalg.norm(affine[:3, :2], axis=0))
    image.SetSpacing(np.linalg.norm(steps, axis=0).tolist())
    image.SetDirection((steps / image.GetSpacing()).ravel().tolist())
    image.SetOrigin([*affine[:rank, 3], 0.0][: image.GetDimension()])
    for key, value in volume.metadata.get("metaimage_fields", {}).items():
        image.SetMetaData(key, value)
    named = path.with_name("image.mha")  # ITK picks the format by the suffix.
    try:
        sitk.WriteImage(image, str(named))
    except RuntimeError as error:
        raise OSError(f"cannot write MetaImage: {str(error).splitlines()[-1]}") from error
    named.replace(path)
