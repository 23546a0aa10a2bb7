"""JAX: eager arrays are lent, and traced ones get the portable engine, which JAX differentiates and compiles."""

from contextlib import AbstractContextManager, nullcontext
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gpuwave._engines import gpus
from gpuwave._engines.portable import Engine
from gpuwave._types import Array, Window


class JaxEngine(Engine):
    """The portable engine, for immutable arrays."""

    def constant(self, x: Array) -> Array:
        return jax.lax.stop_gradient(x)

    def assign(self, target: Array, index: Window, values: Array) -> Array:
        return target.at[index].set(values)


def engine_for(x: Array) -> Engine:
    traced = isinstance(x, jax.core.Tracer)
    engine = JaxEngine(jnp, None if traced else x.device)
    engine.opaque = isinstance(engine.constant(x), jax.core.Tracer)
    engine.differentiates = traced and not engine.opaque
    return engine


def can_lend(x: Array) -> bool:
    # Under jit, even what is computed from a concrete array may be traced; that one is a constant, so it is lent.
    if isinstance(x, jax.core.Tracer) or len(x.devices()) > 1 or np.dtype(x.dtype).kind not in "biufc":
        return False
    return x.device.platform == "cpu" or ("cuda" in str(x.device).lower() and gpus.is_tuned(x.device.local_hardware_id))


def can_fill(x: Any) -> bool:
    return False


def on_stream_of(x: Array) -> AbstractContextManager[Any]:
    """JAX hides its streams; DLPack orders them against CuPy's in both directions."""
    return nullcontext()


def lend(x: Array) -> Array:
    if x.device.platform != "cpu":
        import cupy

        return cupy.from_dlpack(x)
    # The kernels never write to their input, but would copy one that is marked read-only.
    view = np.asarray(x)
    interface = view.__array_interface__ | {"data": (view.__array_interface__["data"][0], False)}
    return np.asarray(SimpleNamespace(__array_interface__=interface, owner=view))


def take(arrays: list[Array], like: Array) -> list[Array]:
    if like.device.platform == "cpu":  # One call for all takes half as long.
        return jax.device_put(arrays, like.device, may_alias=True)
    return [jnp.from_dlpack(array) for array in arrays]
