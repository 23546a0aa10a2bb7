"""Run `describe_blocks` on the kernel of blocks.cu."""

from functools import lru_cache
from typing import Any

import numpy as np

from gpuwave._engines.cuda.launcher import Launcher
from gpuwave._engines.cuda.variants import by_value
from gpuwave._engines.portable.noise import (
    BY_KNOT,
    KNOTS,
    MOMENTS,
    POWER_FLOOR,
    RELATIVE_FLOOR,
    BlockPlan,
    BlockStatistics,
)
from gpuwave._engines.stencil import dct_matrix
from gpuwave._types import Array


def describe_blocks(
    engine: Launcher, x: Array, brightness: Array, valid: Array | None, ranges: np.ndarray, plan: BlockPlan
) -> BlockStatistics:
    """`Engine.describe_blocks` in one launch, with a block of threads for each block of samples."""
    items, count, layers = x.shape[:3]
    dtype = x.dtype
    constants, small_tables, large_tables = _tables(plan, dtype)
    out = engine.empty((items, count, len(plan.bins) + len(plan.rings) + MOMENTS + BY_KNOT), dtype)
    cell_brightness = engine.empty((items, count, layers * len(plan.cell_means)), dtype)
    arrays = {
        "row_dct": engine.cached_table((plan, dtype), large_tables.copy),
        "x": engine.packed(x),
        "brightness": engine.packed(brightness),
        "valid": engine.packed(valid),
        "ranges": engine.asarray(ranges, dtype),
        "out": out,
        "cell_brightness": cell_brightness,
    }
    engine.launch("describe_blocks", dtype, items * count, constants, tables=small_tables, blocks=count, **arrays)
    return BlockStatistics(out, cell_brightness)


@lru_cache(maxsize=16)
def _tables(plan: BlockPlan, dtype: np.dtype) -> tuple[dict[str, Any], np.ndarray, np.ndarray]:
    """The plan as the kernel takes it: its constants, its `Tables`, and the flat array that starts with `row_dct`."""
    layers, rows, columns = map(len, plan.dcts)
    first_cell = plan.cell_means[0] > 0
    cell_rows = int(first_cell.reshape(rows, columns).any(axis=1).sum())
    cell_columns = int(first_cell.reshape(rows, columns).any(axis=0).sum())
    members = np.full(((plan.bins > 0).sum(axis=1).max(), len(plan.bins)), -1)
    for column, means in zip(members.T, plan.bins, strict=True):
        column[: np.count_nonzero(means)] = np.flatnonzero(means)
    constants = {
        "LAYERS": layers,
        "ROWS": rows,
        "COLUMNS": columns,
        "CELL_ROWS": cell_rows,
        "CELL_COLUMNS": cell_columns,
        "BINS": len(plan.bins),
        "LARGEST": len(members),
        "RINGS": len(plan.rings),
        "MOMENTS": MOMENTS,
        "KNOTS": len(KNOTS),
        "POWER_FLOOR": POWER_FLOOR,
        "RELATIVE_FLOOR": RELATIVE_FLOOR,
    }
    fine_and_coarse = plan.cell_bands[:: len(plan.cell_means), first_cell]
    small = plan.dcts[0], dct_matrix(cell_rows), dct_matrix(cell_columns), fine_and_coarse, np.array([-1, *KNOTS, 2])
    large = np.concatenate([plan.dcts[2].T, plan.rings, members], axis=None, dtype=dtype)
    return constants, by_value(*(table.astype(dtype) for table in small)), large
