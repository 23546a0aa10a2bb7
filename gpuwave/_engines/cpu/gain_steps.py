"""The instructions of a gain program: what `gain_program` writes, and `kernels/gain_interpreter.py` reads.

Every step reads and writes whole rows of some channels, which live in ring buffers.
"""

import numpy as np

# LOAD reads a row of the data, with those of the planes nearby, and STORE writes one of the result. FILTER is any small
# linear filter: a DCT along one axis, or the depthwise convolution. INPUT_LAYER and OUTPUT_LAYER are the network's
# projections, the second with the gains. POINTWISE is the pointwise convolution, added to the layer's input.
LOAD, FILTER, INPUT_LAYER, POINTWISE, OUTPUT_LAYER, STORE = range(6)

OUTPUTS_PER_BLOCK = 5  # of a matrix product, computed together; their sums fill most of the vector registers

# The filters that are compiled, as (outputs, inputs, form). A "split" or a "merge" has taps that are even and odd in
# turn, which saves half the products. An "add" adds its results to the target's, and a "relu" clips them at zero.
FILTER_SHAPES = (
    *((1, inputs, "") for inputs in (3, 7, 9, 49)),
    *((outputs, inputs, "") for outputs, inputs in ((3, 3), (3, 7), (7, 3))),
    *(shape for n in (3, 7) for shape in ((n, n, "split"), (1, n * n, "merge"))),
    *((outputs, inputs, "add") for outputs, inputs in ((1, 1), (7, 3))),
    *((1, inputs, "relu") for inputs in (3, 9)),
)

# Row r of a ring's channel c is line ``start + channels * (r % slots) + c``. `inverse` is ``2**32 // slots``.
RING = np.dtype([(name, np.int64) for name in ("start", "slots", "inverse", "channels")])
# `gain_program._Step` explains these. `shape` indexes FILTER_SHAPES, and `weights` is where the step's weights start.
OPERANDS = "target", "source", "second"
NUMBERS = "kind", "ahead", "part", "groups", "inputs", "outputs", "rows", "columns", "dilation", "margin", "group_taps"
STEP = np.dtype([(name, RING) for name in OPERANDS] + [(name, np.int64) for name in (*NUMBERS, "shape", "weights")])

# What the interpreter knows of the data, and of its own scratch memory.
GEOMETRY = np.dtype(
    [
        *((name, np.int64) for name in ("items", "planes", "height", "length")),  # the data's shape
        ("plane_radius", np.int64),  # planes that the filters cover to each side; the output has so many more
        ("wraps", np.int64),
        ("strip", np.int64),  # columns that a strip writes
        ("halo", np.int64),  # and that it reads besides, to each side
        ("margin", np.int64),  # floats before and after each line, for its borders
        ("pitch", np.int64),  # floats from one line to the next
        ("bands", np.int64),  # those that get a gain
        ("channels", np.int64),  # the same, and the low-pass ones
        ("imaginary", np.int64),  # floats from a band's real part to its imaginary one; 0 for real data
        ("is_even", np.int64),  # whether the relative precision is 1 everywhere
    ]
)
TEMPORARY = 4096  # floats: room for two vectors for each band, or for one filter's taps
