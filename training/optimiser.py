"""Adam in the eigenbasis of each matrix's gradients (SOAP; Vyas et al. 2024), and the loop that drives it.

Networks this small are badly conditioned and cheap to precondition, so it needs far fewer steps than Adam.
"""

from collections.abc import Callable, Iterable

import numpy as np
import torch
from torch import Tensor

_MOMENTUM = 0.95  # Adam's beta 1
_MEMORY = 0.99  # its beta 2, which the gradients' covariances share
_REFRESH = 40  # steps between eigendecompositions
_LARGEST_UPDATE = 2  # of one entry in the eigenbasis, in units of the rate
_WARM_UP = 100  # steps
_CLIPPING = 2  # times the running mean of the gradient's norm


class _Moments:
    """The running statistics of one parameter. A vector keeps its own axes."""

    def __init__(self, parameter: Tensor) -> None:
        self.parameter = parameter
        self.mean = torch.zeros_like(parameter).reshape(len(parameter), -1)
        self.square = torch.zeros_like(self.mean)
        self.covariances = [torch.zeros(n, n) for n in self.mean.shape] if parameter.ndim > 1 else []
        self.bases: list[Tensor] = []

    def direction(self, step: int) -> Tensor:
        """Take in the parameter's gradient at this `step`, and return the update to subtract, before the rate."""
        assert self.parameter.grad is not None
        gradient = self.parameter.grad.reshape(self.mean.shape)
        self.mean.lerp_(gradient, 1 - _MOMENTUM)
        for covariance, side in zip(self.covariances, (gradient, gradient.T), strict=False):
            covariance.addmm_(side, side.T, beta=_MEMORY, alpha=1 - _MEMORY)
        if self.covariances and (step % _REFRESH == 0 or step & (step - 1) == 0):
            self._refresh_bases()
        self.square.lerp_(self._rotated(gradient).square(), 1 - _MEMORY)
        scaled = self._rotated(self.mean) / ((self.square / (1 - _MEMORY ** (step + 1))).sqrt() + 1e-10)
        scaled = scaled.clamp(-_LARGEST_UPDATE, _LARGEST_UPDATE)
        return (self.bases[0] @ scaled @ self.bases[1].T if self.bases else scaled).reshape(self.parameter.shape)

    def _rotated(self, x: Tensor) -> Tensor:
        """A matrix in the current eigenbases."""
        return self.bases[0].T @ x @ self.bases[1] if self.bases else x

    def _refresh_bases(self) -> None:
        """Find the eigenbases of the covariances, and carry the mean squares over to them."""
        bases = [torch.from_numpy(np.linalg.eigh(covariance.numpy()).eigenvectors) for covariance in self.covariances]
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
    """Change the `parameters` in place to reduce `loss`, which draws a new batch at each call.

    The learning rate rises briefly to `rate`, holds, and from a fifth of the way on falls to zero. Matrices get the
    weight `decay`. `report` is called with the step's number, four times on the way.
    """
    parameters = list(parameters)
    all_moments = [_Moments(parameter) for parameter in parameters]
    typical_norm = None
    for step in range(steps):
        loss().backward()
        norm = float(torch.nn.utils.clip_grad_norm_(parameters, _CLIPPING * typical_norm if typical_norm else 1.0))
        if norm < float("inf"):  # A batch whose gradient is not finite is skipped.
            typical_norm = 0.98 * typical_norm + 0.02 * min(norm, _CLIPPING * typical_norm) if typical_norm else norm
            rate_now = rate * min((step + 1) / _WARM_UP, 1, 1.25 * (1 - step / steps))
            with torch.no_grad():
                for moments in all_moments:
                    moments.parameter.mul_(1 - decay * rate_now * (moments.parameter.ndim > 1))
                    moments.parameter.sub_(moments.direction(step), alpha=rate_now)
        for parameter in parameters:
            parameter.grad = None
        if (step + 1) % max(steps // 4, 1) == 0:
            report(step + 1)
