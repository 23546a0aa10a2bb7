"""The name of the slower trained method. It selects more passes in `_denoisers.default`."""

from dataclasses import dataclass

from gpuwave._denoisers.methods.auto import Auto


@dataclass(frozen=True)
class Best(Auto):
    """The default with more and larger passes (``"best"``). Its results may improve in any release.

    It leaves less error, in two to three times as long. It measures the noise as the default does, and takes the same
    arguments, except `wavelet`, `level`, `rule` and ``translation_invariant=False``.

    Examples
    --------
    >>> gw.denoise(noisy, gw.methods.Best()).shape
    (64, 64)
    """
