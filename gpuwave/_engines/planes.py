"""The description of the default denoiser's inner step: split a plane, shrink by local energy, merge."""

from dataclasses import dataclass
from math import prod

from gpuwave._engines.stencil import Stencil
from gpuwave._types import Array

SATURATED = 1e3  # evidence is capped here, so that its power is finite


@dataclass(frozen=True)
class EnergyRule:
    """Remove from each coefficient `y` of a plane the share ``(1 + wiener * q**6 / max(far, wiener, 1)) / (1 + q**6)``.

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


@dataclass(frozen=True, eq=False)
class PlaneStep:
    """An undecimated, centred filter bank along the last two axes, and the rule for its bands.

    With no rule it is a Wiener filter, guided by an earlier estimate of the signal. With `g` the guide's
    coefficient, the better estimate is ``y * g**2 / (g**2 + noise variance)``, and the step gives what must be
    removed from the guide to reach it. So its banks need not cover all frequencies.
    """

    splits: tuple[Stencil, Stencil]
    merges: tuple[Stencil, Stencil]
    rule: EnergyRule | None

    @property
    def wrap(self) -> bool:
        return self.splits[1].wrap

    def parts(self, x: Array) -> int:
        """1 for real samples and 2 for complex ones. With no rule, the second half of `x` is the guide."""
        return x.shape[0] if self.rule else x.shape[0] // 2

    @property
    def windows(self) -> tuple[int, ...]:
        """(radius, spacing) of the near and the far window along the rows, then along the columns."""
        if self.rule is None:
            return (0, 1) * 4
        return tuple(n for axis in (0, 1) for n in (*self.rule.near_window[axis], *self.rule.far_window[axis]))

    @property
    def column_reach(self) -> int:
        """How far along a row a merged sample looks into the bands."""
        near_radius, near_spacing, far_radius, far_spacing = self.windows[4:]
        return self.merges[1].span // 2 + max(near_radius * near_spacing, far_radius * far_spacing)

    @property
    def weights_of_sums(self) -> tuple[float, ...]:
        """The rule's weights for a kernel that sums over the windows and does not divide; and the floor of `far`."""
        if (rule := self.rule) is None:
            return (0.0,) * 5
        near, far = (prod(2 * radius + 1 for radius, _ in window) for window in (rule.near_window, rule.far_window))
        return (
            rule.own,
            rule.near / (near * far),
            rule.base / far,
            rule.wiener * far,
            max(rule.wiener, 1) * far,
        )
