"""The two steps that continue a tensor past its ends, with gradients that touch little fresh memory."""

from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np
import torch

from gpuwave._engines.stencil import resized
from gpuwave._types import Array


def _empty(shape: Sequence[int], like: Array) -> Array:
    """On the CPU. NumPy asks for huge pages, which are several times quicker to touch than PyTorch's."""
    return torch.from_numpy(np.empty(prod(shape) * like.itemsize, np.uint8)).view(like.dtype).view(*shape)


class Joined(torch.autograd.Function):
    """`torch.cat`, into `_empty`."""

    generate_vmap_rule = True

    @staticmethod
    def forward(axis: int, *parts: Array) -> Array:
        shape = resized(parts[0].shape, axis, sum(part.shape[axis] for part in parts))
        return torch.cat(parts, axis, out=_empty(shape, parts[0])).detach()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Any) -> None:
        ctx.axis, ctx.lengths = inputs[0], [part.shape[inputs[0]] for part in inputs[1:]]

    @staticmethod
    def backward(ctx: Any, gradient: Array) -> tuple[Array | None, ...]:
        return None, *gradient.split(ctx.lengths, ctx.axis)

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Array) -> Array:
        return torch.cat(tangents, ctx.axis)


class WithTaken(torch.autograd.Function):
    """`Engine.with_taken`. PyTorch by itself would spread the gradient of a few samples over a whole array of zeros."""

    generate_vmap_rule = True

    @staticmethod
    def forward(x: Array, axis: int, index: Array) -> tuple[Array, Array]:
        return x.view_as(x), x.index_select(axis, index)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Any) -> None:
        ctx.where = inputs[1:]

    @staticmethod
    def backward(ctx: Any, whole: Array, taken: Array) -> tuple[Array | None, ...]:
        if torch.is_grad_enabled() or not whole.is_cpu or torch._C._are_functorch_transforms_active():
            return whole.index_add(*ctx.where, taken), None, None
        return _empty(whole.shape, whole).copy_(whole).index_add_(*ctx.where, taken), None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Array, *_: Any) -> tuple[Array, Array]:
        return WithTaken.forward(tangent, *ctx.where)
