"""A folder with one picture per slice."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np

from gpuwave._files import formats
from gpuwave._files.axes import letters_of
from gpuwave._files.limits import check_claim
from gpuwave._files.names import name_pattern, natural_key, zero_padded
from gpuwave._files.ownership import stack_mark
from gpuwave._files.stored import Planes, each_plane
from gpuwave._files.volume import INVERTED, UNKNOWN_DISTANCE, Volume, lacks_slice_distance, spacing_from

Opener = Callable[[Path], Volume]


def open_volume(paths: list[Path], open_file: Opener) -> Volume:
    """The stack of the pictures at `paths`, in the order of their names. Slices are read when they are indexed."""
    paths = _numbered_alike(_one_of_each(sorted(paths, key=natural_key)))
    first = open_file(paths[0])
    if len(paths) == 1 or {path.resolve() for path in paths} <= {path.resolve() for path in first.metadata["sources"]}:
        return first  # A file whose header joins them all.
    if len(first.data.shape) != 2 + (first.channel_axis is not None):
        raise ValueError(f"{paths[0].name} is itself a stack; give the file that you want, or pass --each for all")
    _report_gaps(paths)
    shape = (len(paths), *first.data.shape)
    check_claim(shape, first.data.dtype)
    spacing, assumptions = spacing_from(first.metadata.get("tiff_spacing", ()), first.metadata.get("usual_distance"))
    of_the_stack = {
        "slice_names": [path.stem for path in paths],
        "letters": "Z" + letters_of(first),
        "ome_xml": None,
        "imagej": None,
    }
    return replace(
        first,
        data=Planes(
            shape,
            first.data.dtype,
            len(shape) - 1,
            partial(_load, paths, open_file, shape[1:], first.data.dtype),
        ),
        spacing=spacing,
        metadata=first.metadata | assumptions | of_the_stack,
        axes=(0, *(axis + 1 for axis in first.axes)),
        channel_axis=None if first.channel_axis is None else first.channel_axis + 1,
    )


def _load(paths: list[Path], open_file: Opener, shape: tuple[int, ...], dtype: np.dtype, number: int) -> np.ndarray:
    """The slice with that `number`, checked to have the first one's `shape` and `dtype`."""
    data = open_file(paths[number]).data
    if (data.shape, data.dtype.name) != (shape, dtype.name):
        raise ValueError(
            f"{paths[number].name} is {data.shape} {data.dtype.name}, but {paths[0].name} is {shape} {dtype.name}; "
            "a folder must hold the slices of one stack, unless --slices or --each is passed"
        )
    return np.asarray(data[...])


def _one_of_each(paths: list[Path]) -> list[Path]:
    """The paths, with one for each picture. Where one is there in several formats, the one that keeps the most wins."""
    best: dict[str, Path] = {}
    for path in sorted(paths, key=lambda path: formats.PICTURES.index(formats.of_file(path) or "jpeg")):
        best.setdefault(path.stem, path)
    _report_skipped([path for path in paths if best[path.stem] != path], "there in another format too")
    return [path for path in paths if best[path.stem] == path]


def _report_skipped(paths: list[Path], reason: str) -> None:
    """Warn that these files are left out, if there are any."""
    if paths:
        more = f" and {len(paths) - 5} more" if len(paths) > 5 else ""
        warnings.warn(f"skipped {', '.join(path.name for path in paths[:5])}{more}: {reason}", stacklevel=6)


def _numbered_alike(paths: list[Path]) -> list[Path]:
    """The paths that are slices. If most names follow one pattern, the others are previews that a scanner left."""
    patterns = [name_pattern(path) for path in paths]
    commonest = max(set(patterns), key=patterns.count)
    strays = [path for path, pattern in zip(paths, patterns, strict=True) if pattern != commonest]
    if not strays or patterns.count(commonest) == 1:
        return paths
    if 4 * len(strays) > len(paths):
        raise ValueError(
            f"it holds more than one stack ({paths[patterns.index(commonest)].name}, {strays[0].name}); "
            "give each a folder, or pass --slices or --each"
        )
    _report_skipped(strays, "not named like the slices")
    return [path for path, pattern in zip(paths, patterns, strict=True) if pattern == commonest]


def _report_gaps(paths: list[Path]) -> None:
    """Warn if the numbers in the slices' names skip any."""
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


def stack_files(volume: Volume, suffix: str) -> tuple[list[str], str]:
    """The names of the slices' files, which are their sources' if they had any; and the mark that they carry."""
    count = volume.data.shape[0]
    stems = volume.metadata.get("slice_names", ())
    if len(set(stems)) != count:
        stems = [f"slice_{zero_padded(i, count)}" for i in range(count)]
    return [Path(stem).name + suffix for stem in stems], stack_mark(volume.metadata.get("origin", ""))


def write(folder: Path, volume: Volume, suffix: str) -> None:
    """Write each slice as a picture in `folder`."""
    names, mark = stack_files(volume, suffix)
    module = formats.module_of(formats.by_name(Path(names[0])) or "")
    template = one_of(volume)
    template.metadata["software"] = mark
    for name, plane in zip(names, each_plane(volume.data, len(volume.data.shape) - 1), strict=True):
        module.write(folder / name, replace(template, data=plane), suffix)


def one_of(volume: Volume) -> Volume:
    """A volume like one slice of a stack, with no real data. It keeps the distance to the next slice."""
    letters = letters_of(volume)[1:]
    metadata = volume.metadata | {"letters": letters, "ome": False, "ome_xml": None, "imagej": None}
    if volume.spacing:
        metadata["tiff_spacing"] = (None, *volume.spacing[1:]) if lacks_slice_distance(volume) else volume.spacing
    channel = None if volume.channel_axis is None else volume.channel_axis - 1
    plane = np.broadcast_to(np.zeros((), volume.data.dtype), volume.data.shape[1:])
    return Volume(plane, None, None, metadata, channel_axis=channel, unit=volume.unit)


def kept(volume: Volume, suffix: str) -> set[str]:
    """The source's extras that pictures with this suffix carry over."""
    return {INVERTED, UNKNOWN_DISTANCE} if suffix == ".tif" else {UNKNOWN_DISTANCE}
