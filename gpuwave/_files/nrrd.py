"""NRRD, with its header attached or not.

pynrrd parses the fields and decodes the samples. The lines and the files are handled here, since it drops all text
that is not ASCII, follows any name, and knows only one data file.
"""

import re
from dataclasses import dataclass
from itertools import takewhile
from math import prod
from pathlib import Path
from typing import Any

import nrrd
import numpy as np

from gpuwave._files import detached, geometry
from gpuwave._files.checked import new_file
from gpuwave._files.compression import gzipped
from gpuwave._files.limits import DEFLATE_RATIO, check_claim, check_fits
from gpuwave._files.stored import each_plane
from gpuwave._files.units import as_text, converted, in_seconds, short_unit
from gpuwave._files.volume import INTERVAL, UNKNOWN_DISTANCE, Volume, alpha_mask, extras, spacing_from

_TO_RAS = {"RAS": (1, 1, 1), "LAS": (-1, 1, 1), "LPS": (-1, -1, 1)}
# The fields that describe the stored bytes, and so are not copied from a source. The standard ignores their spaces.
_OF_THE_STORAGE = b"type", b"endian", b"encoding", b"datafile", b"byteskip", b"lineskip", b"min", b"max"
_FIELDS = "the NRRD header's own fields"
_FIELD = re.compile(rb"([^#:][^:]*):(?!=)\s*(.*)")  # Other lines are comments, or a user's "key:=value".
_VECTORS = "vector", "3-vector", "4-vector"  # the kinds that ITK gives to colour


@dataclass(frozen=True)
class _Header:
    """A header, and where its samples are."""

    fields: dict[str, Any]
    lines: list[bytes]  # all that do not describe the storage, as they were written
    files: list[Path]
    start: int  # of the samples in those files


def _header(path: Path) -> _Header:
    """Read a header, which ends with an empty line or with a list of files."""
    with path.open("rb") as file:
        remaining = detached.header_lines(file)
        texts = [as_text(next(remaining, b""))]
        lines = []
        data_file = None
        for line in takewhile(bool, map(bytes.rstrip, remaining)):
            field = _FIELD.fullmatch(line)
            name = field[1].lower().replace(b" ", b"") if field else b""
            if name not in _OF_THE_STORAGE:
                lines.append(line)
            if field and name == b"datafile":
                if data_file is not None:
                    raise ValueError("its header names its data file twice")
                data_file = field[2]
                if data_file.split()[:1] == [b"LIST"]:
                    break
            elif field:
                texts.append(f"{as_text(field[1]).lower()}: {as_text(field[2])}")
        fields = nrrd.read_header(texts)
        if data_file is None:
            return _Header(fields, lines, [path], file.tell())
        return _Header(fields, lines, detached.data_files(path, data_file, remaining, fields["sizes"][-1]), 0)


def companions(path: Path) -> list[Path]:
    """The files that hold a header's samples."""
    return _header(path).files


def _samples(header: _Header) -> np.ndarray:
    """Read the samples, the slowest axis first. Sizes are checked before any is read."""
    shape = tuple(map(int, header.fields["sizes"][::-1]))
    ratio = {"raw": 1, "gzip": DEFLATE_RATIO, "gz": DEFLATE_RATIO}.get(header.fields["encoding"])
    check_claim(shape, np.uint8, ratio and ratio * sum(file.stat().st_size for file in header.files))
    check_fits(shape, np.float64)
    of_one_file = header.fields | {"dimension": 1, "sizes": np.array([prod(shape) // len(header.files)])}
    parts = []
    for path in header.files:
        with path.open("rb") as file:
            file.seek(header.start)
            try:
                parts.append(nrrd.read_data(of_one_file, file))
            except nrrd.NRRDError as error:
                raise ValueError(f"it is truncated or damaged: in {path.name}, {error}") from error
    return np.concatenate(parts, dtype=parts[0].dtype.newbyteorder("=")).reshape(shape)


def _to_ras(fields: dict[str, Any]) -> np.ndarray:
    """The 4 x 4 matrix from the header's space to RAS. An unknown space is taken as LPS."""
    space = fields.get("space", "").upper()
    initials = "".join(word[0] for word in space.split("-") if word)
    return np.diag([*(_TO_RAS.get(space[:3]) or _TO_RAS.get(initials[:3], _TO_RAS["LPS"])), 1])


def _directions(fields: dict[str, Any]) -> dict[int, np.ndarray]:
    """The step in space along each axis that has one, by the header's count of axes."""
    steps = enumerate(fields.get("space directions", ()))
    return {axis: step for axis, step in steps if step is not None and not np.isnan(step).any()}


def _per_axis(fields: dict[str, Any], name: str, default: Any) -> list[Any]:
    """A field with an entry for each axis, and `default` where it has none."""
    given = list(fields.get(name, ()))
    return given + [default] * (len(fields["sizes"]) - len(given))


def _interval(fields: dict[str, Any], spatial: list[int]) -> float | None:
    """The time between frames in seconds: an axis' own spacing, or its step along the fourth direction of a space."""
    kinds = _per_axis(fields, "kinds", "")
    spacings = _per_axis(fields, "spacings", None)
    units = _per_axis(fields, "units", "")
    directions = _directions(fields)
    for axis in (axis for axis in range(len(kinds)) if axis not in spatial):
        if interval := in_seconds(spacings[axis], units[axis] or "s" * (kinds[axis] == "time")):
            return interval
        step = directions.get(axis, np.zeros(0))
        if len(step) == 4 and step[3] != 1:  # ITK writes 1 where it knows none.
            return in_seconds(step[3], "".join(fields.get("space units", ())[3:4]) or "s")
    return None


def _geometry(fields: dict[str, Any], spatial: list[int]) -> tuple[list[Any], str | None, np.ndarray | None]:
    """The distances along the `spatial` axes, the slowest first; their unit, which is the fastest's; and the affine."""
    directions = _directions(fields)
    if not directions:
        units = [short_unit(unit) for unit in _per_axis(fields, "units", "")]
        spacings = _per_axis(fields, "spacings", np.nan)
        unit = next((units[axis] for axis in spatial if units[axis]), None)
        return [converted(abs(spacings[axis]), units[axis], unit) for axis in spatial[::-1]], unit, None
    units = [short_unit(name or "mm") for name in (*fields.get("space units", ()), "", "", "")[:3]]
    steps = np.array([directions[axis][:3] for axis in spatial], float)
    scales = [converted(1, unit, units[0]) for unit in units[: steps.shape[1]]]
    origin = fields.get("space origin", np.zeros(3))[: len(scales)]
    affine = _to_ras(fields) @ geometry.affine_of(steps * scales, origin * scales)
    return list(geometry.spacing_of(affine, len(spatial)) or ()), units[0], affine


def open_volume(path: Path) -> Volume:
    """Read a NRRD image into memory. The header lists the fastest axis first."""
    header = _header(path)
    data = _samples(header)
    kinds = [kind.lower() for kind in _per_axis(header.fields, "kinds", "domain")]
    domain = [axis for axis, kind in enumerate(kinds) if kind in ("domain", "space", "???", "none")]
    spatial = (list(_directions(header.fields)) or domain)[:3]
    if kinds[0] in _VECTORS and data.shape[-1] in (3, 4) and data.dtype == np.uint8:
        kinds[0] = "color"
    colour = next((data.ndim - 1 - axis for axis, kind in enumerate(kinds) if "color" in kind), None)
    steps, unit, affine = _geometry(header.fields, spatial)
    spacing, assumptions = spacing_from(steps)
    interval = _interval(header.fields, spatial)
    has_pairs = any(not line.startswith(b"#") and not _FIELD.fullmatch(line) for line in header.lines)
    metadata = {
        "nrrd_header": (header.lines, affine, (data.shape, spacing, unit, interval)),
        "interval": interval,
        "extras": [_FIELDS] * has_pairs + extras(interval=interval),
    }
    return Volume(
        data,
        spacing,
        None if colour is None else alpha_mask(data.shape, colour, 3),
        metadata | assumptions,
        axes=tuple(sorted(data.ndim - 1 - axis for axis in spatial)),
        channel_axis=colour,
        unit=unit,
        affine=affine,
    )


def _source_lines(volume: Volume) -> list[bytes] | None:
    """The lines of the source's NRRD header, if they still describe the volume."""
    lines, affine, described = volume.metadata.get("nrrd_header", (None, None, None))
    today = tuple(volume.data.shape), volume.spacing, volume.unit, volume.metadata.get("interval")
    holds = described == today and np.array_equal(affine, np.asarray(volume.affine))
    return lines if holds and not volume.metadata.get("is_restated") else None


def stored_type(volume: Volume, asked: np.dtype | None) -> np.dtype:
    """The type to store: that `asked` for, or bytes for 8-bit colour, or else the narrowest that holds the data."""
    if np.dtype(volume.data.dtype).kind == "c":
        raise ValueError("NRRD cannot hold complex values; write .npy, .nii or .zarr")
    return geometry.nearest_type(volume, asked or geometry.colour_type(volume), geometry.REAL_TYPES, "NRRD")


def kept(volume: Volume, suffix: str) -> set[str]:
    """The source's extras that NRRD carries over."""
    return {_FIELDS, INTERVAL, UNKNOWN_DISTANCE} if _source_lines(volume) else {INTERVAL}


def write(path: Path, volume: Volume, suffix: str) -> None:
    """Write a gzipped NRRD file, with the lines of the source's header if they still hold."""
    lines = _source_lines(volume)
    data = volume.data if lines else geometry.space_last(volume)
    lines = lines or [f"{name}: {value}".encode() for name, value in _new_fields(volume, data.shape).items()]
    dtype = np.dtype(data.dtype)
    type_name = {"float32": "float", "float64": "double"}.get(dtype.name, dtype.name)
    with new_file(path) as file:
        file.write(f"NRRD0005\ntype: {type_name}\nendian: little\nencoding: gzip\n".encode())
        file.write(b"\n".join(lines) + b"\n\n")
        with gzipped(file) as stream:
            for plane in each_plane(data, 2 + (volume.channel_axis is not None)):
                stream.write(plane.astype(dtype.newbyteorder("<")).tobytes())


def _new_fields(volume: Volume, shape: tuple[int, ...]) -> dict[str, Any]:
    """The fields for the volume's data in the `shape` (items, space, colour), in the order that the standard asks."""
    rank = len(volume.axes)
    colour = int(volume.channel_axis is not None)
    items = len(shape) - rank - colour
    affine = geometry.affine_in_lps(volume, None)
    size = 3 if rank == 3 or affine[2, [0, 1, 3]].any() else rank
    directions = np.pad(affine[:size, :rank].T, ((colour, items), (0, 0)), constant_values=np.nan)
    colour_kind = {3: "RGB-color", 4: "RGBA-color"}.get(shape[-1], "vector")
    is_in_a_patient = size == 3 and geometry.is_placed(volume)
    fields = {
        "dimension": len(shape),
        **({"space": "left-posterior-superior"} if is_in_a_patient else {"space dimension": size}),
        "sizes": " ".join(map(str, shape[::-1])),
        "kinds": " ".join([colour_kind] * colour + ["domain"] * rank + ["list"] * items),
        "space directions": nrrd.format_optional_matrix(directions),
        "space origin": nrrd.format_vector(affine[:size, 3]),
    }
    if volume.unit:
        fields["space units"] = " ".join([f'"{volume.unit.replace("Å", "angstrom")}"'] * size)
    if items and (interval := volume.metadata.get("interval")):  # Its kind stays "list", or ITK would refuse it.
        fields["spacings"] = "nan " * (len(shape) - 1) + str(float(interval))
        fields["units"] = '"" ' * (len(shape) - 1) + '"s"'
    return fields
