"""All coefficients in one array, and back: in PyWavelets' layouts, where the arrays live."""

from collections.abc import Callable, Mapping, Sequence
from itertools import accumulate
from math import prod
from typing import Any

from gpuwave._checks import as_axes
from gpuwave._engines import as_array, engine_for
from gpuwave._engines.bridge import bridged
from gpuwave._transforms.operands import check_levels
from gpuwave._types import Array

_PLANE = ("da", "ad", "dd")  # horizontal, vertical, diagonal


@bridged
def coeffs_to_array(coeffs: Sequence[Any], padding: Any = 0, axes: Any = None) -> tuple[Array, list]:
    """Lay the bands out in one array, with the approximation in its first corner.

    Parameters
    ----------
    coeffs : list
        As from `wavedec`, `wavedec2` or `wavedecn`.
    padding : number or None
        The value between bands that do not fit tightly. With None, they must.
    axes : sequence of int, optional
        The axes that were transformed, if not all.

    Returns
    -------
    array
        All coefficients.
    list
        Where each band lies, for `array_to_coeffs`.

    Examples
    --------
    >>> array, slices = gw.coeffs_to_array(gw.wavedec2(noisy, "haar", level=2))
    >>> array.shape, array[slices[0]].shape
    ((64, 64), (16, 16))
    """
    approximation, levels = _by_key(coeffs)
    if not levels:
        return approximation, [(slice(None),) * approximation.ndim]
    chosen = _axes_of(approximation, levels, axes)
    shape = list(approximation.shape)
    slices: list[Any] = [tuple(map(slice, shape))]
    for level in levels:
        slices.append({key: _window_of(key, band, chosen, shape) for key, band in level.items()})
        for axis in chosen:
            shape[axis] += level["d" * len(chosen)].shape[axis]
    placed = [(slices[0], approximation)]
    placed += [
        (windows[key], band) for windows, level in zip(slices[1:], levels, strict=True) for key, band in level.items()
    ]
    if padding is None and sum(prod(band.shape) for _, band in placed) != prod(shape):
        raise ValueError("these coefficients cannot be tightly packed; give a value as padding")
    engine = engine_for(approximation)
    with engine.device_context():
        array = engine.full(tuple(shape), padding or 0, approximation)
        for window, band in placed:
            array = engine.assign(array, window, engine.xp.astype(band, array.dtype, copy=False))
    return array, slices


@bridged
def array_to_coeffs(arr: Array, coeff_slices: Sequence[Any], output_format: str = "wavedecn") -> list:
    """Undo `coeffs_to_array`.

    Parameters
    ----------
    arr, coeff_slices
        As from `coeffs_to_array`.
    output_format : {"wavedec", "wavedec2", "wavedecn"}
        The function whose layout the list is to have.

    Returns
    -------
    list
        Views of `arr`, in libraries that have views.

    Examples
    --------
    >>> packed = gw.coeffs_to_array(gw.wavedecn(noisy, "db2"))
    >>> np.allclose(gw.waverecn(gw.array_to_coeffs(*packed), "db2"), noisy)
    True
    """
    array = as_array(arr, "arr")
    if not coeff_slices:
        raise ValueError("coeff_slices is empty; pass the list that coeffs_to_array returned")
    convert = _level_converter(output_format, ("wavedec",))
    levels = ({key: array[window] for key, window in level.items()} for level in coeff_slices[1:])
    return [array[coeff_slices[0]], *map(convert, levels)]


@bridged
def ravel_coeffs(coeffs: Sequence[Any], axes: Any = None) -> tuple[Array, list, list]:
    """Join the bands into one vector, as solvers want them.

    Parameters
    ----------
    coeffs : list
        As from a multilevel transform; from a stationary one, with ``trim_approx=True``.
    axes : sequence of int, optional
        The axes that were transformed, if not all.

    Returns
    -------
    array
        All coefficients.
    slices, shapes : list
        Where each band lies, and its shape, for `unravel_coeffs`.

    Examples
    --------
    >>> gw.ravel_coeffs(gw.wavedec2(noisy, "haar"))[0].shape
    (4096,)
    """
    approximation, levels = _by_key(coeffs)
    if levels:
        _axes_of(approximation, levels, axes)
    levels = [dict(sorted(level.items())) for level in levels]
    bands = [approximation, *(band for level in levels for band in level.values())]
    stops = list(accumulate(prod(band.shape) for band in bands))
    windows = map(slice, stops, stops[1:])
    engine = engine_for(approximation)
    with engine.device_context():
        lines = [engine.xp.reshape(engine.xp.astype(band, approximation.dtype, copy=False), (-1,)) for band in bands]
        return (
            engine.xp.concat(lines),
            [slice(stops[0]), *({key: next(windows) for key in level} for level in levels)],
            [
                tuple(approximation.shape),
                *({key: tuple(band.shape) for key, band in level.items()} for level in levels),
            ],
        )


@bridged
def unravel_coeffs(
    arr: Array, coeff_slices: Sequence[Any], coeff_shapes: Sequence[Any], output_format: str = "wavedecn"
) -> list:
    """Undo `ravel_coeffs`.

    Parameters
    ----------
    arr, coeff_slices, coeff_shapes
        As from `ravel_coeffs`.
    output_format : {"wavedec", "wavedec2", "wavedecn", "swt", "swt2", "swtn"}
        The function whose layout the list is to have.

    Returns
    -------
    list
        Views of `arr`, in libraries that have views.

    Examples
    --------
    >>> flat = gw.ravel_coeffs(gw.wavedec2(noisy, "db2"))
    >>> np.allclose(gw.waverec2(gw.unravel_coeffs(*flat, "wavedec2"), "db2"), noisy)
    True
    """
    array = as_array(arr, "arr")
    if not coeff_slices or len(coeff_slices) != len(coeff_shapes):
        raise ValueError("coeff_slices and coeff_shapes must be the two lists that ravel_coeffs returned")
    convert = _level_converter(output_format, ("wavedec", "swt"))
    xp = engine_for(array).xp
    levels = (
        {key: xp.reshape(array[window], shapes[key]) for key, window in windows.items()}
        for windows, shapes in zip(coeff_slices[1:], coeff_shapes[1:], strict=True)
    )
    return [xp.reshape(array[coeff_slices[0]], coeff_shapes[0]), *map(convert, levels)]


def _by_key(coeffs: Any) -> tuple[Array, list[dict[str, Array]]]:
    """The approximation and the levels, from any of the three layouts."""
    check_levels(coeffs)
    levels = []
    for level in coeffs[1:]:
        if isinstance(level, tuple | list):
            if len(level) != 3:
                raise ValueError(f"a level of coeffs has {len(level)} bands; one from wavedec2 has 3")
            named = dict(zip(_PLANE, level, strict=True))
            level = {key: named[key] for key in sorted(named)}
        levels.append(dict(level) if isinstance(level, Mapping) else {"d": level})
    if not all(hasattr(band, "shape") for band in (coeffs[0], *(band for level in levels for band in level.values()))):
        raise ValueError("coeffs must hold an array for every band; none may be missing")
    return coeffs[0], levels


def _axes_of(approximation: Array, levels: list[dict[str, Array]], axes: Any) -> tuple[int, ...]:
    """The transformed axes, checked against the keys of the bands."""
    chosen = as_axes(axes, approximation.ndim)
    for key in (key for level in levels for key in level):
        if len(key) != len(chosen) or not set(key) <= set("ad"):
            raise ValueError(f"a band {key!r} does not fit {len(chosen)} transformed axes; pass the transform's axes")
    return chosen


def _window_of(key: str, band: Array, axes: Sequence[int], coarser: Sequence[int]) -> tuple[slice, ...]:
    """Where a band goes in the packed array. Along an axis, details follow what the `coarser` levels fill."""
    window = [slice(None)] * band.ndim
    for letter, axis in zip(key, axes, strict=True):
        length = band.shape[axis]
        window[axis] = slice(length) if letter == "a" else slice(coarser[axis], coarser[axis] + length)
    return tuple(window)


def _level_converter(output_format: str, families: Sequence[str]) -> Callable[[dict[str, Array]], Any]:
    """The function that turns a level's dict of bands into the layout that `output_format` names."""
    converters: dict[str, Callable[[dict[str, Array]], Any]] = {
        "": lambda level: level["d"],
        "2": lambda level: tuple(level[key] for key in _PLANE),
        "n": dict,
    }
    known = {family + ending: converter for family in families for ending, converter in converters.items()}
    if output_format not in known:
        raise ValueError(f"output_format {output_format!r} is unknown; choose one of {', '.join(known)}")
    return known[output_format]
