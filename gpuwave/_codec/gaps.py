"""The samples outside the valid region, kept exactly."""

import zlib
from math import prod

import numpy as np

from gpuwave._codec.stream import Damaged, Reader, Writer
from gpuwave._types import Shape


def write(out: Writer, values: np.ndarray, valid: np.ndarray | None) -> None:
    """Append where the invalid samples lie, as changes from plane to plane, and their exact values."""
    out.counts(valid is not None)
    if valid is not None:
        planes = ~valid.reshape(-1, prod(valid.shape[-2:]))
        changes = np.concatenate([planes[:1], planes[1:] ^ planes[:-1]])
        _write_runs(out, changes.ravel().view(np.uint8))
        _write_runs(out, values[~valid].view(f"u{values.itemsize}"))


def restore(data: Reader, x: np.ndarray) -> None:
    """Put the invalid samples that `write` stored back into `x`."""
    if data.count(1):
        gaps = _gaps(data, x.shape)
        x[gaps] = _read_runs(data, int(np.count_nonzero(gaps)), x.itemsize).view(x.dtype)


def _gaps(data: Reader, shape: Shape) -> np.ndarray:
    """Read the mask of the invalid samples."""
    planes = _read_runs(data, prod(shape), 1).reshape(-1, prod(shape[-2:])) != 0
    return np.logical_xor.accumulate(planes).reshape(shape)


def _write_runs(out: Writer, values: np.ndarray) -> None:
    """Append unsigned integers as runs of equal values, deflated."""
    starts = np.flatnonzero(np.concatenate([[True], values[1:] != values[:-1]]))
    arrays = np.diff(starts, append=len(values)).astype("<u8"), values[starts].astype(f"<u{values.itemsize}")
    out.counts(len(starts))
    # Bytes of equal rank go together, which deflates far better.
    out.block(zlib.compress(b"".join(a.view(np.uint8).reshape(len(a), -1).T.tobytes() for a in arrays), 9))


def _read_runs(data: Reader, total: int, width: int) -> np.ndarray:
    """Read `total` unsigned integers of `width` bytes that `_write_runs` wrote."""
    count = data.count(total, least=1)
    inflater = zlib.decompressobj()
    try:
        raw = inflater.decompress(data.block(), count * (8 + width) + 1)
    except zlib.error as error:
        raise Damaged("the padding cannot be inflated") from error
    if len(raw) != count * (8 + width) or not inflater.eof:
        raise Damaged("the padding has the wrong size")
    planes = np.frombuffer(raw, np.uint8).reshape(-1, count)
    lengths = planes[:8].T.copy().view("<u8").ravel()
    values = planes[8:].T.copy().view(f"<u{width}").ravel()
    if lengths.max() > total or sum(lengths.tolist()) != total:
        raise Damaged("the padding has the wrong size")
    return np.repeat(values.astype(f"u{width}"), lengths.astype(np.int64))
