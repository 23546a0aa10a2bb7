"""VisuShrink."""

from dataclasses import dataclass
from math import log, sqrt
from typing import Any

from gpuwave._denoisers.methods.base import Band, Method


@dataclass(frozen=True)
class Visu(Method):
    """VisuShrink (``"visu"``): the universal soft threshold ``sigma * sqrt(2 ln N)``, for N samples.

    References
    ----------
    Xiao and Zhang, 2011, equation (2), after Donoho and Johnstone.

    Examples
    --------
    >>> gw.denoise(noisy, gw.methods.Visu()).shape
    (64, 64)
    """

    _temporaries = 0
    _measuring_bytes = 8

    def threshold(self, band: Band, measured: Any) -> Any:
        return band.sigma * sqrt(2 * log(band.size))
