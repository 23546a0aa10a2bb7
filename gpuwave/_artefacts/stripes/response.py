"""Step 3: the scale on which the stripes add to the picture.

A pixel's gain, or a shadow, multiplies what lies above the dark level, so there it is the logarithm. After the
logarithm, and for an offset, it is the values themselves.
"""

from dataclasses import dataclass

import numpy as np

from gpuwave._artefacts.filters import column_medians, quantile, smoothed

_DARK_LEVELS = 0.5, 0.1  # to try besides the data's zero, in ranges below the darkest cell
_LEAST_DARK_LEVEL = 1e-3  # Any nearer, the logarithm would magnify the darkest cells' noise without bound.
_MISFIT_FLOOR = 0.5  # of the median detail; it keeps a few exact fits from deciding


@dataclass(frozen=True)
class Response:
    """Stripes in proportion to ``1 + growth * x``, where `x` runs from 0 at the darkest cell to 1 at the brightest."""

    growth: float

    def additive(self, x: np.ndarray) -> np.ndarray:
        """`x` on the scale on which the stripes add."""
        return np.log1p(self.growth * x) / self.growth if self.growth else x

    def proportion(self, x: np.ndarray) -> np.ndarray:
        """How much `x` changes for one unit on that scale."""
        return 1 + self.growth * x

    def correction(self, stripes: np.ndarray) -> np.ndarray:
        """What to add to `x`, in units of its `proportion`, to take out `stripes` that are on that scale."""
        return np.expm1(-self.growth * stripes) / self.growth if self.growth else -stripes


def best_response(means: np.ndarray, zero: float) -> Response:
    """The response under which the finest detail of the cells' `means` is most alike from block to block.

    The `means` run from 0 to 1, and the data's own zero lies at `zero`.
    """
    brightness = smoothed(means)
    detail = means - brightness
    floor = _MISFIT_FLOOR * quantile(np.abs(detail)) + np.finfo(means.dtype).eps
    dark_levels = [max(-zero, _LEAST_DARK_LEVEL)] * (zero <= 0) + list(_DARK_LEVELS)

    def misfit(response: Response) -> float:
        proportion = response.proportion(brightness)
        steady = proportion * column_medians(detail / proportion)
        return float(np.log(np.abs(detail - steady) + floor).mean())

    return min([Response(0.0), *(Response(1 / level) for level in dark_levels)], key=misfit)
