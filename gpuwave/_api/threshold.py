"""The shrinkage rules as a public function."""

from typing import Any

import numpy as np

from gpuwave._api.arguments import as_rule
from gpuwave._engines import Engine, as_array, engine_for
from gpuwave._engines.dtypes import is_complex
from gpuwave._transforms.operands import as_floats
from gpuwave._types import Array


def threshold(data: Array, value: Any, rule: str = "soft") -> Array:
    """Shrink coefficients towards zero. Complex ones keep their phase.

    Parameters
    ----------
    data : array
        The coefficients.
    value : float or array
        One threshold, or an array of them that broadcasts to `data`. For the firm rule, a pair (lower, upper)
        of these; a single one stands for ``(value, 2 * value)``.
    rule : {"soft", "hard", "garrote", "firm"}
        With y a coefficient and t its threshold, all give 0 below t. Above it, soft gives ``|y| - t``, hard
        keeps y, and garrote gives ``|y| - t**2 / |y|``. Firm rises linearly from 0 to meet y at the upper one.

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
    rule, given = as_rule(rule), as_array(data)
    engine = engine_for(given)
    with engine.working():
        if 0 in given.shape:
            return engine.xp.asarray(given, copy=True)
        _, (x,) = as_floats(given[None, ...])
        return _shrunk(engine, x, value, rule)[0, ...]


def _shrunk(engine: Engine, x: Array, value: Any, rule: str) -> Array:
    xp = engine.xp
    size = xp.abs(x) if is_complex(engine, x.dtype) else x
    pair = rule == "firm" and isinstance(value, tuple | list) and len(value) == 2
    limits = [_as_limit(engine, limit, size) for limit in (value if pair else [value])]
    if pair and not bool(xp.all(limits[0] <= limits[1])):
        raise ValueError(f"value must be (lower, upper) with lower <= upper, not {value!r}")
    removed = engine.removed(size, rule, limits[0], 2 * limits[0] if rule == "firm" and not pair else limits[-1])
    if size is x:
        return engine.pointwise(xp.subtract, x, removed)
    return x * ((size - removed) / xp.where(size > 0, size, xp.ones_like(size)))


def _as_limit(engine: Engine, value: Any, like: Array) -> Array:
    given = as_array(value, "value")
    if is_complex(engine_for(given), given.dtype) or not bool(engine_for(given).xp.all(given >= 0)):
        raise ValueError(f"value must hold real thresholds of zero or more, not {value!r}")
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
