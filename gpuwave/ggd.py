"""The generalised Gaussian distribution as a prior for wavelet coefficients.

Its density is proportional to ``exp(-(alpha * |x|)**shape)``: shape 1 is Laplacian and 2 Gaussian. Equation numbers
are those of Chang, Yu and Vetterli, "Adaptive wavelet thresholding for image denoising and compression", 2000,
doi:10.1109/83.862633. These tools compute on the host.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, special

from gpuwave._checks import check_number

__all__ = ["bayes_risk", "fit", "optimal_threshold"]

_SHAPES = 0.2, 10.0  # the range of shapes that are accepted: from very sparse to nearly uniform
_TAIL = 120  # the quadrature stops where the density has fallen to exp(-_TAIL)
_NODES = 2000
_LEAST_MASS = 1e-280  # of an interval; below it, the quotient for its centroid would underflow


def _kurtosis(shape: float) -> float:
    """The kurtosis of the distribution with that `shape`: equation (27)."""
    return float(np.exp(special.gammaln(1 / shape) + special.gammaln(5 / shape) - 2 * special.gammaln(3 / shape)))


def _alpha(sigma_x: float, shape: float) -> float:
    """The rate in the density's exponent, for a standard deviation and a shape."""
    return float(np.exp((special.gammaln(3 / shape) - special.gammaln(1 / shape)) / 2)) / sigma_x


def fit(coefficients: ArrayLike, sigma: float = 0.0) -> tuple[float, float]:
    """Fit the prior to noisy coefficients, by their second and fourth moments: equations (20) and (28).

    Parameters
    ----------
    coefficients : array
        Of one band, taken to have mean zero.
    sigma : float
        The standard deviation of the Gaussian noise in them.

    Returns
    -------
    sigma_x, shape : float
        The standard deviation and the shape (kept within 0.2 to 10); (0, 2) if the noise explains everything.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> noisy = rng.laplace(size=100_000) + rng.normal(size=100_000)
    >>> [round(value, 1) for value in gw.ggd.fit(noisy, sigma=1)]
    [1.4, 1.0]
    """
    squares = np.square(np.asarray(coefficients, float))
    noise = check_number(sigma, "sigma") ** 2
    if not squares.size or not np.isfinite(squares).all():
        raise ValueError("coefficients must be finite and not empty; leave missing values out")
    second = float(squares.mean())
    if second <= noise:
        return 0.0, 2.0
    kurtosis = (np.mean(squares * squares) - 6 * noise * second + 3 * noise**2) / (second - noise) ** 2
    kurtosis = np.clip(kurtosis, _kurtosis(_SHAPES[1]), _kurtosis(_SHAPES[0]))
    return (second - noise) ** 0.5, float(optimize.brentq(lambda shape: _kurtosis(shape) - kurtosis, *_SHAPES))


def bayes_risk(threshold: float, sigma_x: float, shape: float, sigma: float = 1.0, rule: str = "soft") -> float:
    """The expected squared error of thresholding: equation (6), which for the hard rule and shape 2 is (13).

    Parameters
    ----------
    threshold : float
        The threshold, in the units of the coefficients.
    sigma_x, shape : float
        The prior's standard deviation and shape (0.2 to 10).
    sigma : float
        The noise's standard deviation.
    rule : {"soft", "hard"}
        The threshold rule.

    Returns
    -------
    float
        Per coefficient.

    Examples
    --------
    >>> round(gw.ggd.bayes_risk(0, sigma_x=3, shape=1), 6)
    1.0
    """
    if rule not in ("soft", "hard"):
        raise ValueError(f"rule must be 'soft' or 'hard', not {rule!r}")
    x, weights = _quadrature(sigma_x, shape, sigma)
    t = check_number(threshold, "threshold") / sigma
    inside = special.ndtr(t - x) - special.ndtr(-t - x)
    outside = special.ndtr(x - t) + special.ndtr(-t - x)
    if rule == "hard":  # What is kept keeps its noise, whose mean square beyond the threshold this is.
        tails = (t - x) * np.exp(-((t - x) ** 2) / 2) + (t + x) * np.exp(-((t + x) ** 2) / 2)
        return sigma**2 * float(weights @ (outside + x * x * inside + tails / np.sqrt(2 * np.pi)))
    edges = (t - x) * np.exp(-((t + x) ** 2) / 2) + (t + x) * np.exp(-((t - x) ** 2) / 2)
    return sigma**2 * float(weights @ ((1 + t * t) * outside + x * x * inside - edges / np.sqrt(2 * np.pi)))


def optimal_threshold(sigma_x: float, shape: float, sigma: float = 1.0, rule: str = "soft") -> float:
    """The threshold of least `bayes_risk`, equation (7).

    Parameters
    ----------
    sigma_x, shape, sigma, rule
        As for `bayes_risk`.

    Returns
    -------
    float
        At most 10 sigma, beyond which the risk no longer changes.

    Examples
    --------
    >>> round(gw.ggd.optimal_threshold(sigma_x=2, shape=1), 1)  # BayesShrink would take 0.5
    0.5
    """
    _quadrature(sigma_x, shape, sigma)
    candidates = sigma * np.concatenate([[0], np.geomspace(1e-3, 10, 40)])
    best = int(np.argmin([bayes_risk(t, sigma_x, shape, sigma, rule) for t in candidates]))
    bounds = candidates[max(best - 1, 0)], candidates[min(best + 1, len(candidates) - 1)]
    options = {"xatol": 1e-7 * sigma}
    arguments = sigma_x, shape, sigma, rule
    return float(optimize.minimize_scalar(bayes_risk, bounds=bounds, args=arguments, options=options).x)


def _quadrature(sigma_x: float, shape: float, sigma: float) -> tuple[np.ndarray, np.ndarray]:
    """Nodes for |x| / sigma, and their weights: the trapezoidal rule in log |x|, where the integrand is smooth."""
    if not (check_number(sigma_x, "sigma_x") and check_number(sigma, "sigma")):
        raise ValueError(f"sigma_x and sigma must be positive, not {sigma_x!r} and {sigma!r}")
    scaled = np.geomspace(1e-10, _TAIL ** (1 / check_number(shape, "shape", *_SHAPES)), _NODES)
    weights = scaled * np.exp(-(scaled**shape))
    return scaled / _alpha(sigma_x / sigma, shape), weights / weights.sum()


def centroids(edges: np.ndarray, sigma_x: float, shape: float) -> np.ndarray:
    """The mean of the prior between consecutive `edges` (the last axis): equation (29), in closed form."""
    alpha = _alpha(sigma_x, shape)
    mass = -np.diff(special.gammaincc(1 / shape, (alpha * edges) ** shape))
    moment = -np.diff(special.gammaincc(2 / shape, (alpha * edges) ** shape))
    scale = np.exp(special.gammaln(2 / shape) - special.gammaln(1 / shape)) / alpha
    return np.where(mass > _LEAST_MASS, scale * moment / np.maximum(mass, _LEAST_MASS), edges[..., :-1])
