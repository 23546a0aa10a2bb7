"""Laplacian-Gaussian minimum description length."""

from dataclasses import dataclass
from math import e, pi

from gpuwave._denoisers.methods.formulas import KEEP_NOTHING, mask_length
from gpuwave._denoisers.methods.ranking import Ranking, RankingMethod
from gpuwave._engines.limits import TINY, at_least
from gpuwave._types import Array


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

    def _cost(self, ranking: Ranking) -> Array:
        """The code length in nats, or the printed criterion, from the entropies of the Laplacian and the Gaussian."""
        xp = ranking.xp
        kept = ranking.kept
        dropped = ranking.total - ranking.kept
        variance = at_least(xp, ranking.dropped_energy() / at_least(xp, dropped, 1.0), TINY)
        laplacian = xp.log(2 * e * ranking.mean_kept())
        gaussian = xp.log(2 * pi * e * variance) / 2
        if self.criterion == "printed":
            return xp.where((kept >= 1) & (dropped >= 1), laplacian - gaussian, xp.full_like(kept, KEEP_NOTHING))
        length = kept * laplacian + dropped * gaussian + mask_length(xp, kept, ranking.total)
        return xp.where(kept <= dropped, length, xp.full_like(kept, xp.inf))
