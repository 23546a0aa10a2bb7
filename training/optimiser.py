"""Adam in the eigenbasis of each matrix's gradients (SOAP; Vyas et al. 2024), and the loop that drives it.

Networks this small are badly conditioned and cheap to precondition, so it needs far fewer steps than Adam.
"""

from collections.abc import Callable, Iterable

import numpy as np
import torch
from torch import Tensor

_MOMENTUM, _MEMORY, _REFRESH = 0.95, 0.99, 40
_WARM_UP = 100


class _Moments:
    """The running statistics of one parameter. A vector keeps its own axes."""

    def __init__(self, parameter: Tensor) -> None:
        self.parameter = parameter
        self.mean = torch.zeros_like(parameter).reshape(len(parameter), -1)
        self.square = torch.zeros_like(self.mean)
        self.spreads = [torch.zeros(n, n) for n in self.mean.shape] if parameter.ndim > 1 else []
        self.bases: list[Tensor] = []

    def direction(self, step: int) -> Tensor:
        assert self.parameter.grad is not None
        gradient = self.parameter.grad.reshape(self.mean.shape)
        self.mean.lerp_(gradient, 1 - _MOMENTUM)
        for spread, side in zip(self.spreads, (gradient, gradient.T), strict=False):
            spread.addmm_(side, side.T, beta=_MEMORY, alpha=1 - _MEMORY)
        if self.spreads and (step % _REFRESH == 0 or step & (step - 1) == 0):
            self._turn()
        self.square.lerp_(self._rotated(gradient).square(), 1 - _MEMORY)
        scaled = self._rotated(self.mean) / ((self.square / (1 - _MEMORY ** (step + 1))).sqrt() + 1e-10)
        scaled = scaled.clamp(-2, 2)
        return (self.bases[0] @ scaled @ self.bases[1].T if self.bases else scaled).reshape(self.parameter.shape)

    def _rotated(self, x: Tensor) -> Tensor:
        return self.bases[0].T @ x @ self.bases[1] if self.bases else x

    def _turn(self) -> None:
        bases = [torch.from_numpy(np.linalg.eigh(spread.numpy()).eigenvectors) for spread in self.spreads]
        if self.bases:
            left, right = ((new.T @ old).square() for new, old in zip(bases, self.bases, strict=True))
            self.square = left @ self.square @ right.T
        self.bases = bases


def minimise(
    parameters: Iterable[Tensor],
    loss: Callable[[], Tensor],
    steps: int,
    rate: float,
    report: Callable[[int], None],
    decay: float = 0.0,
) -> None:
    """The rate rises briefly, holds, and falls to zero. `report` is called four times on the way."""
    moments = [_Moments(parameter) for parameter in parameters]
    parameters, typical = [one.parameter for one in moments], None
    for step in range(steps):
        loss().backward()
        size = float(torch.nn.utils.clip_grad_norm_(parameters, 2 * typical if typical else 1.0))
        if size < float("inf"):
            typical = 0.98 * typical + 0.02 * min(size, 2 * typical) if typical else size
            pace = rate * min((step + 1) / _WARM_UP, 1, 1.25 * (1 - step / steps))
            with torch.no_grad():
                for one in moments:
                    one.parameter.mul_(1 - decay * pace * (one.parameter.ndim > 1)).sub_(
                        one.direction(step), alpha=pace
                    )
        for parameter in parameters:
            parameter.grad = None
        if (step + 1) % max(steps // 4, 1) == 0:
            report(step + 1)
