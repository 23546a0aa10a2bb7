"""A folder with one picture per slice."""

import re
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np

from gpuwave._files.integers import Rounder
from gpuwave._files.limits import check_claim
from gpuwave._files.stored import Planes, each_plane
from gpuwave._files.volume import Volume, usable_spacing

Opener = Callable[[Path], Volume]


def natural_key(path: Path) -> list[str | int]:
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"([0-9]+)", path.stem.casefold()))]


def open_volume(paths: list[Path], open_file: Opener) -> Volume:
    paths = _numbered_alike(sorted(paths, key=natural_key))
    first = open_file(paths[0])
    if len(paths) == 1:
        return first
    if len(first.data.shape) != 2 + (first.channel_axis is not None):
        raise ValueError(f"{paths[0].name} is itself a stack; give the file that you want, not its folder")
    _report_gaps(paths)
    shape = (len(paths), *first.data.shape)
    check_claim(shape, first.data.dtype)
    metadata = first.metadata | {
        "slice_names": [path.stem for path in paths],
        "tiff_axes": "Z" + first.metadata.get("tiff_axes", ""),
    }
    return replace(
        first,
        data=Planes(
            shape,
            first.data.dtype,
            len(shape) - 1,
            partial(_load, paths, open_file, shape[1:], first.data.dtype),
        ),
        spacing=usable_spacing(first.metadata.get("tiff_spacing", ())),
        metadata=metadata,
        axes=(0, *(axis + 1 for axis in first.axes)),
        channel_axis=None if first.channel_axis is None else first.channel_axis + 1,
    )


def _load(paths: list[Path], open_file: Opener, shape: tuple[int, ...], dtype: np.dtype, number: int) -> np.ndarray:
    data = open_file(paths[number]).data
    if (data.shape, data.dtype.name) != (shape, dtype.name):
        raise ValueError(
            f"{paths[number].name} is {data.shape} {data.dtype.name}, but {paths[0].name} is {shape} {dtype.name}; "
            "a folder must hold the slices of one stack"
        )
    return np.asarray(data[...])


def _numbered_alike(paths: list[Path]) -> list[Path]:
    """Scanners leave previews beside the slices. If most names follow one pattern, the others are not slices."""
    patterns = [tuple(natural_key(path)[::2]) for path in paths]
    commonest = max(set(patterns), key=patterns.count)
    strays = [path.name for path, pattern in zip(paths, patterns, strict=True) if pattern != commonest]
    if not strays or patterns.count(commonest) == 1:
        return paths
    if 4 * len(strays) > len(paths):
        raise ValueError(
            f"it holds more than one stack ({paths[patterns.index(commonest)].name}, {strays[0]}); give each a folder"
        )
    warnings.warn(f"skipped {', '.join(strays[:5])}: not named like the slices", stacklevel=5)
    return [path for path, pattern in zip(paths, patterns, strict=True) if pattern == commonest]


def _report_gaps(paths: list[Path]) -> None:
    numbers = [natural_key(path)[1::2] for path in paths]
    changing = [column for column in zip(*numbers, strict=False) if len(set(column)) > 1]
    if len(changing) != 1:
        return
    steps = [int(after) - int(before) for before, after in pairwise(changing[0])]
    gaps = [
        f"{a.name} and {b.name}"
        for (a, b), step in zip(pairwise(paths), steps, strict=True)
        if step > max(min(steps), 1)
    ]
    if gaps:
        more = f", and in {len(gaps) - 3} more places" if len(gaps) > 3 else ""
        warnings.warn(f"a gap in the numbering: slices are missing between {'; '.join(gaps[:3])}{more}", stacklevel=5)


def write(folder: Path, volume: Volume, suffix: str) -> None:
    count, rank = volume.data.shape[0], len(volume.data.shape) - 1
    names = volume.metadata.get("slice_names", ())
    if len(set(names)) != count:
        names = [f"slice_{i:0{max(4, len(str(count)))}}" for i in range(count)]
    with Rounder() as rounded:
        write_plane = _plane_writer(volume, suffix, rounded)
        for name, plane in zip(names, each_plane(volume.data, rank), strict=True):
            write_plane(folder / (Path(name).name + suffix), plane)


def _plane_writer(volume: Volume, suffix: str, rounded: Rounder) -> Callable[[Path, np.ndarray], object]:
    if suffix == ".png":
        from gpuwave._files import pictures

        depth = pictures.png_type(volume)
        return lambda path, plane: pictures.write_plane(path, rounded(plane, depth))
    import tifffile

    from gpuwave._files import tiff

    letters = {None: "YX", 1: "SYX"}.get(volume.channel_axis, "YXS")
    options, dtype = tiff.tiff_options(volume, letters, ome=False, big=False), tiff.stored_type(volume)
    return lambda path, plane: tifffile.imwrite(path, tiff.converted(plane, dtype, rounded), **options)
