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
    Xiao and Zhang, "A comparative study on thresholding methods in wavelet-based image denoising", 2011,
    equation (2).

    After Donoho and Johnstone, "Ideal spatial adaptation by wavelet shrinkage", 1994. doi:10.1093/biomet/81.3.425

    Examples
    --------
    >>> gw.denoise(noisy, gw.methods.Visu()).shape
    (64, 64)
    """

    _temporaries = 0
    _measuring_bytes = 8

    def threshold(self, band: Band, measured: Any) -> Any:
        """The universal threshold of each item."""
        return band.sigma * sqrt(2 * log(band.size))
