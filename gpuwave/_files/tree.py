"""All the scans under a folder, and the names of their results in a tree like it."""

import os
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path
from typing import NoReturn

from gpuwave._files import formats, reading
from gpuwave._files.images import Image, choose
from gpuwave._files.volume import Volume


@dataclass(frozen=True, eq=False)
class Scan:
    """One job. Opening one that cannot be read raises the reason."""

    source: Path
    result: Path  # relative to the folder
    open: Callable[[], Volume]


def result_names(paths: list[Path]) -> list[Path]:
    """The same names, with a suffix that can be written. Where two would then clash, they keep the old one too."""

    def changed(path: Path, keeps_old: bool) -> Path:
        kind = "zarr" if path.is_dir() else formats.of_file(path) or ""
        old, found = formats.suffix_of(path), formats.FORMATS[kind]
        if old in found.written:
            return path
        stem = path.name if keeps_old else path.name[: len(path.name) - len(old or ".zip" * (path.suffix == ".zip"))]
        return path.with_name(stem + ".ome" * old.startswith(".ome") + (found.instead or found.written[0]))

    names = [changed(path, False) for path in paths]
    counts = Counter(str(name).casefold() for name in names)
    return [
        changed(p, True) if counts[str(name).casefold()] > 1 else name for p, name in zip(paths, names, strict=True)
    ]


def scans_under(folder: Path, dataset: str | None) -> list[Scan]:
    kinds, scans = {}, []
    for path in formats.entries(folder):
        try:
            kinds[path] = "zarr" if path.is_dir() else formats.of_file(path)
        except OSError as error:
            scans.append(Scan(path, path.relative_to(folder), partial(_fail, error)))
    files, used = [path for path, kind in kinds.items() if kind not in (None, "dicom")], set[Path]()
    files = [path for path in files if not _has_header(path, kinds)]
    # Files that another's header draws on are no scans of their own.
    for path, name in zip(files, result_names(files), strict=True):
        if path.absolute() not in used:
            scans += _in_file(path, name.relative_to(folder), dataset if kinds[path] == "hdf5" else None, used)
    scans = [scan for scan in scans if scan.source.absolute() not in used]
    dicom = [path for path, kind in kinds.items() if kind == "dicom"]
    return sorted(scans + (_series(folder, dicom, scans) if dicom else []), key=lambda scan: scan.result)


def _has_header(path: Path, kinds: dict[Path, str | None]) -> bool:
    """Whether it holds the samples of an Analyze or NIfTI pair."""
    stem = path.name[: len(path.name) - len(suffix := formats.suffix_of(path))]
    return suffix.startswith(".img") and any(path.with_name(stem + end) in kinds for end in (".hdr", ".hdr.gz", ".HDR"))


def _fail(error: Exception) -> NoReturn:
    raise error


def _in_file(path: Path, name: Path, dataset: str | None, used: set[Path]) -> list[Scan]:
    try:
        found = reading.images_in(path)
        with reading.explaining(path):
            found = [choose(found, None, dataset)] if dataset else [image for image in found if image.number]
        used |= {other.absolute() for image in found for other in image.companions} - {path.absolute()}
    except (ValueError, OSError) as error:
        return [Scan(path, name, partial(_fail, error))]
    stem = name.name[: len(name.name) - len(formats.suffix_of(name))]
    names = [name.with_name(f"{stem}-series-{image.number}{name.name[len(stem) :]}") for image in found]
    return [
        Scan(path, own if len(found) > 1 else name, partial(reading.opened, image, path))
        for image, own in zip(found, names, strict=True)
    ]


def _series(folder: Path, paths: list[Path], others: list[Scan]) -> list[Scan]:
    """A series gets the name of its folder if it has that to itself, and one file its own name."""
    found, errors = formats.module_of("dicom").images_or_errors(paths)
    homes = [Path(os.path.commonpath([file.parent for file in image.files])) for image in found]
    crowded = Counter(
        parent for place in (*homes, *(scan.source for scan in others)) for parent in (place, *place.parents)
    )
    owners = Counter(file for image in found for file in image.files)
    scans = [Scan(path, path.relative_to(folder), partial(_fail, error)) for path, error in errors.items()]
    for image, home in sorted(zip(found, homes, strict=True), key=lambda pair: pair[1]):
        source, result = home, home.relative_to(folder)
        if len(image.files) == 1 and owners[image.files[0]] == 1:
            source, result = image.files[0], result_names([image.files[0]])[0].relative_to(folder)
        elif crowded[home] > 1 or home == folder:
            beside = [file for other, place in zip(found, homes, strict=True) if place == home for file in other.files]
            result /= f"series-{_own_number(image, tuple(beside))}"
        described = reading.described(image, "dicom", list(image.files))
        open_series: Callable[[], Volume] = partial(reading.opened, described, source)
        if len(image.files) > 1 and (damaged := next((path for path in errors if path.parent == home), None)):
            open_series = partial(_fail, ValueError(f"{damaged.name} is damaged, and may be a slice of this series"))
        scans.append(Scan(source, result, open_series))
    _listed.cache_clear()
    return scans


def _own_number(image: Image, beside: tuple[Path, ...]) -> int:
    """The number that `--series` takes among the files `beside` it, which scans elsewhere in the tree do not change."""
    return next(one.number for one in _listed(beside) if (one.files, one.shape) == (image.files, image.shape))


@lru_cache(maxsize=1)
def _listed(paths: tuple[Path, ...]) -> list[Image]:
    return formats.module_of("dicom").images(list(dict.fromkeys(paths)))
