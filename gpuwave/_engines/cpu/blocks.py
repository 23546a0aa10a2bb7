"""`describe_blocks` on the CPU: put its plan into the form that `kernels/blocks.py` runs."""

from functools import lru_cache, reduce
from math import prod

import numpy as np

from gpuwave._engines.cpu.buffers import thread_scratch
from gpuwave._engines.cpu.compiled import Kernel
from gpuwave._engines.cpu.target import VECTOR_BYTES
from gpuwave._engines.cpu.threads import SAMPLES_PER_THREAD, share, threads_for
from gpuwave._engines.portable.noise import BY_KNOT, KNOTS, MOMENTS, BlockPlan, BlockStatistics
from gpuwave._types import Shape

_DESCRIBE = Kernel("blocks", "describe")
VALUES, SQUARES, MAGNITUDES = range(3)  # what a matrix is applied to


def describe_blocks(
    x: np.ndarray,
    shape: Shape,
    brightness: np.ndarray,
    valid: np.ndarray,
    ranges: np.ndarray,
    plan: BlockPlan,
    workers: int | None,
) -> BlockStatistics:
    """`Engine.describe_blocks` for flat floats that stand for arrays of `shape`. `valid` is empty if all are."""
    items, count, layers = shape[:3]
    size = prod(shape[2:])
    lanes = VECTOR_BYTES // x.itemsize
    cells = layers * len(plan.cell_means)
    before_knots = len(plan.bins) + len(plan.rings) + MOMENTS
    statistics = np.empty((items, count, before_knots + BY_KNOT), x.dtype)
    cell_brightness = np.empty((items, count, cells), x.dtype)
    products = _sparse_products(plan, x.dtype)
    sizes = count, size, cells, len(plan.bins), before_knots

    def work(first: int, last: int) -> None:
        scratch, _ = thread_scratch(
            ((3 * size + 4 * cells + before_knots + BY_KNOT + 2) * lanes,), x.dtype, zeroed=True
        )
        arrays = x, brightness, valid, statistics.ravel(), cell_brightness.ravel(), scratch
        _DESCRIBE(first, last, arrays, products, ranges, KNOTS, sizes)

    share(work, -(-items * count // lanes), threads_for(x.size // SAMPLES_PER_THREAD, workers))
    return BlockStatistics(statistics, cell_brightness)


@lru_cache(maxsize=16)
def _sparse_products(plan: BlockPlan, dtype: np.dtype) -> tuple[np.ndarray, ...]:
    """The plan as products of sparse matrices with the list of vectors.

    Returns the steps, each (source, target, first row, rows, what it is applied to); and then the rows of all the
    matrices in compressed sparse row form: where each starts, and their columns and values.
    """
    sides = [len(matrix) for matrix in plan.dcts]
    size = prod(sides)
    each_layer = np.eye(sides[0])
    steps = []
    matrices: list[np.ndarray] = []

    def add_step(source: int, target: int, matrix: np.ndarray, applied_to: int = VALUES) -> int:
        """Returns where its results end."""
        steps.append((source, target, sum(map(len, matrices)), len(matrix), applied_to))
        matrices.append(matrix)
        return target + len(matrix)

    def add_transform(along_axes: tuple[np.ndarray, ...]) -> int:
        """Transform the samples axis by axis, by turns into the second and the third buffer. Returns which is last."""
        source = 0
        for axis, matrix in enumerate(along_axes, 3 - len(along_axes)):
            if len(matrix) > 1:
                target = 2 * size if source == size else size
                factors = [matrix if other == axis else np.eye(side) for other, side in enumerate(sides)]
                add_step(source, target, reduce(np.kron, factors))
                source = target
        return source

    cell_means = np.kron(each_layer, plan.cell_means)
    end = add_step(size, 3 * size, cell_means)  # the brightness
    end = add_step(2 * size, end, cell_means)  # the valid fraction
    coefficients = add_transform(plan.cell_dcts)
    for band in np.split(plan.cell_bands, 2):
        end = add_step(coefficients, end, np.kron(each_layer, band), SQUARES)
    coefficients = add_transform(plan.dcts)
    end = add_step(coefficients, end, plan.bins, SQUARES)
    add_step(coefficients, end, plan.rings, MAGNITUDES)

    rows = [row for matrix in matrices for row in matrix]
    columns = [np.flatnonzero(row) for row in rows]
    values = np.concatenate([row[chosen] for row, chosen in zip(rows, columns, strict=True)]).astype(dtype)
    return np.array(steps), np.cumsum([0, *map(len, columns)]), np.concatenate(columns), values
