"""The two steps that continue a tensor past its ends, with gradients that touch little fresh memory."""

from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np
import torch

from gpuwave._engines.cpu.buffers import POOL
from gpuwave._engines.stencil import resized
from gpuwave._types import Array


def _empty(shape: Sequence[int], like: Array) -> Array:
    """An uninitialised tensor on the CPU, in recycled memory, which is several times quicker to touch than fresh."""
    memory = POOL.empty((prod(shape) * like.itemsize,), np.dtype(np.uint8))
    return torch.from_numpy(memory).view(like.dtype).view(*shape)


class Concat(torch.autograd.Function):
    """`torch.cat`, into recycled memory."""

    generate_vmap_rule = True

    @staticmethod
    def forward(axis: int, *parts: Array) -> Array:
        """The `parts`, joined along `axis`."""
        shape = resized(parts[0].shape, axis, sum(part.shape[axis] for part in parts))
        return torch.cat(parts, axis, out=_empty(shape, parts[0])).detach()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Any) -> None:
        """Note the axis, and each part's length along it."""
        ctx.axis = inputs[0]
        ctx.lengths = [part.shape[inputs[0]] for part in inputs[1:]]

    @staticmethod
    def backward(ctx: Any, gradient: Array) -> tuple[Array | None, ...]:
        """Each part's gradient: its own stretch of the whole's."""
        return None, *gradient.split(ctx.lengths, ctx.axis)

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Array) -> Array:
        """The result's tangent, for forward-mode differentiation."""
        return torch.cat(tangents, ctx.axis)


class KeepAndTake(torch.autograd.Function):
    """A tensor itself, and some samples taken from it to continue it past its ends.

    PyTorch by itself would spread the gradient of a few samples over a whole array of zeros.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(x: Array, axis: int, index: Array) -> tuple[Array, Array]:
        """A view of `x`, and its samples at `index` along `axis`."""
        return x.view_as(x), x.index_select(axis, index)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Any) -> None:
        """Note the axis and the index."""
        ctx.axis_and_index = inputs[1:]

    @staticmethod
    def backward(ctx: Any, whole_gradient: Array, taken_gradient: Array) -> tuple[Array | None, ...]:
        """The gradient of `x`: that of the whole, plus that of the taken samples at their places."""
        if torch.is_grad_enabled() or not whole_gradient.is_cpu or torch._C._are_functorch_transforms_active():
            return whole_gradient.index_add(*ctx.axis_and_index, taken_gradient), None, None
        # Nothing differentiates this step in turn, so it may work in place.
        gradient = _empty(whole_gradient.shape, whole_gradient).copy_(whole_gradient)
        return gradient.index_add_(*ctx.axis_and_index, taken_gradient), None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Array, *_: Any) -> tuple[Array, Array]:
        """The results' tangents, for forward-mode differentiation."""
        return KeepAndTake.forward(tangent, *ctx.axis_and_index)
