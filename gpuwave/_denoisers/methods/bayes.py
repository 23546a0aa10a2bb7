"""BayesShrink."""

from dataclasses import dataclass

from gpuwave._denoisers.methods.base import Method, Sample
from gpuwave._types import Array


@dataclass(frozen=True)
class Bayes(Method):
    """BayesShrink (``"bayes"``): the soft threshold ``sigma**2 / sigma_x`` in each band.

    References
    ----------
    Chang, Yu and Vetterli, "Adaptive wavelet thresholding for image denoising and compression", 2000,
    equations (18) to (20). doi:10.1109/83.862633

    Examples
    --------
    >>> gw.denoise(noisy, gw.methods.Bayes()).shape
    (64, 64)
    """

    _temporaries = 0
    _measuring_bytes = 8

    @property
    def _measures_windows(self) -> bool:
        """True, unless a subclass measures in its own way."""
        return type(self).measure is Bayes.measure

    def measure(self, sample: Sample) -> Array:
        """Each item's threshold, as (items, 1)."""
        return sample._engine.bayes_threshold(sample.values, sample.valid, sample.sigma)
