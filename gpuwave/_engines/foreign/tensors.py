"""PyTorch: plain tensors are lent. For the others, splits and merges still run on the tuned engines, with adjoints."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import array_api_compat.torch as xp
import numpy as np
import torch

from gpuwave._engines import adjoints, gpus, tuned
from gpuwave._engines.foreign.tensor_borders import Concat, KeepAndTake
from gpuwave._engines.portable.engine import Engine
from gpuwave._engines.stencil import Stencil
from gpuwave._types import Array, Shape

_LENDABLE = {
    *(torch.float16, torch.float32, torch.float64, torch.complex64, torch.complex128),
    *(torch.bool, torch.uint8, torch.uint16, torch.int8, torch.int16, torch.int32, torch.int64),
}


def _is_reachable(x: Array) -> bool:
    """Whether a tuned engine works where `x` lives, and PyTorch need not see the operations."""
    if type(x) not in (torch.Tensor, torch.nn.Parameter) or x.layout != torch.strided or torch.jit.is_tracing():
        return False
    return x.is_cpu or (x.is_cuda and torch.version.hip is None and gpus.is_tuned(x.device.index))


def _hides_values(x: Array) -> bool:
    """Whether `x` is wrapped by vmap or another transformation of `torch.func`."""
    return bool(torch._C._functorch.is_functorch_wrapped_tensor(x))


def _has_gradient(x: Array) -> bool:
    """Whether autograd is following `x`, backwards or forwards."""
    return (x.requires_grad and torch.is_grad_enabled()) or torch.autograd.forward_ad.unpack_dual(x).tangent is not None


def can_lend(x: Array) -> bool:
    """Whether `x` is plain memory that a tuned engine can read, with no gradient to keep."""
    return _is_reachable(x) and x.dtype in _LENDABLE and not _hides_values(x) and not _has_gradient(x)


def can_fill(x: Any) -> bool:
    """Whether what is written to the lent memory of `x` shows in `x`."""
    return isinstance(x, torch.Tensor) and not x.is_conj() and not x.is_neg()


def on_stream_of(x: Array) -> AbstractContextManager[Any]:
    """The context in which CuPy works on PyTorch's current stream, if `x` is on a GPU."""
    if not x.is_cuda:
        return nullcontext()
    return gpus.on_stream(x.device.index, torch.cuda.current_stream(x.device).cuda_stream)


def lend(x: Array) -> Array:
    """The memory of `x`, as an array of NumPy or CuPy."""
    if not x.is_cuda:
        return x.numpy(force=True)
    import cupy

    return cupy.from_dlpack(x.detach().resolve_conj().resolve_neg())


def take(arrays: list[Array], like: Array) -> list[Array]:
    """Results of NumPy or CuPy as tensors, on the device of `like`."""
    return [torch.from_dlpack(array) if like.is_cuda else torch.from_numpy(np.asarray(array)) for array in arrays]


class _Filter(torch.autograd.Function):
    """A split of one array, or a merge of one or two. Both are linear, so the adjoint of each is the other."""

    @staticmethod
    def forward(is_split: bool, axis: int, stencil: Stencil, length: int, *arrays: Array) -> tuple[Array, ...]:
        """Lend the tensors to the tuned engine of their device, and filter them there."""
        with on_stream_of(arrays[0]):
            lent = [lend(x) for x in arrays]
            engine = tuned.cupy_engine(arrays[0].device.index) if arrays[0].is_cuda else tuned.cpu_engine()
            with engine.device_context(), engine.without_pool():
                if is_split:
                    results = engine.split(lent[0], axis, stencil, length)
                else:
                    results = [engine.merge(lent, axis, stencil, length)]
            return tuple(take(results, arrays[0]))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Any) -> None:
        """Note the filter's settings, and the input's length along its axis."""
        ctx.settings = inputs[:4]
        ctx.input_length = inputs[4].shape[inputs[1]]

    @staticmethod
    def backward(ctx: Any, *gradients: Array) -> tuple[Array | None, ...]:
        """The inputs' gradients, by the filter's adjoint."""
        is_split, axis, stencil, _ = ctx.settings
        engine = engine_for(gradients[0])
        if is_split:
            return None, None, None, None, adjoints.of_split(engine, gradients, axis, stencil, ctx.input_length)
        return None, None, None, None, *adjoints.of_merge(engine, gradients[0], axis, stencil, ctx.input_length)

    @staticmethod
    def jvp(ctx: Any, *tangents: Array) -> tuple[Array, ...]:
        """The results' tangents, by the same filter."""
        return _Filter.apply(*ctx.settings, *tangents[4:])

    @staticmethod
    def vmap(info: Any, dims: tuple, is_split: bool, axis: int, stencil: Stencil, length: int, *arrays: Array) -> tuple:
        """Filter a batch at once, as one more leading axis."""
        batches = [
            x.expand(info.batch_size, *x.shape) if dim is None else x.movedim(dim, 0)
            for x, dim in zip(arrays, dims[4:], strict=True)
        ]
        results = _Filter.apply(is_split, axis + 1, stencil, length, *batches)
        return results, (0,) * len(results)


class TorchEngine(Engine):
    """The portable engine, with the tuned splits and merges where they can be reached."""

    def stop_gradient(self, x: Array) -> Array:
        """The same values, on the CPU and with no gradient."""
        return x.detach().cpu()

    def full(self, shape: Shape, value: Any, like: Array) -> Array:
        """A constant tensor in the type and on the device of `like`."""
        return like.new_full(shape, value)  # Under vmap, this one is batched as `like` is.

    def keep_and_take(self, x: Array, index: np.ndarray, axis: int) -> tuple[Array, Array]:
        """`x` itself, and its samples at `index` along `axis`, with one array for both gradients."""
        if not self.records_gradients:
            return super().keep_and_take(x, index, axis)
        return KeepAndTake.apply(x, axis, self.asarray(index))

    def concat(self, parts: Sequence[Array], axis: int) -> Array:
        """The `parts`, joined along `axis`."""
        if self.records_gradients and all(part.is_cpu and _is_reachable(part) for part in parts):
            return Concat.apply(axis, *parts)
        return super().concat(parts, axis)

    def split(self, x: Array, axis: int, stencil: Stencil, length: int) -> list[Array]:
        """Analysis: filter `x` along `axis` into one band of `length` for each channel of the `stencil`."""
        if _is_reachable(x) and adjoints.is_cheap(stencil, x.shape[axis], length):
            return list(_Filter.apply(True, axis, stencil, length, x))
        return super().split(x, axis, stencil, length)

    def merge(self, bands: Sequence[Array], axis: int, stencil: Stencil, length: int) -> Array:
        """Synthesis: filter the `bands` along `axis` and add them, to `length` samples."""
        if all(map(_is_reachable, bands)) and adjoints.is_cheap(stencil, length, bands[0].shape[axis]):
            return _Filter.apply(False, axis, stencil, length, *bands)[0]
        return super().merge(bands, axis, stencil, length)


def engine_for(x: Array) -> Engine:
    """The engine for a tensor that cannot be lent. It knows whether autograd or vmap is at work."""
    engine = TorchEngine(xp, x.device)
    engine.hides_values = _hides_values(x)
    engine.records_gradients = not engine.hides_values and _has_gradient(x)
    return engine
