"""How a kernel's arguments reach its machine code: as a row of 64-bit words, one for each array or number."""

from typing import Any

import numpy as np

ENTRY = "gpuwave_kernel"  # the function in an object file that takes those words
# An array's word is its address. So many bytes further on, NumPy's C interface has four words of its own: where its
# data lie, its rank, where its shape lies, and where its strides do.
ARRAY_FIELDS = object.__basicsize__

# For each argument: `int`, `bool`, an array's (dtype, ndim, whether it is C-contiguous), or a tuple's own signature.
Signature = tuple[Any, ...]
_NUMBERS = {int: int, np.int64: int, np.int32: int, bool: bool, np.bool: bool}


def packed(arguments: tuple, words: list[int]) -> Signature:
    """Add the `arguments` to a list of `words`, and return their signature. They must outlive the kernel's call."""
    signature: list[Any] = []
    for argument in arguments:
        if isinstance(argument, np.ndarray):
            words.append(id(argument))
            signature.append((argument.dtype, argument.ndim, argument.flags.c_contiguous))
        elif isinstance(argument, tuple):
            signature.append(packed(argument, words))
        else:
            words.append(int(argument))
            signature.append(_NUMBERS[type(argument)])
    return tuple(signature)
