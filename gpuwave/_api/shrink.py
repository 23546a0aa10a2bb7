"""The methods' thresholds and their shrinkage, for coefficients that the caller has computed."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from gpuwave._api.arguments import as_method, has_thresholds, rule_for
from gpuwave._api.noise_arguments import sigma_by_item, warn_if_ignored
from gpuwave._denoisers.coefficients import Shrinkage
from gpuwave._denoisers.framed_bands import FramedBands
from gpuwave._engines.bridge import bridged
from gpuwave._transforms.coefficient_lists import read_coefficients
from gpuwave.methods import Best, Method


@bridged
def select_thresholds(
    coeffs: Sequence[Any],
    method: str | Method = "bayes",
    *,
    wavelet: Any,
    transform: str = "dwt",
    sigma: Any = None,
    rule: str | None = None,
    axes: Any = None,
    norm: bool = False,
) -> list:
    """The thresholds that a method chooses for some wavelet coefficients.

    Parameters
    ----------
    coeffs, method, wavelet, transform, sigma, axes, norm
        As for `shrink`. "feature" and "mixture" have no thresholds.
    rule : str, optional
        The rule that they are for. Only those of `Oracle`, "auto" and a pair in `Fixed` depend on it.

    Returns
    -------
    list
        In the layout and the units of `coeffs`, and on their device: 0 for the approximation, and a number for each
        detail band. That is an array which broadcasts to the band if there are several items, or if the method has a
        threshold for every coefficient. Where BayesShrink finds no signal, its threshold is a million times sigma.

    Examples
    --------
    >>> coeffs = gw.wavedec2(noisy, "sym4", level=2)
    >>> approximation, coarse, fine = gw.select_thresholds(coeffs, "abe", wavelet="sym4", sigma=20)
    >>> [round(float(threshold), 1) for threshold in fine]
    [34.6, 34.6, 34.6]
    >>> gw.select_thresholds(coeffs, "context", wavelet="sym4")[-1][0].shape
    (35, 35)
    """
    method = as_method(method)
    if not has_thresholds(method):
        raise ValueError(f"method {method!r} has no thresholds; gw.shrink applies it to coefficients")
    return [0.0, *_details(Shrinkage.thresholds, coeffs, method, wavelet, transform, sigma, rule, axes, norm)]


@bridged
def shrink(
    coeffs: Sequence[Any],
    method: str | Method = "bayes",
    *,
    wavelet: Any,
    transform: str = "dwt",
    sigma: Any = None,
    rule: str | None = None,
    axes: Any = None,
    norm: bool = False,
) -> list:
    """Shrink wavelet coefficients by any method.

    A transform, `shrink` and the inverse give what `denoise` does with ``mode="periodization"``. Only `denoise` sets
    missing values and constant padding aside, and takes noise that is not white.

    Parameters
    ----------
    coeffs : list
        From `wavedec`, `wavedec2` or `wavedecn`, in any mode; or from `swt`, `swt2` or `swtn` with `trim_approx`.
    method : str or Method
        As for `denoise`. "auto" is its dyadic variant here, with nothing trained.
    wavelet : str or pywt.Wavelet, or one per axis
        That of the transform.
    transform : {"dwt", "swt"}
        Whether the transform was decimated or stationary.
    sigma : float or array, optional
        The standard deviation of white noise in the data, or one for each item. By default the median estimator's.
    rule : {"soft", "hard", "garrote", "firm"}, optional
        By default the method's own.
    axes : int or sequence of int, optional
        Those of the transform. The others index independent items, each with its own statistics.
    norm : bool
        That of the stationary transform.

    Returns
    -------
    list
        In the layout of `coeffs`, and on their device. The approximation is passed on as it is.

    Examples
    --------
    >>> coeffs = gw.swt2(noisy, "sym4", level=3, trim_approx=True)
    >>> result = gw.iswt2(gw.shrink(coeffs, "context", wavelet="sym4", transform="swt"), "sym4")
    >>> np.allclose(result, gw.denoise(noisy, "context", level=3, mode="periodization"))
    True
    """
    details = _details(Shrinkage.shrunk, coeffs, as_method(method), wavelet, transform, sigma, rule, axes, norm)
    return [coeffs[0], *details]


def _details(
    result: Callable[[Shrinkage, int, str], Any],
    coeffs: Sequence[Any],
    method: Method,
    wavelet: Any,
    transform: str,
    sigma: Any,
    rule: str | None,
    axes: Any,
    norm: bool,
) -> list:
    """Check the arguments, measure the bands, and give a `result` for each, in the layout of ``coeffs[1:]``."""
    if transform not in ("dwt", "swt"):
        raise ValueError(f"transform must be 'dwt' or 'swt', not {transform!r}")
    if norm and transform != "swt":
        raise ValueError("norm belongs to the stationary transform; pass transform='swt', or leave norm out")
    if isinstance(method, Best):
        raise ValueError(
            "method 'best' has its own filter banks, and takes no coefficients; pass the data to gw.denoise"
        )
    rule = rule_for(method, rule)
    warn_if_ignored(method, sigma, None)
    given = read_coefficients(coeffs, axes)
    if not given.levels:
        return []
    bands = FramedBands(given, wavelet, transform == "dwt", norm)
    with bands.engine.device_context():
        shrinkage = Shrinkage(bands, method, rule, sigma_by_item(sigma, bands.layout))
        return given.like(partial(result, shrinkage))
