"""Open IN as the options describe it."""

from argparse import Namespace

import numpy as np

from gpuwave._files import reader
from gpuwave._files.raw import RawLayout
from gpuwave._files.volume import Volume


def open_input(options: Namespace) -> Volume:
    """The scan that IN, ``--series`` and ``--dataset`` choose, with any ``--axes``."""
    return reader.open_volume(options.input, options.series, options.dataset, options.axes, raw_layout(options))


def raw_layout(options: Namespace) -> RawLayout | None:
    """The checked layout that the ``--raw`` options state; None if none is given."""
    if (options.raw_shape, options.raw_dtype, options.raw_byte_order, options.raw_offset) == (None,) * 4:
        return None
    if options.raw_shape is None or options.raw_dtype is None:
        raise ValueError("raw binary needs both --raw-shape and --raw-dtype")
    try:
        dtype = np.dtype(options.raw_dtype)
    except (TypeError, SyntaxError):
        dtype = np.dtype(object)
    if dtype.kind not in "iufc":
        raise ValueError(f"--raw-dtype must be a type of numbers, such as uint16 or float32, not {options.raw_dtype!r}")
    if (options.raw_offset or 0) < 0:
        raise ValueError(f"--raw-offset must be a number of bytes, not {options.raw_offset}")
    byte_order = options.raw_byte_order or ("big" if dtype.byteorder == ">" else "little")
    return RawLayout(options.raw_shape, dtype.newbyteorder(byte_order), options.raw_offset)
