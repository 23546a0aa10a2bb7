"""Multiresolution analysis: the data as a sum of components, one for each band."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial, reduce
from operator import add
from typing import Any

from gpuwave._checks import as_axes
from gpuwave._engines import engine_for
from gpuwave._engines.bridge import bridged
from gpuwave._transforms.decimated import wavedecn, waverecn
from gpuwave._transforms.operands import as_floats
from gpuwave._transforms.stationary import iswtn, swtn
from gpuwave._types import Array


@bridged
def mran(
    data: Array,
    wavelet: Any,
    level: int | None = None,
    axes: Any = None,
    transform: str = "swtn",
    mode: Any = "periodization",
) -> list:
    """Split data of any rank into components of their own shape, which add up to them.

    Parameters
    ----------
    data, wavelet, axes
        As for `dwtn`.
    level : int, optional
        By default that of `wavedecn`; for the stationary transform, how often all lengths can be halved.
    transform : {"swtn", "dwtn"}
        Stationary or decimated.
    mode : str
        As for `dwtn`. The stationary transform takes only "periodization".

    Returns
    -------
    list
        In the layout of `wavedecn`.

    Examples
    --------
    >>> smooth, coarse, fine = gw.mran(noisy, "db2", level=2)
    >>> fine["dd"].shape
    (64, 64)
    """
    stationary = _is_stationary(transform, "n")
    _, (x,) = as_floats(data)
    if not stationary:
        inverse = partial(waverecn, wavelet=wavelet, mode=mode, axes=axes)
        return _components(x, wavedecn(x, wavelet, mode, level, axes), inverse)
    if mode != "periodization":
        raise ValueError(f"the stationary transform takes only mode 'periodization', not {mode!r}")
    if level is None:
        level = _halvings(x.shape) or _halvings([x.shape[axis] for axis in as_axes(axes, x.ndim)])
    coeffs = swtn(x, wavelet, level, axes=axes, trim_approx=True, norm=True)
    return _components(x, coeffs, partial(iswtn, wavelet=wavelet, axes=axes, norm=True))


@bridged
def mra2(
    data: Array,
    wavelet: Any,
    level: int | None = None,
    axes: Any = (-2, -1),
    transform: str = "swt2",
    mode: Any = "periodization",
) -> list:
    """`mran` along two axes.

    Parameters
    ----------
    data, wavelet, level, axes, mode
        As for `mran`.
    transform : {"swt2", "dwt2"}
        Stationary or decimated.

    Returns
    -------
    list
        In the layout of `wavedec2`.

    Examples
    --------
    >>> smooth, (horizontal, vertical, diagonal) = gw.mra2(noisy, "db2", level=1)
    >>> np.allclose(smooth + horizontal + vertical + diagonal, noisy)
    True
    """
    if len(axes) != 2:
        raise ValueError(f"axes must name two axes, not {axes!r}; for any other number, use mran")
    smooth, *levels = mran(data, wavelet, level, axes, "swtn" if _is_stationary(transform, "2") else "dwtn", mode)
    return [smooth, *((bands["da"], bands["ad"], bands["dd"]) for bands in levels)]


@bridged
def mra(
    data: Array,
    wavelet: Any,
    level: int | None = None,
    axis: int = -1,
    transform: str = "swt",
    mode: Any = "periodization",
) -> list:
    """`mran` along one axis.

    Parameters
    ----------
    data, wavelet, level, mode
        As for `mran`.
    axis : int
        The axis to transform.
    transform : {"swt", "dwt"}
        Stationary or decimated.

    Returns
    -------
    list
        In the layout of `wavedec`.

    Examples
    --------
    >>> [part.round(9).tolist() for part in gw.mra([1, 3], "haar", transform="dwt")]
    [[2.0, 2.0], [-1.0, 1.0]]
    """
    stationary = _is_stationary(transform, "")
    _, (x,) = as_floats(data)
    if stationary and level is None:
        level = _halvings([x.shape[chosen] for chosen in as_axes(axis, x.ndim)])
    smooth, *levels = mran(x, wavelet, level, (axis,), "swtn" if stationary else "dwtn", mode)
    return [smooth, *(bands["d"] for bands in levels)]


def imran(mra_coeffs: Sequence[Any]) -> Array:
    """Undo `mran`, by adding the components.

    Parameters
    ----------
    mra_coeffs : list
        As from `mran`.

    Returns
    -------
    array
        The sum.

    Examples
    --------
    >>> np.allclose(gw.imran(gw.mran(noisy, "db2", 2)), noisy)
    True
    """
    return reduce(add, _bands(mra_coeffs))


def imra2(mra_coeffs: Sequence[Any]) -> Array:
    """Undo `mra2`. See `imran`.

    Examples
    --------
    >>> np.allclose(gw.imra2(gw.mra2(noisy, "db2", 2)), noisy)
    True
    """
    return imran(mra_coeffs)


def imra(mra_coeffs: Sequence[Any]) -> Array:
    """Undo `mra`. See `imran`.

    Examples
    --------
    >>> np.allclose(gw.imra(gw.mra(noisy, "db2", 2)), noisy)
    True
    """
    return imran(mra_coeffs)


def _is_stationary(transform: str, ending: str) -> bool:
    """Whether the argument `transform` is "swt" rather than "dwt", each with the `ending` for the function's rank."""
    if transform not in (f"swt{ending}", f"dwt{ending}"):
        raise ValueError(f"transform must be 'swt{ending}' or 'dwt{ending}', not {transform!r}")
    return transform.startswith("swt")


def _halvings(lengths: Sequence[int]) -> int:
    """How often all the `lengths` can be halved exactly."""
    return min((length & -length).bit_length() - 1 for length in lengths)


def _bands(levels: Sequence[Any]) -> Iterator[Array]:
    """Every array in a list of levels, in any of the three layouts."""
    for level in levels:
        if isinstance(level, Mapping):
            yield from level.values()
        elif isinstance(level, tuple | list):
            yield from level
        else:
            yield level


def _components(x: Array, coeffs: list, inverse: Callable[[list], Array]) -> list:
    """The component of `x` in each band of its `coeffs`, in their layout.

    Each band is inverted alone. One band of zeros in each other level tells the shapes.
    """
    engine = engine_for(x)
    whole = tuple(slice(0, length) for length in x.shape)
    with engine.device_context():
        blank = [engine.xp.zeros_like(coeffs[0])]
        blank += [{key: engine.xp.zeros_like(band) for key, band in list(level.items())[:1]} for level in coeffs[1:]]

    def alone(depth: int, level: Any) -> Array:
        return inverse([*blank[:depth], level, *blank[depth + 1 :]])[whole]

    levels = enumerate(coeffs[1:], 1)
    return [alone(0, coeffs[0]), *({key: alone(i, {key: band}) for key, band in level.items()} for i, level in levels)]
