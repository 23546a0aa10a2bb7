"""The instructions of a trace: what `tracer` writes, and `kernels/trace_interpreter.py` reads.

A step is one elementwise operation or matrix product, on operands of (slabs, rows, columns). An operand is a place in
one of four memories, and a stride for each axis; a stride of 0 broadcasts.
"""

import numpy as np

# The operations. They are done a vector at a time, where the strides allow. SELECT is ``a if b else 0``, for b 0 or 1.
COPY, ADD, SUBTRACT, MULTIPLY, MAXIMUM, DIVIDE, GREATER, SELECT, LOG, EXP, SQRT, MATMUL = range(12)
SCRATCH, CONSTANTS, INPUTS, OUTPUTS = range(4)  # the memories
_OPERAND = np.dtype([(name, np.int64) for name in ("memory", "start", "slab_stride", "row_stride", "column_stride")])
# A matrix product sums over `depth`, which runs along the columns of `left` and the rows of `right`.
STEP = np.dtype(
    [(name, np.int64) for name in ("operation", "slabs", "rows", "columns", "depth")]
    + [(name, _OPERAND) for name in ("out", "left", "right")]
)
