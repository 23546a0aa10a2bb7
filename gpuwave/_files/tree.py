"""All the scans under a folder, and the names of their results in a tree like it."""

import os
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path

from gpuwave._files import folders, formats, reader, unreadable
from gpuwave._files.images import Image, choose, failing
from gpuwave._files.raw import RawLayout
from gpuwave._files.volume import Volume

_WITH_NAMED_ARRAYS = (*formats.IN_HDF5, "mat", "npz", "fits")


@dataclass(frozen=True, eq=False)
class Scan:
    """One job. Opening one that cannot be read raises the reason."""

    source: Path
    result: Path  # relative to the folder
    open: Callable[[], Volume]


def result_names(kinds: dict[Path, str]) -> list[Path]:
    """The names of the results for files of these formats: the same, with a suffix that can be written.

    Where two would then clash, they keep the old suffix too.
    """

    def changed(path: Path, keeps_old: bool) -> Path:
        file_format = formats.FORMATS[kinds[path]]
        old = formats.suffix_of(path)
        if old in file_format.written:
            return path
        if kinds[path] in ("raw", "bioio") or path.suffix == ".zip":
            old = old or path.suffix
        keeps_old = keeps_old or kinds[path] == "hdf5"  # Its suffix says what is in it, as .emd does.
        stem = path.name if keeps_old else path.name[: len(path.name) - len(old)]
        new = file_format.instead or file_format.written[0]
        return path.with_name(stem + ".ome" * old.startswith(".ome") + new)

    names = {path: changed(path, keeps_old=False) for path in kinds}
    counts = Counter(str(name).casefold() for name in names.values())
    return [changed(path, keeps_old=counts[str(name).casefold()] > 1) for path, name in names.items()]


def scans_under(folder: Path, dataset: str | None, layout: RawLayout | None) -> tuple[list[Scan], dict[Path, str]]:
    """Every scan in a folder and below it, in the order of their results; and all else there, with why it is none.

    `dataset` chooses within files of named arrays, and raw files have that `layout`.
    """
    paths, skipped = folders.entries(folder)
    kinds = {}
    scans = []
    for path in paths:
        try:
            if kind := _kind_of(path, reads_raw=layout is not None):
                kinds[path] = kind
            else:
                skipped[path] = unreadable.reason(path)
        except OSError as error:
            scans.append(Scan(path, path.relative_to(folder), failing(error)))

    # Files that another's header draws on are no scans of their own.
    files = {path: kind for path, kind in kinds.items() if kind != "dicom"}
    owners: dict[Path, Path] = {}
    in_files = {}
    for path, kind in files.items():
        if _located(path) not in owners:
            own_dataset = dataset if kind in _WITH_NAMED_ARRAYS else None
            own_layout = layout if kind == "raw" else None
            in_files[path] = _in_file(path, own_dataset, own_layout)
            companions = {_located(other) for image in in_files[path] for other in image.companions}
            owners |= dict.fromkeys(companions - {_located(path)}, path)
    parts = {path: owners[_located(path)] for path in paths if _located(path) in owners}
    skipped |= {path: f"it is a part of {owner.name}" for path, owner in parts.items()}
    files = {path: kind for path, kind in files.items() if path not in parts}
    for path, name in zip(files, result_names(files), strict=True):
        scans += _scans_of(in_files[path], path, name.relative_to(folder))

    if dicom := [path for path, kind in kinds.items() if kind == "dicom" and path not in parts]:
        scans += _series(folder, dicom, scans, skipped)
    return sorted(scans, key=lambda scan: scan.result), dict(sorted(skipped.items()))


def _kind_of(path: Path, reads_raw: bool) -> str | None:
    """The format of a file or a Zarr store; None if it is none of ours."""
    if path.is_dir():
        return "zarr"
    return "raw" if reads_raw and path.suffix.lower() in unreadable.RAW_SUFFIXES else formats.of_scan(path)


def _located(path: Path) -> Path:
    """One spelling for a file's name in its folder. A link keeps its own name."""
    return path.parent.resolve() / path.name


def _in_file(path: Path, dataset: str | None, layout: RawLayout | None) -> list[Image]:
    """The images to denoise in one file. If it cannot be read, there is one that says why when it is opened."""
    try:
        images = reader.images_in(path, dataset, layout)
        with reader.explaining(path):
            return [choose(images, None, dataset)] if dataset else [image for image in images if image.number]
    except (ValueError, OSError) as error:
        return [Image(0, "", (), failing(error))]


def _scans_of(images: list[Image], path: Path, name: Path) -> list[Scan]:
    """The scans for the images in a file whose result has that `name`."""
    if len(images) == 1:
        return [Scan(path, name, partial(reader.opened, images[0], path))]
    stem = formats.stem_of(name)
    names = (name.with_name(f"{stem}-series-{image.number}{name.name[len(stem) :]}") for image in images)
    return [
        Scan(path, numbered, partial(reader.opened, image, path)) for image, numbered in zip(images, names, strict=True)
    ]


def _series(folder: Path, paths: list[Path], others: list[Scan], skipped: dict[Path, str]) -> list[Scan]:
    """The scans among the DICOM files at `paths`, with names apart from those of the `others`.

    A series gets the name of its folder if it has that to itself, and one file its own name. Files that are in
    no series are added to `skipped`.
    """
    images, errors = formats.module_of("dicom").images_or_errors(paths)
    homes = [Path(os.path.commonpath([file.parent for file in image.files])) for image in images]
    crowded = Counter(
        parent for location in (*homes, *(scan.source for scan in others)) for parent in (location, *location.parents)
    )
    owners = Counter(file for image in images for file in image.files)
    unused = (path for path in paths if path not in owners and path not in errors)
    skipped |= dict.fromkeys(unused, "it is a scout, or DICOM that holds no image")
    scans = [Scan(path, path.relative_to(folder), failing(error)) for path, error in errors.items()]
    for image, home in sorted(zip(images, homes, strict=True), key=lambda pair: pair[1]):
        source = home
        result = home.relative_to(folder)
        if len(image.files) == 1 and owners[image.files[0]] == 1:
            source = image.files[0]
            result = result_names({source: "dicom"})[0].relative_to(folder)
        elif crowded[home] > 1 or home == folder:
            neighbours = [
                file for other, location in zip(images, homes, strict=True) if location == home for file in other.files
            ]
            result /= f"series-{_number_in_folder(image, tuple(neighbours))}"
        described = reader.described(image, "dicom", source, list(image.files))
        open_series: Callable[[], Volume] = partial(reader.opened, described, source)
        if len(image.files) > 1 and (damaged := next((path for path in errors if path.parent == home), None)):
            open_series = failing(ValueError(f"{damaged.name} is damaged, and may be a slice of this series"))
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
