"""NRRD, with its header attached or not."""

from pathlib import Path
from typing import Any

import nrrd
import numpy as np

from gpuwave._files import geometry
from gpuwave._files.checked import new_file
from gpuwave._files.images import beside
from gpuwave._files.limits import DEFLATE_RATIO, check_claim, check_fits
from gpuwave._files.volume import Volume, alpha_mask, short_unit, usable_spacing

_TO_RAS = {"RAS": (1, 1, 1), "LAS": (-1, 1, 1), "LPS": (-1, -1, 1)}
# The header's fields that describe the stored bytes, and so are not copied from a source.
_OF_THE_STORAGE = "data file", "datafile", "byte skip", "byteskip", "line skip", "lineskip", "min", "max", "encoding"
_FIELDS = "the NRRD header's own fields"


def _read(path: Path) -> tuple[dict[str, Any], np.ndarray, Path]:
    """The header, the samples, and the file that holds those. Sizes are checked before any sample is read."""
    with path.open("rb") as file:
        header = nrrd.read_header(file)
        name = header.get("data file", header.get("datafile"))
        data_file = path if name is None else beside(path, name)
        shape = tuple(header["sizes"][::-1])
        ratio = {"raw": 1, "gzip": DEFLATE_RATIO, "gz": DEFLATE_RATIO}.get(header["encoding"])
        if not data_file.is_file():
            raise ValueError(f"its samples are in {name}, which is missing")
        check_claim(shape, np.uint8, ratio and ratio * data_file.stat().st_size)
        check_fits(shape, np.float64)
        try:
            return header, nrrd.read_data(header, file, str(path), index_order="C"), data_file
        except nrrd.NRRDError as error:
            raise ValueError(f"it is truncated or damaged ({error})") from error


def _affine(header: dict[str, Any], steps: list[np.ndarray]) -> np.ndarray:
    """The affine in RAS, from the header and the `steps` along the spatial axes. An unknown space is taken as LPS."""
    origin = header.get("space origin", np.zeros(0))[:3]
    in_its_space = geometry.affine_of(np.array([step[:3] for step in steps], float), origin)
    space = header.get("space", "")
    initials = "".join(word[0] for word in space.split("-") if word).upper()[:3]
    signs = _TO_RAS.get(space) or _TO_RAS.get(initials, _TO_RAS["LPS"])
    return np.diag([*signs, 1]) @ in_its_space


def open_volume(path: Path) -> Volume:
    """Read a NRRD image into memory. The header lists the fastest axis first."""
    header, data, data_file = _read(path)
    kinds = header.get("kinds", ["domain"] * data.ndim)
    steps = header.get("space directions")
    if steps is not None:
        steps = [None if step is None or np.isnan(step).any() else step for step in steps]
    is_spatial = [steps[i] is not None if steps else kind in ("domain", "space") for i, kind in enumerate(kinds)]
    spatial = np.flatnonzero(is_spatial)[:3].tolist()
    colour = next((data.ndim - 1 - i for i, kind in enumerate(kinds) if "color" in kind.lower()), None)
    spacing = usable_spacing(np.abs(header["spacings"])[spatial][::-1]) if "spacings" in header else None
    affine = None
    if steps:
        affine = _affine(header, [steps[i] for i in spatial])
        spacing = geometry.spacing_of(affine, len(spatial))
    units = header.get("space units") or [unit for unit in header.get("units", ()) if unit] or ["mm" * bool(steps)]
    custom_fields = [key for key in header if " " not in key and key.lower() != key]
    return Volume(
        data.astype(data.dtype.newbyteorder("="), copy=False),
        spacing,
        None if colour is None else alpha_mask(data.shape, colour, 3),
        {"nrrd_header": (header, affine, spacing), "sources": [data_file], "extras": [_FIELDS] * bool(custom_fields)},
        tuple(sorted(data.ndim - 1 - i for i in spatial)),
        colour,
        short_unit(units[0]),
        affine,
    )


def _source_header(volume: Volume) -> dict[str, Any] | None:
    """The source's NRRD header, if it still describes the volume."""
    header, affine, spacing = volume.metadata.get("nrrd_header", ({}, None, None))
    same = spacing == volume.spacing and np.array_equal(affine, np.asarray(volume.affine))
    return header if same and tuple(header.get("sizes", ()))[::-1] == tuple(volume.data.shape) else None


def stored_type(volume: Volume, asked: np.dtype | None) -> np.dtype:
    """The type to store: that `asked` for, or else the narrowest that holds the data."""
    data_type = np.dtype(volume.data.dtype)
    if data_type.kind == "c":
        raise ValueError("NRRD cannot hold complex values; write .npy, .nii or .zarr")
    return geometry.nearest_type(volume, asked, geometry.REAL_TYPES, "NRRD")


def kept(volume: Volume, suffix: str) -> set[str]:
    """The source's extras that NRRD carries over."""
    return {_FIELDS} if _source_header(volume) else set()


def write(path: Path, volume: Volume, suffix: str) -> None:
    """Write a NRRD file, with the source's header if that still holds."""
    if header := _source_header(volume):
        data = np.asarray(volume.data[...])
        header = {k: v for k, v in header.items() if k not in _OF_THE_STORAGE}
    else:
        data = geometry.space_last(volume)
        rank = len(volume.axes)
        colour = int(volume.channel_axis is not None)
        affine = geometry.affine_in_lps(volume, None)
        kind = {3: "RGB-color", 4: "RGBA-color"}.get(data.shape[-1], "vector")
        others = data.ndim - rank - colour
        size = 3 if rank == 3 or affine[2, [0, 1, 3]].any() else rank
        header = {"space": "left-posterior-superior"} if size == 3 else {"space dimension": size}
        header["kinds"] = [kind] * colour + ["domain"] * rank + ["list"] * others
        header["space directions"] = np.pad(affine[:size, :rank].T, ((colour, others), (0, 0)), constant_values=np.nan)
        header["space origin"] = affine[:size, 3]
        header |= {"space units": [volume.unit.replace("Å", "angstrom")] * size} if volume.unit else {}
    with new_file(path) as file:
        nrrd.write(file, data, header, compression_level=1, index_order="C")
