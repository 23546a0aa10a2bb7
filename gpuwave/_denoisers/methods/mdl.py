"""Laplacian-Gaussian minimum description length."""

from dataclasses import dataclass
from math import e, pi

from gpuwave._denoisers.methods.formulas import mask_length
from gpuwave._denoisers.methods.ranking import RankingMethod
from gpuwave._engines.limits import TINY, at_least
from gpuwave._engines.ranking import KEEP_NOTHING, Cuts
from gpuwave._types import Array, Namespace


@dataclass(frozen=True)
class MDL(RankingMethod):
    """Laplacian-Gaussian MDL (``"mdl"``), which needs no noise level.

    All details are ordered by magnitude over frequency. The first r are kept and described as Laplacian, the
    rest are dropped and described as Gaussian, and r gives the shortest description.

    Parameters
    ----------
    criterion : {"code-length", "printed"}
        The whole two-part code length, or equation (6) as printed, which keeps far more noise. The code
        length keeps at most half: keeping all needs no mask, and would win where the signal is weak.

    References
    ----------
    Fernández, Beichel, Bischof and Leberl, "A new wavelet denoising method based on MDL", 2002,
    equations (4) to (7).

    Examples
    --------
    >>> gw.denoise(noisy, gw.methods.MDL("printed")).shape
    (64, 64)
    """

    criterion: str = "code-length"

    def __post_init__(self) -> None:
        if self.criterion not in ("code-length", "printed"):
            raise ValueError(f"criterion must be 'code-length' or 'printed', not {self.criterion!r}")

    def _cost(self, xp: Namespace, cuts: Cuts, total: Array) -> Array:
        """The code length in nats, or the printed criterion, from the entropies of the Laplacian and the Gaussian."""
        kept = cuts.kept
        dropped = total - kept
        mean = at_least(xp, cuts.kept_magnitude / at_least(xp, kept, TINY), TINY)
        variance = at_least(xp, cuts.dropped_energy / at_least(xp, dropped, 1.0), TINY)
        laplacian = xp.log(2 * e * mean)
        gaussian = xp.log(2 * pi * e * variance) / 2
        if self.criterion == "printed":
            return xp.where((kept >= 1) & (dropped >= 1), laplacian - gaussian, KEEP_NOTHING)
        length = kept * laplacian + dropped * gaussian + mask_length(xp, kept, total)
        return xp.where(kept <= dropped, length, xp.inf)
