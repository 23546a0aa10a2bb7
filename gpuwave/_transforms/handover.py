"""Hand transforms of NumPy arrays to PyWavelets where it is quicker: on small ones, for which our checks cost most.

Each function takes the arguments of the public one of its name. It returns None to leave the call to the engines, which
also get whatever PyWavelets refuses: they take more, and say better what is wrong. A call may last two microseconds, so
even `contextlib.suppress` is too slow here.
"""

from array import array
from collections.abc import Callable, Iterable
from functools import lru_cache, wraps
from typing import Any, TypeVar, cast

import numpy as np

# By name, so that a program may put our functions in the place of PyWavelets'.
from pywt import Wavelet, dwt_max_level
from pywt import dwt as _dwt
from pywt import dwtn as _dwtn
from pywt import idwt as _idwt
from pywt import idwtn as _idwtn
from pywt import iswt as _iswt
from pywt import swt as _swt
from pywt import swtn as _swtn
from pywt import waverec2 as _waverec2

from gpuwave._engines import as_array
from gpuwave._engines.small import SMALL
from gpuwave._engines.stencil import along
from gpuwave._transforms.borders import MODES, is_folded
from gpuwave._transforms.operands import checked_level

Function = TypeVar("Function", bound=Callable[..., Any])

# The types for which PyWavelets chooses the precision that we do: all but long doubles and foreign byte orders.
DTYPES = frozenset(map(np.dtype, "?bBhHiIlLqQefdFD"))
# The samples times taps up to which PyWavelets is quicker, as ``python -m benchmarks.small_calls`` shows. It is at its
# best along rows alone, for which each kind of transform has its own limit.
_MOST_WORK = 1 << 16
_SPLIT, _MERGE, _STATIONARY = "split", "merge", "stationary"
_MOST_WORK_ALONG_ROWS = {_SPLIT: 1 << 19, _MERGE: 1 << 22, _STATIONARY: _MOST_WORK}
# The kernels copy complex data and most border modes first, and fill few lanes on short rows. They then need so many
# times more work to win; and along rows alone, they never do with short filters.
_HANDICAP = 4
_SHORT_ROW = 128  # samples
_SHORT_FILTER = 8  # taps
_FEW_LEVELS = 4
_NUMBERS = float, int, np.float64

_named_wavelet = lru_cache(maxsize=256)(Wavelet)


def first(handover: Callable[..., Any]) -> Callable[[Function], Function]:
    """Decorate a public function so that it tries one of this module's first."""

    def decorate(function: Function) -> Function:
        @wraps(function)
        def call(*args: Any, **options: Any) -> Any:
            if args:
                args = as_numpy(args[0]), *args[1:]
            try:
                result = handover(*args, **options)
            except TypeError:  # The arguments do not fit, as the function itself will say.
                result = None
            return function(*args, **options) if result is None else result

        return cast(Function, call)

    return decorate


def as_numpy(data: Any) -> Any:
    """A list of numbers, or a pandas or xarray object, as a NumPy array. Anything else stays as it is."""
    if isinstance(data, np.ndarray):
        return data
    if type(data) is list and data and type(data[0]) is float:
        try:
            return np.asarray(array("d", data))  # NumPy would first go through them all for their type.
        except (TypeError, OverflowError):
            pass
    innermost = data
    while type(innermost) in (list, tuple) and innermost:
        innermost = innermost[0]
    if type(innermost) in _NUMBERS:
        return np.asarray(data)
    return as_array(data) if hasattr(data, "to_numpy") else data


def _is_quicker(x: Any, wavelet: Any, mode: Any, axes: Any, kind: str) -> bool:
    """Whether to hand over one level of a `kind` of transform along these `axes`. `x` is its input, or one band."""
    if not isinstance(x, np.ndarray) or x.dtype not in DTYPES:
        return False
    if x.size <= SMALL:
        return x.size > 0 and x.ndim > 0
    wavelets = wavelet if isinstance(wavelet, list | tuple) else [wavelet]
    taps = max(_as_object(one).dec_len for one in wavelets)
    work = taps * x.size * (2 ** len(axes) if kind == _MERGE else 1)
    is_extended = kind == _SPLIT and not (isinstance(mode, str) and is_folded(mode))
    is_copied = is_extended or x.dtype.kind == "c"
    has_short_rows = len(axes) == 1 and x.shape[-1] < _SHORT_ROW
    if has_short_rows or list(axes) in ([-1], [x.ndim - 1]):
        most = _MOST_WORK_ALONG_ROWS[kind]
        is_handicapped = is_copied or has_short_rows
        return work <= most or (is_handicapped and (taps <= _SHORT_FILTER or work <= _HANDICAP * most))
    return work <= _MOST_WORK * (_HANDICAP if is_copied else 1)


def _as_object(wavelet: Any) -> Any:
    """PyWavelets' object for a name, which saves it a microsecond a call. Anything else stays as it is."""
    return _named_wavelet(wavelet) if isinstance(wavelet, str) else wavelet


def dwt(data: Any, wavelet: Any, mode: Any, axis: Any) -> tuple | None:
    """`gpuwave.dwt`, or None."""
    try:
        return (
            _dwt(data, _as_object(wavelet), mode, axis) if _is_quicker(data, wavelet, mode, (axis,), _SPLIT) else None
        )
    except Exception:
        return None


def idwt(cA: Any, cD: Any, wavelet: Any, mode: Any, axis: Any) -> np.ndarray | None:
    """`gpuwave.idwt`, or None. PyWavelets would read past the end of a band that has another shape."""
    try:
        if _is_quicker(cD, wavelet, mode, (axis,), _MERGE) and _is_like(cA, cD):
            x = _idwt(cA, cD, _as_object(wavelet), mode, axis)
            return x if x.size else None
    except Exception:
        pass
    return None


def wavedec(data: Any, wavelet: Any, mode: Any, level: Any, axis: Any) -> list | None:
    """`gpuwave.wavedec`, or None."""
    try:
        wavelet = _as_object(wavelet)
        if not _is_quicker(data, wavelet, mode, (axis,), _SPLIT) or mode not in MODES:
            return None
        deepest = dwt_max_level(data.shape[axis], wavelet.dec_len)
        coeffs = [np.asarray(data)]
        for _ in range(deepest if level is None else level):
            coeffs[:1] = _dwt(coeffs[0], wavelet, mode, axis)
    except Exception:
        return None
    checked_level(level, deepest)
    return coeffs


def waverec(coeffs: Any, wavelet: Any, mode: Any, axis: Any) -> np.ndarray | None:
    """`gpuwave.waverec`, or None."""
    try:
        if type(coeffs) not in (list, tuple) or not _is_quicker(coeffs[-1], wavelet, mode, (axis,), _MERGE):
            return None
        wavelet = _as_object(wavelet)
        x = coeffs[0]
        for detail in coeffs[1:]:
            if x.shape[axis] == detail.shape[axis] + 1:  # The sample that was added to an odd length.
                x = x[:-1] if x.ndim == 1 else x[along(axis % x.ndim, 0, -1)]
            if not _is_like(x, detail):
                return None
            x = _idwt(x, detail, wavelet, mode, axis)
        return x if x.size else None
    except Exception:
        return None


def waverec2(coeffs: Any, wavelet: Any, mode: Any, axes: Any) -> np.ndarray | None:
    """`gpuwave.waverec2`, or None."""
    try:
        if len(coeffs) == 1 and len(axes) == 2:
            if axes == (-2, -1) and type(coeffs) is list and type(coeffs[0]) is np.ndarray and coeffs[0].ndim > 1:
                return coeffs[0]  # It has no levels, so the call is all overhead.
            return _waverec2(coeffs, wavelet, mode, axes)
        bands = [coeffs[0], *(band for level in coeffs[1:] for band in level)]
        _lengths(bands[0], axes)
        if _are_alike(bands) and _is_quicker(bands[-1], wavelet, mode, axes, _MERGE):
            x = _waverec2(coeffs, _as_object(wavelet), mode, axes)
            return x if x.size else None
    except Exception:
        pass
    return None


def dwtn(data: Any, wavelet: Any, mode: Any = "symmetric", axes: Any = None) -> dict | None:
    """`gpuwave.dwtn`, or None."""
    try:
        wavelet = _as_object(wavelet)
        axes = range(data.ndim) if axes is None else axes
        if not _lengths(data, axes) or not _is_quicker(data, wavelet, mode, axes, _SPLIT):
            return None
        if len(axes) == 1 and isinstance(wavelet, Wavelet) and isinstance(mode, str):
            low, high = _dwt(data, wavelet, mode, axes[0])
            return {"a": low, "d": high}
        return _dwtn(data, wavelet, mode, axes)
    except Exception:
        return None


def idwtn(coeffs: Any, wavelet: Any, mode: Any = "symmetric", axes: Any = None) -> np.ndarray | None:
    """`gpuwave.idwtn`, or None."""
    try:
        wavelet = _as_object(wavelet)
        bands = {key: band for key, band in coeffs.items() if band is not None}
        key, like = next(iter(bands.items()))
        axes = range(len(key)) if axes is None else axes
        fits = 0 < len(key) == len(_lengths(like, axes))
        if not (fits and _are_alike(bands.values()) and _is_quicker(like, wavelet, mode, axes, _MERGE)):
            return None
        if bands.keys() == {"a", "d"} and isinstance(wavelet, Wavelet) and isinstance(mode, str):
            return idwt(bands["a"], bands["d"], wavelet, mode, axes[0])
        x = _idwtn(bands, wavelet, mode, axes)
        return x if x.size else None
    except Exception:
        return None


def swt(data: Any, wavelet: Any, level: Any, start_level: Any, axis: Any, trim_approx: Any, norm: Any) -> list | None:
    """`gpuwave.swt` for a `level` that is given, or None."""
    try:
        wavelet = _as_object(wavelet)
        if _is_stationary_quicker(data, wavelet, level, start_level, (axis,), norm):
            return _swt(data, wavelet, level, start_level, axis, trim_approx, norm)
    except Exception:
        pass
    return None


def iswt(coeffs: Any, wavelet: Any, norm: Any, axis: Any) -> np.ndarray | None:
    """`gpuwave.iswt`, or None. PyWavelets inverts each shift by itself, which is quick only for a few levels."""
    try:
        is_trimmed = isinstance(coeffs[0], np.ndarray)
        levels = len(coeffs) - is_trimmed
        bands = coeffs if is_trimmed else [band for pair in coeffs for band in pair]
        (length,) = bands[0].shape
        fits = axis in (0, -1) and all(band.shape == (length,) for band in bands) and length % 2**levels == 0
        if fits and 0 < levels <= _FEW_LEVELS and 0 < length <= SMALL and _are_alike(bands):
            return _iswt(coeffs, _as_object(wavelet), norm)
    except Exception:
        pass
    return None


def swtn(
    data: Any,
    wavelet: Any,
    level: Any,
    start_level: Any = 0,
    axes: Any = None,
    trim_approx: Any = False,
    norm: Any = False,
) -> list | None:
    """`gpuwave.swtn`, or None."""
    try:
        wavelet = _as_object(wavelet)
        if _is_stationary_quicker(data, wavelet, level, start_level, range(data.ndim) if axes is None else axes, norm):
            return _swtn(data, wavelet, level, start_level, axes, trim_approx, norm)
    except Exception:
        pass
    return None


def _is_stationary_quicker(x: Any, wavelet: Any, level: Any, start_level: Any, axes: Any, norm: Any) -> bool:
    """Whether to hand over a stationary transform. PyWavelets refuses lengths that it cannot halve at every level."""
    if level < 1 or len(axes) == 0 or (norm and not wavelet.orthogonal):  # The last gets our own warning.
        return False
    for axis in axes:
        if start_level + level >= (x.shape[axis] & -x.shape[axis]).bit_length():
            return False
    return start_level >= 0 and _is_quicker(x, wavelet, "periodic", axes, _STATIONARY)


def _lengths(x: Any, axes: Any) -> list[int]:
    """The lengths of `x` along some `axes`. It raises an error for an axis that `x` lacks, or an iterator of axes."""
    return [x.shape[axes[i]] for i in range(len(axes))]


def _is_like(x: Any, band: Any) -> bool:
    """Whether `x` is a NumPy array with the shape of a `band`, and with its type, or else both have a real one."""
    if not isinstance(x, np.ndarray) or x.shape != band.shape:
        return False
    return x.dtype is band.dtype or all(dtype in DTYPES and dtype.kind != "c" for dtype in (x.dtype, band.dtype))


def _are_alike(bands: Iterable[Any]) -> bool:
    """Whether the `bands` are NumPy's arrays, all of one of the `DTYPES`. PyWavelets widens mixed ones too far."""
    dtypes = {band.dtype if isinstance(band, np.ndarray) else None for band in bands}
    return len(dtypes) == 1 and dtypes <= DTYPES
