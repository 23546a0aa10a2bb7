"""ImageJ's header: its spacing, its calibration of values, and the rest."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import tifffile

from gpuwave._files.stored import Computed
from gpuwave._files.units import converted, in_seconds, short_unit
from gpuwave._files.volume import Volume
from gpuwave._types import Array, Window

HEADER = "ImageJ's LUTs, labels and notes"
_USUAL_DISTANCE = 1.0  # between slices, as ImageJ shows a stack that gives none
# The entries that are written anew, and so not copied from a source.
_OF_THE_LAYOUT = "ImageJ", "images", "channels", "slices", "frames", "hyperstack", "spacing", "unit", "yunit", "zunit"
_COEFFICIENTS = "c0", "c1", "c2", "c3", "c4"
_OF_THE_CALIBRATION = "cf", *_COEFFICIENTS, "zeroclip"
_DISPLAY_RANGE = "min", "max", "Ranges"  # in stored values
# The calibration functions by their codes in ImageJ's CurveFitter, of the stored value and the coefficients.
_POLYNOMIALS = range(4)
_OPTICAL_DENSITY = 21
_FUNCTIONS: dict[int, Callable[..., np.ndarray]] = {
    **dict.fromkeys(_POLYNOMIALS, lambda x, *c: np.polynomial.polynomial.polyval(x, c)),
    4: lambda x, a, b, *_: a * np.exp(b * x),
    5: lambda x, a, b, *_: a * x**b,
    6: lambda x, a, b, *_: a * np.log(b * x),
    7: lambda x, a, b, c, d, *_: d + (a - d) / (1 + (x / c) ** b),  # Rodbard
    8: lambda x, a, b, c, d, *_: np.where(x > a, b * (x - a) ** c * np.exp((a - x) / d), 0),  # gamma variate
    9: lambda x, a, b, c, *_: a + b * np.log(x - c),
    # Rodbard's inverse
    10: lambda x, a, b, c, d, *_: np.where((a <= x) & (x < d), c * ((x - a) / (d - x)) ** (1 / b), 0),
    11: lambda x, a, b, c, *_: a * np.exp(-b * x) + c,
    12: lambda x, a, b, c, d, *_: a + (b - a) * np.exp(-((x - c) ** 2) / (2 * d**2)),
    13: lambda x, a, b, c, *_: a * (1 - np.exp(-b * x)) + c,
    _OPTICAL_DENSITY: lambda x, *_: np.log10(255 / np.maximum(x, 0.5)),
}


def spacing(header: dict[str, Any], down: Any, across: Any) -> tuple[tuple[Any, ...], str | None] | None:
    """The spacing as (z, y, x) and its unit, given the steps in the TIFF tags; None if the header states no scale."""
    if not ("unit" in header or "spacing" in header or (header and (across, down) != (1, 1))):
        return None
    unit = short_unit(header.get("unit"))
    stated = {"zunit": header.get("spacing"), "yunit": down}
    steps = (step and converted(abs(float(step)), short_unit(header.get(key)), unit) for key, step in stated.items())
    return (*steps, across), unit


def facts(file: Any, page: Any) -> dict[str, Any]:
    """The metadata that a TIFF file's ImageJ header gives, if it has one. What `calibrated` applies is left out."""
    header = dict(file.imagej_metadata or {})
    if header and page.colormap is not None and "LUTs" not in header:
        header["LUTs"] = [(page.colormap[:, :256] >> 8).astype(np.uint8)]
    if (table := _table(header, page)) is not None:
        for key in header.keys() & _DISPLAY_RANGE:
            header[key] = table[np.clip(header[key], 0, len(table) - 1).astype(int)].tolist()
        header = {key: value for key, value in header.items() if key not in _OF_THE_CALIBRATION}
    return {
        "imagej": header,
        "usual_distance": _USUAL_DISTANCE if header else None,
        "interval": in_seconds(header.get("finterval"), header.get("tunit", "s")),
        "extras": [HEADER] * bool({"LUTs", "Labels", "Info", "ROI", "Overlays", "Properties"} & set(header)),
    }


def _table(header: dict[str, Any], page: Any) -> np.ndarray | None:
    """The real value of each stored one, in the narrowest type that holds them; None if there is no calibration.

    As in ImageJ, only a grey `page` of unsigned 8 or 16 bits has one.
    """
    dtype = page.dtype
    if header.get("cf") not in _FUNCTIONS or dtype.kind != "u" or dtype.itemsize > 2 or page.samplesperpixel > 1:
        return None
    coefficients = [np.float64(header.get(key, 0)) for key in _COEFFICIENTS]
    with np.errstate(all="ignore"):
        table = _FUNCTIONS[header["cf"]](np.arange(np.iinfo(dtype).max + 1, dtype=float), *coefficients)
        if header["cf"] == _OPTICAL_DENSITY and page.photometric == tifffile.PHOTOMETRIC.MINISWHITE:
            table = table[::-1]
        table = np.maximum(table, 0) if header.get("zeroclip") else table
        as_integers = table.astype(np.int16)
        return as_integers if np.array_equal(as_integers, table) else table.astype(np.float32)


def calibrated(stored: Array, file: Any, page: Any) -> Array:
    """A view of stored samples as the real values that ImageJ shows, such as Hounsfield units."""
    table = _table(file.imagej_metadata or {}, page)
    return stored if table is None else Computed(stored.shape, table.dtype, partial(_looked_up, stored, table))


def _looked_up(stored: Array, table: np.ndarray, window: Window) -> np.ndarray:
    """The real values in a window."""
    return table[stored[window]]


def fields(volume: Volume, letters: str, between_slices: Any) -> dict[str, Any]:
    """What tifffile makes ImageJ's header from, with the source's own entries."""
    source = {key: value for key, value in (volume.metadata.get("imagej") or {}).items() if key not in _OF_THE_LAYOUT}
    ours = {"spacing": between_slices, "unit": volume.unit and volume.unit.replace("Å", "angstrom")}
    if "finterval" not in source:  # The source's is in its own unit.
        ours["finterval"] = volume.metadata.get("interval")
    entries = {"axes": letters, **{key: value for key, value in ours.items() if value}, **source}
    if tifffile.imagej_description((1, 1), unit="µm").isascii():  # Recent versions escape the text themselves.
        return entries
    return {
        key: _escaped(value) if key.islower() and isinstance(value, str) else value for key, value in entries.items()
    }


def _escaped(text: str) -> str:
    """Text for the header's description, which is ASCII. ImageJ writes other letters as Java's escapes."""
    return "".join(letter if letter.isascii() else f"\\u{ord(letter):04X}" for letter in text)
