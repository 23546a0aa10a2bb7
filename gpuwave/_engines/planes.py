"""The description of the default denoiser's inner step: split a plane, shrink by local energy, merge."""

from dataclasses import dataclass
from math import prod

from gpuwave._engines.stencil import Stencil

SATURATED = 1e3  # evidence is capped here, so that its power is finite


@dataclass(frozen=True)
class EnergyRule:
    """Remove from each coefficient `y` of a plane the share ``(1 + wiener * q**6 / max(far, 1)) / (1 + q**6)``.

    That is all of it without evidence `q` for signal, and a part of what a Wiener filter takes with::

        q = own * y**2 + (near * mean(y**2 in the near window) + base) * far

    `far` is the mean of ``y**2`` in the far window, and every square is in units of the noise variance.
    Windows are (radius, spacing) along (rows, columns).
    """

    own: float
    near: float
    base: float
    wiener: float
    near_window: tuple[tuple[int, int], tuple[int, int]]
    far_window: tuple[tuple[int, int], tuple[int, int]]

    @property
    def weights_of_sums(self) -> tuple[float, ...]:
        """The weights for a kernel that sums over the windows and does not divide, and the far window's size."""
        near, far = (
            prod(2 * radius + 1 for radius, _ in window) for window in (self.near_window, self.far_window)
        )
        return self.own, self.near / (near * far), self.base / far, self.wiener * far, far


@dataclass(frozen=True, eq=False)
class PlaneStep:
    """An undecimated, centred filter bank along the last two axes, and the rule for its bands.

    With no rule it is a Wiener filter: it removes ``y / (1 + g**2)``, where `g` is the same coefficient of a guide
    (an earlier estimate of the signal), in units of the noise.
    """

    splits: tuple[Stencil, Stencil]
    merges: tuple[Stencil, Stencil]
    rule: EnergyRule | None

    @property
    def wrap(self) -> bool:
        return self.splits[1].wrap
