"""Check the arguments that the transforms share."""

import operator
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np

from gpuwave._engines import Engine, as_array, engine_for
from gpuwave._engines.dtypes import complex_type, is_complex, real_type
from gpuwave._types import Array

T = TypeVar("T")


def as_integer(value: Any, name: str, least: int | None = None) -> int:
    try:
        number = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer, not {value!r}") from None
    if least is not None and number < least:
        raise ValueError(f"{name} must be {least} or more, not {number}")
    return number


def as_axes(axes: Any, ndim: int, name: str = "axes") -> tuple[int, ...]:
    """Distinct axes counted from the front; all of them for None."""
    if axes is None:
        return tuple(range(ndim))
    given = [as_integer(axis, name) for axis in (axes if np.iterable(axes) else [axes])]
    for axis in given:
        if not -ndim <= axis < ndim:
            raise np.exceptions.AxisError(f"{name}: there is no axis {axis} in data of {ndim} dimensions")
    chosen = tuple(axis % ndim for axis in given)
    if not chosen or len(set(chosen)) < len(chosen):
        raise ValueError(f"{name} must name at least one axis, and none twice, not {axes!r}")
    return chosen


def per_axis(value: Any, count: int, name: str, convert: Callable[[Any], T]) -> tuple[T, ...]:
    """One value for all the transformed axes, or one for each."""
    values = [value] if isinstance(value, str) or not np.iterable(value) else list(value)
    if len(values) not in (1, count):
        raise ValueError(f"{name} has {len(values)} entries for {count} transformed axes; give one, or one per axis")
    return tuple(map(convert, values)) * (count // len(values))


def check_shape(shape: tuple[int, ...], name: str = "data") -> None:
    if not shape:
        raise ValueError(f"{name} is a single number; pass an array of one dimension or more")
    if 0 in shape:
        raise ValueError(f"{name} is empty: its shape is {tuple(shape)}; pass an array with samples")


def as_floats(*arrays: Any, name: str = "data") -> tuple[Engine, list[Array]]:
    """The arrays in the one float type that PyWavelets would compute them in, and their engine."""
    given = [as_array(array, name) for array in arrays]
    for array in given:
        check_shape(array.shape, name)
    engine = engine_for(given[0])
    single = all(real_type(engine, array.dtype) == engine.xp.float32 for array in given)
    dtype = engine.xp.float32 if single else engine.widest
    if any(is_complex(engine, array.dtype) for array in given):
        dtype = complex_type(engine, dtype)
    with engine.working():
        return engine, [engine.xp.astype(array, dtype, copy=False) for array in given]


def as_bands(coeffs: Any) -> tuple[Engine, dict[str, Array]]:
    """The bands of one level that are not None, in one float type."""
    if not isinstance(coeffs, Mapping):
        raise ValueError(f"coeffs of one level must be a dict of bands, not {type(coeffs).__name__}")
    bands = {key: band for key, band in coeffs.items() if band is not None}
    if not bands:
        raise ValueError("coeffs must hold at least one band that is not None")
    if len({len(key) for key in bands}) > 1 or not set("".join(bands)) <= set("ad"):
        raise ValueError(f"coeffs has keys {list(bands)}; each must have one letter, 'a' or 'd', per axis")
    engine, arrays = as_floats(*bands.values(), name="coeffs")
    shapes = {tuple(array.shape) for array in arrays}
    if len(shapes) > 1:
        raise ValueError(f"coeffs of one level must have one shape, not {sorted(shapes)}")
    return engine, dict(zip(bands, arrays, strict=True))


def band_axes(bands: Mapping[str, Array], axes: Any) -> tuple[int, ...]:
    """The axes that the bands' keys refer to."""
    key, band = next(iter(bands.items()))
    chosen = as_axes(range(len(key)) if axes is None else axes, band.ndim)
    if len(chosen) != len(key):
        raise ValueError(f"axes {axes!r} do not match bands such as {key!r}; pass the forward transform's axes")
    return chosen


def check_levels(coeffs: Any) -> None:
    if not isinstance(coeffs, list | tuple) or not coeffs:
        raise ValueError("coeffs must be the non-empty list that the forward transform returned")
