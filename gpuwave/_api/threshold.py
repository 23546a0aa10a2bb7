"""The shrinkage rules as a public function."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gpuwave._api.quick_threshold import ONE_SIDED, quick_threshold
from gpuwave._engines import Engine, as_array, engine_for
from gpuwave._engines.bridge import bridged
from gpuwave._engines.dtypes import is_complex
from gpuwave._engines.rules import as_rule
from gpuwave._engines.select import lives_on_host
from gpuwave._engines.small import engine_by_size
from gpuwave._transforms.handover import as_numpy
from gpuwave._transforms.operands import as_floats
from gpuwave._types import Array


def threshold(data: Array, value: Any, rule: str = "soft", substitute: Any = 0, *, mode: str | None = None) -> Array:
    """Shrink coefficients towards zero. Complex ones keep their phase.

    Parameters
    ----------
    data : array
        The coefficients.
    value : float or array
        One threshold, or an array of them that broadcasts to `data`. For the firm rule, a pair (lower, upper)
        of these; a single one stands for ``(value, 2 * value)``.
    rule : {"soft", "hard", "garrote", "firm", "greater", "less"}
        With y a coefficient and t its threshold, all give 0 below t. Above it, soft gives ``|y| - t``, hard
        keeps y, and garrote gives ``|y| - t**2 / |y|``. Firm rises linearly from 0 to meet y at the upper one.
        "greater" and "less" keep the real values that are at least, or at most, t.
    substitute : number
        What to give in place of 0, for the coefficients that are not kept.
    mode : str, optional
        PyWavelets' name for `rule`.

    Returns
    -------
    array
        Of floats, in the shape of `data`.

    Examples
    --------
    >>> gw.threshold([-3.0, 0.5, 2.0], 1.0, "soft")
    array([-2.,  0.,  1.])
    >>> gw.threshold([-3.0, 0.5, 2.0], [4.0, 0.1, 1.0], "hard")
    array([0. , 0.5, 2. ])
    """
    if mode is not None and rule not in ("soft", mode):
        raise ValueError(f"mode {mode!r} and rule {rule!r} are two names for one thing; pass one of them")
    rule = rule if mode is None else mode
    data = as_numpy(data)
    result = quick_threshold(data, value, rule, substitute)
    return _threshold(data, value, rule, substitute) if result is None else result


@bridged
def _threshold(data: Array, value: Any, rule: str, substitute: Any) -> Array:
    """`threshold`, for arrays of any library and for any arguments."""
    given = _as_one_array(data)
    rule = rule if rule in ONE_SIDED else as_rule("garrote" if rule == "garotte" else rule)
    engine = engine_by_size(given)
    with engine.device_context():
        if 0 in given.shape:
            return engine.xp.asarray(given, copy=True)
        _, (x,) = as_floats(given[None, ...])
        apply_rule = _one_sided if rule in ONE_SIDED else _shrunk
        return apply_rule(engine, x, value, rule, substitute)[0, ...]


def threshold_firm(data: Array, value_low: Any, value_high: Any) -> Array:
    """PyWavelets' spelling of ``threshold(data, (value_low, value_high), "firm")``.

    Parameters
    ----------
    data : array
        The coefficients.
    value_low, value_high : float or array
        Magnitudes below the first become 0, and those above the second are kept.

    Returns
    -------
    array
        Of floats, in the shape of `data`.

    Examples
    --------
    >>> gw.threshold_firm([0.5, 1.5, 3.0], 1, 2)
    array([0., 1., 3.])
    """
    return threshold(data, (value_low, value_high), "firm")


def _as_one_array(data: Any) -> Array:
    """`data` as an array, with a way out if it is a transform's whole list of coefficients."""
    if isinstance(data, list | tuple) and data and all(_is_level(entry) for entry in data):
        try:
            return as_array(data)  # Bands of one shape stack.
        except (TypeError, ValueError):
            raise ValueError(
                "data is a list of coefficients, and threshold takes one band at a time; for the whole list, use "
                "gw.shrink(coeffs, gw.methods.Fixed(value), wavelet=...)"
            ) from None
    return as_array(data)


def _is_level(entry: Any) -> bool:
    """Whether `entry` could be one level of a transform's list: a band, or a tuple or dict of bands."""
    bands = entry.values() if isinstance(entry, Mapping) else entry if isinstance(entry, tuple) else [entry]
    return all(getattr(band, "ndim", 0) > 0 for band in bands)


def _one_sided(engine: Engine, x: Array, value: Any, rule: str, substitute: Any) -> Array:
    """The rules "greater" and "less", on `x` with one leading axis added."""
    if is_complex(engine, x.dtype):
        raise ValueError(f"rule {rule!r} compares real values; these are complex")
    limit = _as_threshold(engine, as_array(value, "value"), x)
    return engine.xp.where(x < limit if rule == "greater" else x > limit, engine.asarray(substitute, x.dtype), x)


def _shrunk(engine: Engine, x: Array, value: Any, rule: str, substitute: Any) -> Array:
    """The four shrinkage rules, on `x` with one leading axis added. Complex values are shrunk in magnitude."""
    xp = engine.xp
    magnitude = xp.abs(x) if is_complex(engine, x.dtype) else x
    is_pair = rule == "firm" and isinstance(value, tuple | list) and len(value) == 2
    given = [as_array(limit, "value") for limit in (value if is_pair else [value])]
    if any(is_complex(engine_for(limit), limit.dtype) or not _holds(limit >= 0) for limit in given):
        raise ValueError(f"value must hold real thresholds of zero or more, not {value!r}")
    limits = [_as_threshold(engine, limit, magnitude) for limit in given]
    low, high = (given[0], given[-1]) if all(map(lives_on_host, given)) else (limits[0], limits[-1])
    if is_pair and not _holds(low <= high):
        raise ValueError(f"value must be (lower, upper) with lower <= upper, not {value!r}")
    upper = 2 * limits[0] if rule == "firm" and not is_pair else limits[-1]
    removed = engine.removed_by_rule(magnitude, rule, limits[0], upper)
    if magnitude is x:
        kept = engine.pointwise(xp.subtract, x, removed)
    else:
        kept = x * ((magnitude - removed) / xp.where(magnitude > 0, magnitude, xp.ones_like(magnitude)))
    return kept if substitute == 0 else xp.where(xp.abs(x) < limits[0], engine.asarray(substitute, x.dtype), kept)


def _holds(condition: Array) -> bool:
    """Whether a condition is true everywhere. What cannot be read, under jit or vmap, is taken on trust."""
    engine = engine_for(condition)
    return engine.hides_values or bool(engine.xp.all(condition))


def _as_threshold(engine: Engine, given: Array, like: Array) -> Array:
    """A `given` threshold, checked to broadcast to `like`, and in its type, rank and device."""
    try:
        fits = np.broadcast_shapes(given.shape, like.shape[1:]) == tuple(like.shape[1:])
    except ValueError:
        fits = False
    if not fits:
        raise ValueError(
            f"value has shape {tuple(given.shape)}, which does not fit data of shape {tuple(like.shape[1:])}; "
            "pass one threshold, or one per coefficient"
        )
    limit = engine.asarray(given, like.dtype) if isinstance(given, np.ndarray) else engine.xp.astype(given, like.dtype)
    return engine.xp.reshape(limit, (1,) * (like.ndim - given.ndim) + tuple(given.shape))
