"""One threshold, chosen by the user."""

from dataclasses import dataclass
from typing import Any

from gpuwave._checks import check_number
from gpuwave._denoisers.methods.base import Band, Method


@dataclass(frozen=True, init=False)
class Fixed(Method):
    """The same threshold in every detail band. Constant padding gets no special treatment.

    Parameters
    ----------
    threshold : float or (float, float)
        In the data's units. A pair is the lower and upper threshold of the firm rule.

    Examples
    --------
    >>> gw.denoise(noisy, gw.methods.Fixed(60)).shape
    (64, 64)
    """

    _limits: tuple[float, ...]

    needs_noise = False
    _finds_padding = False
    _temporaries = 0

    def __init__(self, threshold: float | tuple[float, float]) -> None:
        given = threshold if isinstance(threshold, tuple | list) else (threshold,)
        limits = tuple(check_number(limit, "threshold") for limit in given)
        if len(limits) not in (1, 2) or limits[0] > limits[-1]:
            raise ValueError(f"threshold must be one number or a pair (lower, upper), not {threshold!r}")
        object.__setattr__(self, "_limits", limits)

    def __repr__(self) -> str:
        return f"Fixed({self._limits if len(self._limits) == 2 else self._limits[0]})"

    def threshold(self, band: Band, measured: Any) -> Any:
        """The one or two thresholds, in each item's preprocessed units."""
        if len(self._limits) == 2 and band._rule != "firm":
            raise ValueError(f"threshold {self._limits} is a pair, which needs rule='firm', not {band._rule!r}")
        return tuple(band._engine.asarray(limit / band._unit, band.values.dtype) for limit in self._limits)
