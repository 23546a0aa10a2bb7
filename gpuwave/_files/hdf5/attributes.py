"""Read attributes, in the many forms that programs give them."""

from typing import Any

import numpy as np

from gpuwave._files.units import as_text


def _value(node: Any, name: str) -> np.ndarray:
    """An attribute's entries; none if it is absent, empty, or of a type that h5py cannot read."""
    try:
        value = node.attrs[name]
    except (KeyError, OSError, TypeError):
        return np.zeros(0)
    return np.zeros(0) if getattr(value, "shape", ()) is None else np.ravel(value)


def texts(node: Any, name: str) -> list[str]:
    """An attribute's entries as text. An array of single characters, as Imaris writes, is one entry."""
    value = _value(node, name)
    entries = [value.tobytes().rstrip(b"\0")] if value.dtype == "S1" else value.tolist()
    encoded = (entry if isinstance(entry, bytes) else str(entry).encode(errors="surrogateescape") for entry in entries)
    return [as_text(entry) for entry in encoded]


def text(node: Any, name: str) -> str:
    """An attribute's first entry as text; empty if it has none."""
    return next(iter(texts(node, name)), "")


def numbers(node: Any, name: str) -> np.ndarray:
    """An attribute's entries, if they are numbers or text of numbers; else none."""
    value = _value(node, name)
    if value.dtype.kind in "biuf":
        return value
    try:
        return np.array(" ".join(texts(node, name)).split(), float)
    except ValueError:
        return np.zeros(0)


def number(node: Any, name: str, default: Any = None) -> Any:
    """An attribute's first number, or the `default`."""
    return next(iter(numbers(node, name).tolist()), default)
