"""The instructions of a gain program: what `gain_program` writes, and `kernels/gain_interpreter.py` reads.

Every step reads and writes whole rows of some channels, which live in ring buffers.
"""

import numpy as np

from gpuwave._engines.stencil import dct_matrix

# LOAD reads a row of the data, with those of the planes nearby, and STORE writes one of the result. FILTER is a small
# linear filter along one axis. The others are the network's layers. INPUT_LAYER and OUTPUT_LAYER take one level, and
# split it along the row; the second also applies the gains, and merges along the row.
LOAD, FILTER, INPUT_LAYER, HIDDEN_LAYER, OUTPUT_LAYER, STORE = range(6)

DCT_SIZES = 3, 5, 7  # that are compiled
# The filters that are compiled, as (outputs, inputs, form). A "split" has taps that are even and odd in turn, which
# saves half the products. An "add" adds its results to the target's.
FILTER_SHAPES = (
    *(shape for n in DCT_SIZES for shape in ((n, n, "split"), (1, n, ""), (1, n * n, ""))),
    *((outputs, inputs, "") for outputs, inputs in ((3, 3), (3, 7), (7, 3))),
    *((outputs, inputs, "add") for outputs, inputs in ((1, 1), (7, 3))),
)

# Row r of a ring's channel c is line ``start + channels * (r % slots) + c``. `inverse` is ``2**32 // slots``.
RING = np.dtype([(name, np.int64) for name in ("start", "slots", "inverse", "channels")])
# `gain_program._Step` explains these. `shape` indexes FILTER_SHAPES, and `weights` is where the step's weights start.
OPERANDS = "target", "source", "other_part", "hidden", "shares"
NUMBERS = "kind", "ahead", "part", "groups", "inputs", "outputs", "rows", "columns", "dilation", "margin", "band"
STEP = np.dtype([(name, RING) for name in OPERANDS] + [(name, np.int64) for name in (*NUMBERS, "shape", "weights")])

# What the interpreter knows of the data, and of its own scratch memory.
GEOMETRY = np.dtype(
    [
        *((name, np.int64) for name in ("parts", "items", "planes", "height", "length")),  # the data's shape
        ("plane_radius", np.int64),  # planes that the filters cover to each side; the output has so many more
        ("wraps", np.int64),
        ("strip", np.int64),  # columns that a strip writes
        ("halo", np.int64),  # and that it reads besides, to each side
        ("margin", np.int64),  # floats before and after each line, for its borders
        ("pitch", np.int64),  # floats from one line to the next
        ("bands", np.int64),  # of all levels, the low-pass ones included
        ("is_even", np.int64),  # whether the relative precision is 1 everywhere
    ]
)
TEMPORARY = 64  # floats: room for one filter's taps, in whole cache lines


def octave_in_bits(dtype: np.dtype) -> float:
    """How far the bits of a float, read as an integer, move when it doubles.

    The kernels leave log SNRs and logits in these units, which saves three products for each coefficient.
    """
    return 2.0 ** np.finfo(dtype).nmant


def first_taps(size: int) -> np.ndarray:
    """The first tap of each filter in the DCT of that `size`.

    The kernels leave the bands along a row in these units, which saves two more products for each coefficient.
    """
    return dct_matrix(size)[:, 0]
