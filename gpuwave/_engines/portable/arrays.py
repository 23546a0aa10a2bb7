"""Arrays, devices and memory: the primitives that all the others stand on."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from typing import Any

import numpy as np

from gpuwave._types import Array, DType, Namespace, Shape, Window


class ArrayPrimitives:
    """Making, moving and indexing the arrays of one library on one device.

    A new back end must give its array-API namespace `xp` and its `device`, and nothing else if it follows the
    standard. It replaces `assign` if its arrays are immutable, `stop_gradient` if it records gradients, and `to_host`
    if it lacks DLPack. Anything else that it replaces is for speed.
    """

    name = "portable"
    # The most band-sized arrays that one primitive holds besides its inputs and results.
    temporaries = 12
    # Items are taken in groups of at most this many samples. Here there is no limit.
    group_size = 1 << 62
    # The errors that smaller tiles may cure.
    out_of_memory: tuple[type[Exception], ...] = ()
    # Whether automatic differentiation is recording the operations.
    records_gradients = False
    # Whether the arrays' values are out of reach, as under jit and vmap.
    hides_values = False
    # Whether `map_items` is one kernel. If not, the CPU engine does it faster.
    runs_traces = False
    # How many of the host's threads the caller has asked for, if any number.
    workers: int | None = None

    def __init__(self, xp: Namespace, device: Any) -> None:
        self.xp = xp
        self.device = device

    # The device

    @cached_property
    def widest_float(self) -> DType:
        """Double precision, where the library and the device have it; else single."""
        floats = self.xp.__array_namespace_info__().dtypes(kind="real floating", device=self.device)
        return floats.get("float64", self.xp.float32)

    @cached_property
    def index_type(self) -> DType:
        """The library's integer type for indices."""
        return self.xp.__array_namespace_info__().default_dtypes(device=self.device)["indexing"]

    @property
    def device_name(self) -> str:
        """The device, as the `device` argument would name it."""
        return str(self.device) if str(self.device).startswith("cuda") else "cpu"

    def device_context(self) -> AbstractContextManager[Any]:
        """The context to compute in, which makes the device current and holds on to its memory."""
        return nullcontext()

    def free_memory(self) -> int | None:
        """The bytes that the device has left, if that can be known."""
        return None

    def release_memory(self) -> None:
        """Give cached memory back to the device."""

    def without_pool(self) -> AbstractContextManager[Any]:
        """The context in which new arrays take their memory straight from the device, and give it back when dropped."""
        return nullcontext()

    def unpooled(self, x: Array) -> Array:
        """`x`, in such memory. Another library can then hold it without holding on to any that is cached."""
        return x

    # Between the host and the device

    def asarray(self, values: Any, dtype: DType = None) -> Array:
        """Bring values to the engine's device."""
        return self.xp.asarray(values, dtype=dtype, device=self.device)

    def constant(self, values: np.ndarray) -> Array:
        """`asarray` for a table that is used again and again, and never written to. An engine may keep it."""
        return self.asarray(values)

    def adopt(self, x: Array) -> Array:
        """Take in a caller's array, which is either on the device already or NumPy's."""
        if not isinstance(x, np.ndarray):
            return x
        return self.asarray(np.require(x, x.dtype.newbyteorder("="), ["C", "W"]))

    def to_host(self, x: Array) -> np.ndarray:
        """Fetch an array as NumPy's, which waits for the device."""
        if self.hides_values:
            raise TypeError(
                "this measures the data, whose values cannot be read under jit, vmap or a like transformation; "
                "pass sigma, a NoiseModel as noise, or a gw.methods.Fixed threshold"
            )
        return np.from_dlpack(self.stop_gradient(x)[...], device="cpu")  # The index makes an array of NumPy's scalars.

    def stop_gradient(self, x: Array) -> Array:
        """The same values, with no gradient."""
        return x

    # Building and indexing

    def full(self, shape: Shape, value: Any, like: Array) -> Array:
        """A constant array that parts of `like` can be assigned to."""
        return self.xp.full(shape, value, dtype=like.dtype, device=self.device)

    def assign(self, target: Array, index: Window, values: Array) -> Array:
        """``target[index] = values``, or an updated copy where arrays are immutable."""
        target[index] = values
        return target

    def take(self, x: Array, index: np.ndarray, axis: int) -> Array:
        """The entries at `index` along `axis`. The index is on the host."""
        return self.xp.take(x, self.asarray(index), axis=axis)

    def keep_and_take(self, x: Array, index: np.ndarray, axis: int) -> tuple[Array, Array]:
        """`x` itself, and a `take` from it. Their gradients can then be added up in one array."""
        return x, self.take(x, index, axis)

    def gather(self, x: Array, index: Sequence[np.ndarray | None]) -> Array:
        """`take` along every axis that has an index."""
        for axis, positions in enumerate(index):
            if positions is not None:
                x = self.take(x, positions, axis)
        return x

    def flat_indices(self, mask: Array) -> np.ndarray:
        """Where in the flattened `mask` it is true, in order, on the host. It waits for the device."""
        return np.flatnonzero(self.to_host(mask))

    def replaced(self, x: Array, index: np.ndarray, values: Array) -> Array:
        """A copy of the flat array `x`, with `values` at `index`. The index is on the host, and has no repeats."""
        sources = np.arange(x.shape[0])
        sources[index] = x.shape[0] + np.arange(len(index))
        return self.take(self.xp.concat([x, values]), sources, 0)

    def concat(self, parts: Sequence[Array], axis: int) -> Array:
        """The library's `concat`, for large results."""
        return self.xp.concat(parts, axis=axis)

    def reshape(self, x: Array, shape: Shape, copy: bool | None = None) -> Array:
        """The library's `reshape`, for views that are likely to need copying."""
        return self.xp.reshape(x, shape, copy=copy)

    # Running functions of arrays

    def pointwise(self, function: Callable[..., Any], *arrays: Array) -> Any:
        """Call an elementwise function on arrays of one rank that broadcast to the first.

        It returns an array or a tuple of them. It is pure, so an engine may call it on parts, or trace it.
        """
        return function(*arrays)

    def map_items(self, function: Callable[..., Sequence[Array]], *arrays: Array) -> list[np.ndarray]:
        """Call ``function(engine, *arrays)`` on arrays of shape (items, ...), and fetch its results to the host.

        All arrays but the first may be on the host, and take its type. The function is pure, keeps the items apart,
        and is made of many small steps, so an engine may trace it.
        """
        results = function(self, *(self.asarray(x, arrays[0].dtype) for x in arrays))
        return [self.to_host(result) for result in results]
