"""``gpuwave info``, and the wording that the other commands share."""

import json
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from gpuwave._api.estimate import estimate_noise
from gpuwave._cli.source import open_input, raw_layout
from gpuwave._cli.terminal import as_product, show
from gpuwave._files import reader
from gpuwave._files.axes import letters_of
from gpuwave._files.formats import FORMATS
from gpuwave._files.volume import lacks_slice_distance
from gpuwave._noise.model import NoiseModel
from gpuwave._pieces.source import Source, open_source
from gpuwave._pieces.tiles import item_groups
from gpuwave.io import Volume

_SAMPLES_AT_A_TIME = 1 << 24  # that are read to find the range


def volume_in_words(volume: Volume) -> str:
    """A scan's format, shape, type and spacing, as one phrase."""
    kind = volume.metadata["format"]
    words = [f"{FORMATS[kind].label}, {as_product(volume.data.shape)} {np.dtype(volume.data.dtype).name}"]
    return ", ".join(words + ([f"spacing {_spacing(volume)}"] if volume.spacing else []))


def noise_in_words(model: NoiseModel) -> str:
    """A noise model as one phrase."""
    return repr(model).removeprefix("NoiseModel(").removesuffix(")").replace("=", " ").replace("_", " ")


def preserve_in_words(used: float, asked: float | None) -> str | None:
    """The `preserve` that was `used`, and why, as one phrase; None if it was off, and none was `asked` for."""
    if not used:
        return None if asked is None else "0: off"
    return f"{used:g}: local means are kept" + (", as by default for CT" if asked is None else "")


def _spacing(volume: Volume) -> str | None:
    """A scan's spacing with its unit, or None."""
    if volume.spacing is None:
        return None
    if lacks_slice_distance(volume):
        return f"{as_product(volume.spacing[1:])} {volume.unit or ''}".strip() + ", the distance between slices unknown"
    return f"{as_product(volume.spacing)} {volume.unit or ''}".strip()


def info(options: Namespace) -> None:
    """Run ``gpuwave info``: describe each series in the input, as lines or as JSON."""
    records = []
    for i, (record, rows) in enumerate(_described(options)):
        records.append(record)
        if not options.json:
            print(end="\n" if i else "")
            show(rows)
    if options.json:
        print(
            json.dumps(
                {"path": str(options.input), **(records[0] if len(records) == 1 else {}), "series": records},
                indent=2,
            )
        )


def _described(options: Namespace) -> Iterator[tuple[dict[str, Any], dict[str, Any]]]:
    """`_describe` for the scan that the options choose, or for each series. One that cannot be read gets its reason."""
    path = options.input
    is_chosen = (options.series, options.dataset, raw_layout(options)) != (None, None, None)
    images = [] if is_chosen else [image for image in reader.images_in(path) if image.number or image.files]
    if len(images) < 2:
        yield _describe(open_input(options), path)
        return
    for image in images:
        try:
            volume = reader.opened(image, path, options.axes)
        except ValueError as error:
            yield (
                {"number": image.number, "shape": image.shape, "error": str(error)},
                {"series": image, "problem": error},
            )
        else:
            volume.metadata = {"series": image.number, "description": image.description} | volume.metadata
            yield _describe(volume, path)


def _describe(volume: Volume, path: Path) -> tuple[dict[str, Any], dict[str, Any]]:
    """A scan's properties and noise: the record for JSON, and the rows to show."""
    with reader.explaining(path):
        model = estimate_noise(volume.data, **volume.options)
        limits = _range(open_source(volume.data, volume.mask), model.padding)
    record = {
        "number": volume.metadata.get("series"),
        "description": volume.metadata.get("description") or None,
        "format": volume.metadata["format"],
        "shape": volume.data.shape,
        "dtype": np.dtype(volume.data.dtype).name,
        "spacing": volume.spacing,
        "unit": volume.unit,
        "slice_distance_assumed": lacks_slice_distance(volume),
        "axes": letters_of(volume),
        "interval": volume.metadata.get("interval") or None,
        "range": limits,
        "misplaced": volume.metadata.get("misplaced"),
        "noise": {
            "sigma": model.sigma,
            "white": model.is_white,
            "even": model.is_even,
            "grows_with_brightness": model.grows_with_brightness,
            "padding": model.padding,
        },
    }
    return record, {
        "series": record["number"],
        "description": record["description"],
        "format": FORMATS[record["format"]].label,
        "shape": f"{as_product(record['shape'])} {record['dtype']}",
        "axes": record["axes"],
        "spacing": _spacing(volume),
        "time step": record["interval"] and f"{record['interval']:g} s",
        "range": limits and "{:g} to {:g}".format(*limits),
        "noise": noise_in_words(model),
        "beware": record["misplaced"],
    }


def _range(source: Source, padding: tuple[float, ...]) -> tuple[float, float] | None:
    """The least and the greatest valid value, read a piece at a time; None if there is none."""
    ends = []
    for window in item_groups(tuple(source.data.shape), _SAMPLES_AT_A_TIME, 1):
        x = np.asarray(source.data[window])
        x = np.abs(x) if x.dtype.kind == "c" else x
        values = x[np.isfinite(x) & ~np.isin(x, padding) & (True if source.mask is None else source.mask[window])]
        ends += [float(values.min()), float(values.max())] if values.size else []
    return (min(ends), max(ends)) if ends else None
