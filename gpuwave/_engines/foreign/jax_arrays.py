"""JAX: eager arrays are lent, and traced ones get the portable engine, which JAX differentiates and compiles."""

from contextlib import AbstractContextManager, nullcontext
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gpuwave._engines import gpus
from gpuwave._engines.portable.engine import Engine
from gpuwave._types import Array, Window


class JaxEngine(Engine):
    """The portable engine, for immutable arrays."""

    def stop_gradient(self, x: Array) -> Array:
        """The same values, with no gradient."""
        return jax.lax.stop_gradient(x)

    def assign(self, target: Array, index: Window, values: Array) -> Array:
        """A copy of `target`, with `values` at `index`."""
        return target.at[index].set(values)


def engine_for(x: Array) -> Engine:
    """The engine for an array that cannot be lent. It knows whether JAX is differentiating or compiling."""
    traced = isinstance(x, jax.core.Tracer)
    engine = JaxEngine(jnp, None if traced else x.device)
    engine.hides_values = isinstance(engine.stop_gradient(x), jax.core.Tracer)
    engine.records_gradients = traced and not engine.hides_values
    return engine


def can_lend(x: Array) -> bool:
    """Whether `x` is a concrete array of numbers on one device where a tuned engine works."""
    # Under jit, even what is computed from a concrete array may be traced; that one is a constant, so it is lent.
    if isinstance(x, jax.core.Tracer) or len(x.devices()) > 1 or np.dtype(x.dtype).kind not in "biufc":
        return False
    return x.device.platform == "cpu" or ("cuda" in str(x.device).lower() and gpus.is_tuned(x.device.local_hardware_id))


def can_fill(x: Any) -> bool:
    """Never: JAX's arrays are immutable."""
    return False


def on_stream_of(x: Array) -> AbstractContextManager[Any]:
    """The context in which the device of `x` is current, if it is a GPU.

    JAX hides its streams. DLPack orders them against CuPy's in both directions, but only on the current device.
    """
    if x.device.platform == "cpu":
        return nullcontext()
    import cupy

    return cupy.cuda.Device(x.device.local_hardware_id)


def lend(x: Array) -> Array:
    """The memory of `x`, as an array of NumPy or CuPy."""
    if x.device.platform != "cpu":
        import cupy

        return cupy.from_dlpack(x)
    # The kernels never write to their input, but would copy one that is marked read-only.
    view = np.asarray(x)
    interface = view.__array_interface__ | {"data": (view.__array_interface__["data"][0], False)}
    return np.asarray(SimpleNamespace(__array_interface__=interface, owner=view))


def take(arrays: list[Array], like: Array) -> list[Array]:
    """Results of NumPy or CuPy as JAX's arrays, on the device of `like`."""
    if like.device.platform == "cpu":  # One call for all takes half as long.
        return jax.device_put(arrays, like.device, may_alias=True)
    # JAX refuses strides with gaps.
    return [jnp.from_dlpack(array if array.flags.c_contiguous else array.copy()) for array in arrays]
