"""Read windows of the data, wherever they live: in memory, on a device, or in a store that loads on demand."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from gpuwave._checks import check_shape
from gpuwave._engines import Engine, as_array, engine_for
from gpuwave._engines.dtypes import is_complex, is_exact, real_type
from gpuwave._engines.select import is_lazy, is_masked, is_stored, lives_on_host
from gpuwave._pieces.layout import Layout, lengths
from gpuwave._types import Array, Window

_MOST_READ = 1 << 20  # the most samples read at once, when only some of them are wanted

Selector = slice | np.ndarray


@dataclass(frozen=True)
class Storage:
    """What a source's samples are made of."""

    width: int  # the bytes of one float that they are computed in
    parts: int  # floats to a sample: 2 if complex
    arrays: int  # 2 if a reference travels with the data
    has_gaps: bool  # whether any can be missing or masked out


@dataclass(frozen=True, eq=False)
class Source:
    """The data, and the arrays of their shape that travel with them."""

    data: Array
    mask: Array | None = None
    reference: Array | None = None
    sigma: Array | None = None  # the noise's standard deviation at each sample

    @property
    def storage(self) -> Storage:
        """What the samples are made of."""
        home = engine_for(self.data)
        dtype = self.data.dtype
        return Storage(
            width=4 if real_type(home, dtype, short_integers_single=True) == home.xp.float32 else 8,
            parts=1 + is_complex(home, dtype),
            arrays=1 if self.reference is None else 2,
            has_gaps=self.may_be_masked or not is_exact(home, dtype),
        )

    @property
    def may_be_masked(self) -> bool:
        """Whether some samples may be left out by the mask, or by a sigma that is 0 or missing."""
        return self.mask is not None or self.sigma is not None

    def mapped(self, function: Callable[[Array], Array]) -> "Source":
        """With `function` applied to each of its arrays."""
        return Source(*[None if x is None else function(x) for x in vars(self).values()])

    def read(self, engine: Engine, layout: Layout, items: Window, within: Sequence[Selector]) -> "Source":
        """What `items` and `within` select along the item axes and the transformed ones, as `folded` gives it."""
        index = layout.index(items, within)
        return self.mapped(lambda x: layout.fold(engine.xp, engine.adopt(gather(x, index))))

    def peek(self, layout: Layout, items: Window, within: Sequence[Selector]) -> np.ndarray | None:
        """A few samples as `read` selects them, as real floats on the host, with NaN for missing and masked ones.

        Complex data give their magnitudes. It waits for the data's device, and gives None if that hides its values.
        """
        if engine_for(self.data).hides_values:
            return None
        index = layout.index(items, within)
        values = _fetched(self.data, index)
        values = np.abs(values) if values.dtype.kind == "c" else values.astype(float)
        is_valid = np.isfinite(values)
        if self.mask is not None and not engine_for(self.mask).hides_values:
            is_valid &= _fetched(self.mask, index).astype(bool)
        return layout.fold(np, np.where(is_valid, values, np.nan))

    def folded(self, engine: Engine, layout: Layout) -> "Source":
        """The same arrays on the engine's device, as (items, ...)."""
        return self.mapped(lambda x: layout.fold(engine.xp, engine.adopt(x)))


def open_source(data: Any, mask: Any, reference: Any = None) -> Source:
    """The checked `Source` for a caller's data, mask and clean reference. A masked array's own mask joins the other."""
    array = open_array(data, "data")
    check_shape(array.shape)
    valid = None if mask is None else matched_to(open_array(mask, "mask"), array, "mask")
    if is_masked(data) and is_lazy(data):
        from dask.array import ma

        array = ma.getdata(data)
        present = ~ma.getmaskarray(data)
        valid = present if valid is None else present & (valid if is_lazy(valid) else np.asarray(valid)).astype(bool)
    elif is_masked(data):
        present = ~np.ma.getmaskarray(data)
        valid = present if valid is None else present & np.asarray(valid, bool)
    return Source(
        array, valid, None if reference is None else matched_to(open_array(reference, "clean"), array, "clean")
    )


def open_array(data: Any, name: str) -> Array:
    """An argument as an array of numbers. One that loads on demand is only checked, not read."""
    if not is_stored(data):
        array = as_array(data, name)
        return data if isinstance(data, np.memmap) else array  # A map knows its file, which `out` must not be.
    as_array(np.empty(0, data.dtype), name)
    if any(length != length for length in data.shape):  # Dask gives NaN for a length that it does not know.
        raise ValueError(f"{name} has unknown lengths {data.shape}; call compute_chunk_sizes() on it first")
    return data


def matched_to(array: Array, data: Array, name: str) -> Array:
    """An array that travels with `data`, broadcast to their shape, and on the host if they are."""
    if lives_on_host(data) and not lives_on_host(array):
        array = engine_for(array).to_host(array)
    if tuple(array.shape) == tuple(data.shape):
        return array
    try:
        return engine_for(array).xp.broadcast_to(array, tuple(data.shape))
    except (ValueError, RuntimeError):
        raise ValueError(
            f"{name} has shape {tuple(array.shape)}, which does not fit the data's {tuple(data.shape)}; "
            "give it their shape"
        ) from None


def _fetched(x: Array, index: Sequence[Selector]) -> np.ndarray:
    """What `index` selects from an array that lives anywhere, on the host."""
    home = engine_for(x)
    with home.device_context():
        return home.to_host(gather(x, index))


def gather(x: Array, index: Sequence[Selector]) -> Array:
    """Select along every axis at once, by a slice or by an array of positions, and load the result."""
    if type(x) is np.ndarray and x.size <= _MOST_READ:  # It is at hand, so there is no reading to save.
        return _selected_in_memory(x, index)
    index = [_as_slice(selector) for selector in index]
    scattered = [axis for axis, selector in enumerate(index) if not isinstance(selector, slice)]
    if not lives_on_host(x):
        return select(x, index)
    if scattered and not is_lazy(x) and prod(lengths(_bounding_window(index))) > _MOST_READ:
        return _gather_in_parts(x, index, scattered[0])
    return np.asarray(select(x, index))


def _selected_in_memory(x: np.ndarray, index: Sequence[Selector]) -> np.ndarray:
    """`gather` for a NumPy array."""
    part = x[tuple([selector if isinstance(selector, slice) else slice(None) for selector in index])]
    for axis, selector in enumerate(index):
        if not isinstance(selector, slice):
            part = part.take(selector, axis)
    return part


def select(x: Array, index: Sequence[Selector]) -> Array:
    """`gather`, without loading the result: a Dask array stays lazy."""
    window = _bounding_window(index)
    part = x[window]
    within = [None if isinstance(s, slice) else s - span.start for s, span in zip(index, window, strict=True)]
    if not lives_on_host(x):
        return engine_for(x).gather(part, within)
    for axis, positions in enumerate(within):
        part = part if positions is None else np.take(part, positions, axis)
    return part


def _bounding_window(index: Sequence[Selector]) -> Window:
    """The smallest window that holds all that `index` selects."""
    return tuple(s if isinstance(s, slice) else slice(int(s.min()), int(s.max()) + 1) for s in index)


def _as_slice(selector: Selector) -> Selector:
    """A slice for consecutive positions, and any other selector as it is."""
    if isinstance(selector, slice) or (selector[1:] - selector[:-1] != 1).any():
        return selector
    return slice(int(selector[0]), int(selector[-1]) + 1)


def _gather_in_parts(x: Array, index: list[Selector], axis: int) -> np.ndarray:
    """`gather` for a wide selection. It is halved between two of its runs, until each part is small enough to read."""
    positions = np.asarray(index[axis])
    breaks = np.flatnonzero(np.diff(positions) != 1) + 1
    halves = np.split(positions, [breaks[len(breaks) // 2]])
    return np.concatenate([gather(x, [*index[:axis], half, *index[axis + 1 :]]) for half in halves], axis=axis)
