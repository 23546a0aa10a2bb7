"""Units of length and of time, in the spellings that headers and people use."""

import html
import re
import unicodedata
from typing import Any

IN_METRES = {"km": 1e3, "m": 1, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "nm": 1e-9, "Å": 1e-10, "pm": 1e-12, "inch": 0.0254}
_OME_NAMES = {
    "km": "kilometer",
    "m": "meter",
    "cm": "centimeter",
    "mm": "millimeter",
    "um": "micrometer",
    "nm": "nanometer",
    "Å": "angstrom",
    "pm": "picometer",
}
# The keys of these two are as `_plain` spells them.
_LENGTHS = {symbol.casefold(): symbol for symbol in IN_METRES} | {name: symbol for symbol, name in _OME_NAMES.items()}
_LENGTHS |= {"micron": "um", "mum": "um", "ångström": "Å", "angstroem": "Å", "in": "inch", "inches": "inch"}
_IN_SECONDS = {
    **dict.fromkeys(("s", "sec", "second"), 1.0),
    **dict.fromkeys(("ms", "msec", "millisecond"), 1e-3),
    **dict.fromkeys(("us", "usec", "microsecond"), 1e-6),
    **dict.fromkeys(("ns", "nsec", "nanosecond"), 1e-9),
    **dict.fromkeys(("min", "minute"), 60.0),
    **dict.fromkeys(("h", "hr", "hour"), 3600.0),
}
# The micro sign: as NFKC has it, as UTF-8 that was read as Latin-1, and where a decoder has given up on it.
_MICRO = re.compile("^(μ|âμ|î1⁄4|\ufffd+|\udcb5)")
_JAVA_ESCAPE = re.compile(r"\\u([0-9a-fA-F]{4})")  # as ImageJ writes all that is not ASCII


def as_text(content: bytes) -> str:
    """Text whose encoding is not stated: UTF-8 if it can be, and else Latin-1, as older Windows programs write."""
    try:
        return content.decode()
    except UnicodeDecodeError:
        return content.decode("latin-1")


def _plain(name: Any) -> str:
    """A unit's name in lower case and American spelling, with "u" for micro."""
    text = as_text(name) if isinstance(name, bytes) else str(name)
    text = html.unescape(_JAVA_ESCAPE.sub(lambda escape: chr(int(escape[1], 16)), text))
    text = unicodedata.normalize("NFKC", text).casefold().strip(' \t\0"[]')
    return _MICRO.sub("u", text).replace("metre", "meter")


def _looked_up(name: Any, table: dict[str, Any]) -> Any:
    """The entry for a unit's name, which may be a plural; None if there is none."""
    plain = _plain(name)
    is_word = len(plain) > 3  # "ms" is no plural of "m".
    return table.get(plain) or (table.get(plain.removesuffix("s")) if is_word else None)


def short_unit(name: Any) -> str | None:
    """The symbol of a unit of length, from any usual spelling; None if it is unknown."""
    return _looked_up(name, _LENGTHS)


def long_unit(unit: str | None) -> str | None:
    """The name that OME-Zarr gives a unit's symbol."""
    return _OME_NAMES.get(unit or "", unit)


def converted(length: float, unit: str | None, to: str | None) -> float:
    """A length in another unit. It stays as it is if either is unknown."""
    if unit == to or unit not in IN_METRES or to not in IN_METRES:
        return length
    return float(f"{length * IN_METRES[unit] / IN_METRES[to]:.15g}")  # without the rounding of the powers of ten


def in_seconds(duration: Any, unit: Any) -> float | None:
    """A duration in seconds; None unless it is a positive number in a known unit of time."""
    try:
        seconds = float(duration) * _looked_up(unit, _IN_SECONDS)
    except (TypeError, ValueError):
        return None
    return seconds if 0 < seconds < float("inf") else None
