"""The samples that a Zarr array lacks, and any scaling of the rest, as xarray and others declare them."""

import base64
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from gpuwave._files.encoding import FILL_ATTRIBUTES, RANGE_ATTRIBUTES, SCALING_ATTRIBUTES, Encoding
from gpuwave._files.volume import Volume


def _numbers(attributes: dict[str, Any], name: str) -> np.ndarray:
    """An attribute's numbers; none if it has none. xarray packs a float's bytes as Base64, since JSON has no NaN."""
    value = attributes.get(name, ())
    with suppress(ValueError):
        if isinstance(value, str):
            return np.frombuffer(base64.b64decode(value, validate=True), "<f8")
        if np.array(value).dtype.kind in "iuf":
            return np.array(value)
    return np.zeros(0)


def declared_fill(array: Any) -> Any:
    """The value of an array's unwritten chunks, if that is a real number other than 0; else None."""
    return (array.fill_value or None) if array.dtype.kind in "iuf" else None


def encoding_of(array: Any) -> Encoding:
    """How an array stores real values."""
    return Encoding.stated_by(partial(_numbers, dict(array.attrs)), declared_fill(array))


def fill_for(volume: Volume) -> Any:
    """The fill value that the array for a volume must declare; None for Zarr's usual one."""
    encoding, fill = volume.metadata.get("zarr_encoding", (None, None))
    return None if fill is None else encoding.restated("_FillValue", fill, volume.data.dtype).item()


def attributes_for(volume: Volume) -> dict[str, Any]:
    """The source's attributes, as they hold for the volume's real values and its type."""
    attributes = dict(volume.metadata.get("zarr_attributes", {}))
    encoding, _ = volume.metadata.get("zarr_encoding", (None, None))
    for name in (*FILL_ATTRIBUTES, *RANGE_ATTRIBUTES):
        if (stated := _numbers(attributes, name)).size:
            new = encoding.restated(name, stated, volume.data.dtype)
            attributes[name] = new.squeeze().tolist()
            if name == "_FillValue" and new.dtype.kind == "f":
                attributes[name] = base64.b64encode(new.astype("<f8").tobytes()).decode()
    is_scaled = encoding is not None and encoding.is_scaled
    return {name: value for name, value in attributes.items() if not (is_scaled and name in SCALING_ATTRIBUTES)}
