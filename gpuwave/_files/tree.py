"""All the scans under a folder, and the names of their results in a tree like it."""

import os
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path
from typing import NoReturn

from gpuwave._files import formats, reader
from gpuwave._files.images import Image, choose
from gpuwave._files.volume import Volume


@dataclass(frozen=True, eq=False)
class Scan:
    """One job. Opening one that cannot be read raises the reason."""

    source: Path
    result: Path  # relative to the folder
    open: Callable[[], Volume]


def result_names(paths: list[Path]) -> list[Path]:
    """The names of the results for these files: the same, with a suffix that can be written.

    Where two would then clash, they keep the old suffix too.
    """

    def changed(path: Path, keeps_old: bool) -> Path:
        kind = "zarr" if path.is_dir() else formats.of_file(path) or ""
        old = formats.suffix_of(path)
        file_format = formats.FORMATS[kind]
        if old in file_format.written:
            return path
        stem = path.name if keeps_old else path.name[: len(path.name) - len(old or ".zip" * (path.suffix == ".zip"))]
        return path.with_name(stem + ".ome" * old.startswith(".ome") + (file_format.instead or file_format.written[0]))

    names = [changed(path, False) for path in paths]
    counts = Counter(str(name).casefold() for name in names)
    return [
        changed(p, True) if counts[str(name).casefold()] > 1 else name for p, name in zip(paths, names, strict=True)
    ]


def scans_under(folder: Path, dataset: str | None) -> list[Scan]:
    """Every scan in a folder and below it, in the order of their results. `dataset` chooses within HDF5 files."""
    kinds = {}
    scans = []
    for path in formats.entries(folder):
        try:
            kinds[path] = "zarr" if path.is_dir() else formats.of_file(path)
        except OSError as error:
            scans.append(Scan(path, path.relative_to(folder), partial(_fail, error)))
    files = [path for path, kind in kinds.items() if kind not in (None, "dicom")]
    used = set[Path]()
    files = [path for path in files if not _has_header(path, kinds)]
    # Files that another's header draws on are no scans of their own.
    for path, name in zip(files, result_names(files), strict=True):
        if path.absolute() not in used:
            scans += _in_file(path, name.relative_to(folder), dataset if kinds[path] == "hdf5" else None, used)
    scans = [scan for scan in scans if scan.source.absolute() not in used]
    dicom = [path for path, kind in kinds.items() if kind == "dicom"]
    return sorted(scans + (_series(folder, dicom, scans) if dicom else []), key=lambda scan: scan.result)


def _has_header(path: Path, kinds: dict[Path, str | None]) -> bool:
    """Whether `path` holds the samples of an Analyze or NIfTI pair whose header is among the files in `kinds`."""
    suffix = formats.suffix_of(path)
    stem = path.name[: len(path.name) - len(suffix)]
    return suffix.startswith(".img") and any(path.with_name(stem + end) in kinds for end in (".hdr", ".hdr.gz", ".HDR"))


def _fail(error: Exception) -> NoReturn:
    """Raise `error`. It is how a scan that cannot be read opens."""
    raise error


def _in_file(path: Path, name: Path, dataset: str | None, used: set[Path]) -> list[Scan]:
    """The scans in one file, whose result has that `name`. Other files that they draw on are added to `used`."""
    try:
        images = reader.images_in(path)
        with reader.explaining(path):
            images = [choose(images, None, dataset)] if dataset else [image for image in images if image.number]
        used |= {other.absolute() for image in images for other in image.companions} - {path.absolute()}
    except (ValueError, OSError) as error:
        return [Scan(path, name, partial(_fail, error))]
    stem = name.name[: len(name.name) - len(formats.suffix_of(name))]
    names = [name.with_name(f"{stem}-series-{image.number}{name.name[len(stem) :]}") for image in images]
    return [
        Scan(path, series_name if len(images) > 1 else name, partial(reader.opened, image, path))
        for image, series_name in zip(images, names, strict=True)
    ]


def _series(folder: Path, paths: list[Path], others: list[Scan]) -> list[Scan]:
    """The scans among the DICOM files at `paths`, with names apart from those of the `others`.

    A series gets the name of its folder if it has that to itself, and one file its own name.
    """
    images, errors = formats.module_of("dicom").images_or_errors(paths)
    homes = [Path(os.path.commonpath([file.parent for file in image.files])) for image in images]
    crowded = Counter(
        parent for location in (*homes, *(scan.source for scan in others)) for parent in (location, *location.parents)
    )
    owners = Counter(file for image in images for file in image.files)
    scans = [Scan(path, path.relative_to(folder), partial(_fail, error)) for path, error in errors.items()]
    for image, home in sorted(zip(images, homes, strict=True), key=lambda pair: pair[1]):
        source = home
        result = home.relative_to(folder)
        if len(image.files) == 1 and owners[image.files[0]] == 1:
            source = image.files[0]
            result = result_names([image.files[0]])[0].relative_to(folder)
        elif crowded[home] > 1 or home == folder:
            neighbours = [
                file for other, location in zip(images, homes, strict=True) if location == home for file in other.files
            ]
            result /= f"series-{_number_in_folder(image, tuple(neighbours))}"
        described = reader.described(image, "dicom", source, list(image.files))
        open_series: Callable[[], Volume] = partial(reader.opened, described, source)
        if len(image.files) > 1 and (damaged := next((path for path in errors if path.parent == home), None)):
            open_series = partial(_fail, ValueError(f"{damaged.name} is damaged, and may be a slice of this series"))
        scans.append(Scan(source, result, open_series))
    _series_among.cache_clear()
    return scans


def _number_in_folder(image: Image, beside: tuple[Path, ...]) -> int:
    """The number that `--series` takes among the files `beside` it, which scans elsewhere in the tree do not change."""
    return next(
        other.number for other in _series_among(beside) if (other.files, other.shape) == (image.files, image.shape)
    )


@lru_cache(maxsize=1)
def _series_among(paths: tuple[Path, ...]) -> list[Image]:
    """The series in these files. The last answer is kept, since each series in a folder asks."""
    return formats.module_of("dicom").images(list(dict.fromkeys(paths)))
