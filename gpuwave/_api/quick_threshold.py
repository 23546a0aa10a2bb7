"""`threshold` for plain NumPy arguments, in a few NumPy calls. On small arrays, the general checks would cost most."""

from math import inf
from typing import Any

import numpy as np

from gpuwave._engines.small import SMALL
from gpuwave._transforms import handover

_MOST_SAMPLES = 1 << 20  # Beyond this the kernel is quicker, for real data with one threshold and no substitute.
_NUMBERS = float, int, np.float64, np.float32
ONE_SIDED = "greater", "less"
_SHRINKING = "soft", "garrote", "garotte"
_SINGLE = np.finfo(np.float32)
_LEAST, _GREATEST = float(_SINGLE.tiny), float(_SINGLE.max)  # thresholds that both precisions hold


def quick_threshold(x: Any, value: Any, rule: Any, substitute: Any) -> np.ndarray | None:
    """`gpuwave.threshold`; or None, to leave the arguments to its general code, which also says what is wrong."""
    if type(x) is not np.ndarray or x.dtype not in handover.DTYPES or not x.ndim or not x.size:
        return None
    if type(rule) is not str or type(substitute) not in (int, float):
        return None
    code = x.dtype.char
    limit: Any
    if type(value) in _NUMBERS:
        suits_kernel = x.size > _MOST_SAMPLES and code in "fd" and not substitute and rule not in ONE_SIDED
        limit = least = float(value)
        if suits_kernel or abs(limit) > _GREATEST:
            return None
    elif type(value) is np.ndarray and value.dtype.kind == "f" and value.shape == x.shape[x.ndim - value.ndim :]:
        limit = value if code in "fd" and value.dtype.char == code else value.astype("f" if code in "efF" else "d")
        least = 0.0 if rule in ONE_SIDED else limit.item(limit.argmin())  # quicker than `min`
    else:
        return None
    if code not in "fdFD":
        x = x.astype(np.float32 if code == "e" else np.float64)

    if rule == "hard" and least >= 0:
        return _replaced(x, np.abs(x) < limit, substitute)
    if rule in ONE_SIDED and code not in "FD":
        return _replaced(x, x < limit if rule == "greater" else x > limit, substitute)
    kept = _shrunk(x, limit, least, rule) if rule in _SHRINKING and least >= 0 else None
    return _replaced(kept, np.abs(x) < limit, substitute) if substitute and kept is not None else kept


def _replaced(x: np.ndarray, marked: np.ndarray, substitute: float) -> np.ndarray:
    """A copy of `x`, with the `substitute` where it is `marked`."""
    if x.size > SMALL:
        return np.where(marked, substitute, x)
    result = x.copy()
    np.putmask(result, marked, substitute)  # It starts sooner.
    return result


def _clipped(x: np.ndarray, low: Any, high: Any) -> np.ndarray:
    """``x.clip(low, high)``, which is the quickest way for numbers but not for arrays. `high` may be None."""
    if type(low) is float:
        return x.clip(low, inf if high is None else high)
    raised = np.maximum(x, low)
    return raised if high is None else np.minimum(raised, high, out=raised)


def _shrunk(x: np.ndarray, limit: Any, least: float, rule: str) -> np.ndarray | None:
    """The soft rule or the garrote; None if a threshold would make 0 / 0 or inf / inf. `least` is the lowest."""
    is_complex = x.dtype.kind == "c"
    if rule == "soft" and not is_complex:
        removed = _clipped(x, -limit, limit)
        return np.subtract(x, removed, out=removed)
    greatest = least if type(limit) is float else limit.item(limit.argmax())
    if greatest == 0:
        return x.copy()
    if least < _LEAST or greatest == inf:
        return None
    share = _clipped(np.abs(x), limit, None)
    np.divide(limit, share, out=share)  # of the magnitude, that the soft rule removes
    if is_complex:
        return x * (1 - (share if rule == "soft" else share * share))
    removed = np.multiply(_clipped(x, -limit, limit), share, out=share)
    return np.subtract(x, removed, out=removed)
