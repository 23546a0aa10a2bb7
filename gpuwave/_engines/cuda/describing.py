"""Run `describe_blocks` on the kernel of describing.cu."""

from functools import lru_cache
from typing import Any

import numpy as np

from gpuwave._engines.blocks import BY_KNOT, DEPTH, KNOTS, MOMENTS, SILENCE, BlockPlan, Description
from gpuwave._engines.cuda.launching import Launcher
from gpuwave._engines.cuda.variants import by_value
from gpuwave._engines.stencil import cosines
from gpuwave._types import Array


@lru_cache(maxsize=16)
def _tables(plan: BlockPlan, dtype: np.dtype) -> tuple[dict[str, Any], np.ndarray, np.ndarray]:
    """The kernel's constants, its `Tables`, and the table that it loads."""
    (layers, rows, columns), first_cell = map(len, plan.cosines), plan.cell_means[0] > 0
    high, wide = (int(first_cell.reshape(rows, columns).any(axis=axis).sum()) for axis in (1, 0))
    members = np.full(((plan.bins > 0).sum(axis=1).max(), len(plan.bins)), -1)
    for column, means in zip(members.T, plan.bins, strict=True):
        column[: np.count_nonzero(means)] = np.flatnonzero(means)
    constants = {"LAYERS": layers, "ROWS": rows, "COLUMNS": columns, "CELL_ROWS": high, "CELL_COLUMNS": wide}
    constants |= {"BINS": len(plan.bins), "LARGEST": len(members), "RINGS": len(plan.rings)}
    constants |= {"MOMENTS": MOMENTS, "KNOTS": len(KNOTS)}
    bands = plan.cell_bands[:: len(plan.cell_means), first_cell]
    small = plan.cosines[0], cosines(high), cosines(wide), bands, np.array([-1, *KNOTS, 2])
    return (
        constants | {"SILENCE": SILENCE, "DEPTH": DEPTH},
        by_value(*(table.astype(dtype) for table in small)),
        np.concatenate([plan.cosines[2].T, plan.rings, members], axis=None, dtype=dtype),
    )


def describe_blocks(
    engine: Launcher, x: Array, guide: Array, valid: Array | None, ranges: np.ndarray, plan: BlockPlan
) -> Description:
    (items, count, layers), dtype = x.shape[:3], x.dtype
    constants, small, table = _tables(plan, dtype)
    out = engine.empty((items, count, len(plan.bins) + len(plan.rings) + MOMENTS + BY_KNOT), dtype)
    brightness = engine.empty((items, count, layers * len(plan.cell_means)), dtype)
    arrays = {"cosines": engine.kept((plan, dtype), table.copy)}
    arrays |= {"x": engine.packed(x), "guide": engine.packed(guide), "valid": engine.packed(valid)}
    arrays |= {"ranges": engine.asarray(ranges, dtype), "out": out, "brightness": brightness}
    engine.launch("describe", dtype, items * count, constants, tables=small, blocks=count, **arrays)
    return Description(out, brightness)
