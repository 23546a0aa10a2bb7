"""The coder of Chang, Yu and Vetterli 2000, section III: a BayesShrink zero zone, and bins chosen by MDLQ.

Equation numbers are those of "Adaptive wavelet thresholding for image denoising and compression",
doi:10.1109/83.862633. Data are scaled to lie within 1. docs/gwz-format.md has the layout of the bytes.
"""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from math import log, prod

import numpy as np

from gpuwave import ggd
from gpuwave._codec import entropy
from gpuwave._codec.stream import Reader, Writer
from gpuwave._transforms.band_noise import band_variances
from gpuwave._transforms.decimated import dwtn, waverecn
from gpuwave._transforms.filters import as_bank
from gpuwave._transforms.frames import wavelet_frame
from gpuwave._types import Shape

# The paper's transform, and the limits of the file format.
_WAVELET = "sym8"
_MODE = "periodization"
_LEVELS = 4
_MOST_BINS = 1 << 12
_LEAST_WIDTH = 2.0**-14  # the least normal number in half precision, in which widths are stored
_LARGEST_HALF = 6e4  # just under the greatest
_LARGEST_ROOT = 1 << 17  # of a symbol's count

_WIDTHS = 12  # bin widths that are tried for each count of bins
_PATIENCE = 5  # counts that are tried after the last improvement
_LEAST_SIGMA = 2.0**-10  # The criterion divides by the noise's variance, so data with less count as having this much.


def _depth(shape: Shape, spatial: int) -> int:
    """How many levels data of `shape` get, whose last `spatial` axes are transformed."""
    return min(_LEVELS, max(shape[-spatial:]).bit_length() - 1)


def _split_axes(shape: Shape, spatial: int) -> tuple[int, ...]:
    """The axes that are transformed: the last `spatial`, unless they have length 1."""
    return tuple(axis for axis in range(len(shape) - spatial, len(shape)) if shape[axis] > 1) or (len(shape) - 1,)


def _bin_counts() -> Iterator[int]:
    """The counts of bins to try: 1, 2, 3, ..., in growing strides."""
    bins = 1
    while bins <= _MOST_BINS:
        yield bins
        bins += 1 + bins // 16


def _search(
    values: np.ndarray, edges_for: Callable, levels_for: Callable, sigma: float, sign_bits: int
) -> tuple[int, float]:
    """The count of bins and their width that minimise the criterion, equation (31), for sorted `values`.

    ``edges_for(bins)`` gives the widths to try, and a row of edges for each. ``levels_for(bins, widths, members)``
    gives the reconstruction levels, at least of the bins that have members. All but the first bin cost `sign_bits`.
    """
    sums = np.concatenate([[0], values.cumsum(dtype=float)])
    least_cost = np.inf
    best = 1, 1.0
    tries_since_best = 0
    for bins in _bin_counts():
        widths, edges = edges_for(bins)
        cuts = np.searchsorted(values, edges, side="right")
        cuts[:, 0] = 0
        cuts[:, -1] = len(values)
        members = np.diff(cuts)
        levels = levels_for(bins, widths, members)
        # The sum of the squared values is the same for every choice, and is left out.
        error = (members * levels**2 - 2 * levels * np.diff(sums[cuts])).sum(axis=1)
        entropy_bits = -(members * np.log2(np.maximum(members, 1) / len(values))).sum(axis=1)
        cost = error / (2 * sigma**2 * log(2)) + (entropy_bits + sign_bits * members[:, 1:].sum(axis=1))
        if cost.min() < least_cost:
            least_cost = cost.min()
            best = bins, float(widths[cost.argmin()])
            tries_since_best = 0
        elif tries_since_best == _PATIENCE:
            break
        else:
            tries_since_best += 1
    return best


def _widths(largest: float, bins: int) -> np.ndarray:
    """The bin widths to try for magnitudes up to `largest`: the paper's range, as the file can store them."""
    widths = np.linspace(largest / (bins + 5), largest / max(bins - 1.5, 0.5), _WIDTHS)
    return widths.clip(_LEAST_WIDTH, _LARGEST_HALF).astype(np.float16).astype(float)


def _edges(bins: int, widths: np.ndarray) -> np.ndarray:
    """The edges of so many `bins` from zero, for each of the `widths`, as (widths, bins + 1).

    The last bin has no end.
    """
    return widths[:, None] * np.array([*range(bins), np.inf])


def _detail_levels(sigma_x: float, shape: float, bins: int, widths: np.ndarray) -> np.ndarray:
    """The reconstruction levels as (widths, bins + 1): zero, and then each bin's centroid under the prior."""
    return np.pad(ggd.centroids(_edges(bins, widths), sigma_x, shape), ((0, 0), (1, 0)))


def _occupied_levels(sigma_x: float, shape: float, bins: int, widths: np.ndarray, members: np.ndarray) -> np.ndarray:
    """`_detail_levels` for the bins that have `members`; the others may be zero.

    With little noise, a small band is tried with thousands of bins, nearly all empty, and centroids are slow to
    compute.
    """
    occupied = members[:, 1:] > 0
    if occupied.mean() > 0.5:  # Neighbouring bins share an edge, so it is then quicker to do them all.
        return _detail_levels(sigma_x, shape, bins, widths)
    edges = _edges(bins, widths)
    pairs = np.stack([edges[:, :-1][occupied], edges[:, 1:][occupied]], axis=1)
    levels = np.zeros(members.shape)
    levels[:, 1:][occupied] = ggd.centroids(pairs, sigma_x, shape)[:, 0]
    return levels


def _uniform_levels(bins: int, widths: np.ndarray) -> np.ndarray:
    """The approximation's reconstruction levels, as (widths, 2 * bins + 1)."""
    return widths[:, None] * np.arange(-bins, bins + 1)


def _write_symbols(out: Writer, encoder: entropy.Encoder, symbols: np.ndarray, alphabet: int) -> None:
    """Code symbols by their own histogram. Its counts go in the file as square roots, which are precise enough."""
    roots = np.sqrt(np.bincount(symbols.ravel(), minlength=alphabet)).round().astype(np.int64)
    out.counts(*roots.tolist())
    encoder.symbols(symbols.ravel(), _table(roots))


def _table(roots: np.ndarray) -> np.ndarray:
    """The entropy coder's frequencies, from the square roots of the counts. None is zero."""
    return entropy.frequencies(16 * roots**2 + 1)


def _encode_detail(out: Writer, encoder: entropy.Encoder, band: np.ndarray, sigma: float) -> None:
    """Code one detail band: its prior, its bins, each coefficient's bin, and the signs. A band of noise is one zero."""
    sigma_x, shape = (float(np.float16(min(value, _LARGEST_HALF))) for value in ggd.fit(band, sigma))
    magnitudes = np.abs(band)
    if sigma_x < _LEAST_WIDTH or (threshold := sigma**2 / sigma_x) >= magnitudes.max():
        out.counts(0)
        return

    def edges_for(bins: int) -> tuple[np.ndarray, np.ndarray]:
        widths = _widths(float(magnitudes.max()), bins)
        return widths, np.pad(threshold + _edges(bins, widths), ((0, 0), (1, 0))).astype(magnitudes.dtype)

    bins, width = _search(
        np.sort(magnitudes, axis=None), edges_for, partial(_occupied_levels, sigma_x, shape), sigma, sign_bits=1
    )
    symbols = np.ceil((magnitudes - threshold) / width).clip(0, bins).astype(np.int32)
    out.counts(bins)
    out.real("e", width, sigma_x, shape)
    _write_symbols(out, encoder, symbols, bins + 1)
    encoder.bits(band[symbols != 0] < 0)


def _encode_approximation(out: Writer, encoder: entropy.Encoder, band: np.ndarray, sigma: float) -> None:
    """Code the approximation about its mean, with a uniform quantiser."""
    mean = float(band.mean(dtype=np.float32))
    centred = band.astype(float) - mean

    def edges_for(bins: int) -> tuple[np.ndarray, np.ndarray]:
        widths = _widths(float(np.abs(centred).max()), bins)
        return widths, widths[:, None] * (np.arange(-bins, bins + 2) - 0.5)

    def levels_for(bins: int, widths: np.ndarray, members: np.ndarray) -> np.ndarray:
        return _uniform_levels(bins, widths)

    bins, width = _search(np.sort(centred, axis=None), edges_for, levels_for, sigma, sign_bits=0)
    out.counts(bins)
    out.real("e", width)
    out.real("f", mean)
    _write_symbols(out, encoder, np.rint(centred / width).clip(-bins, bins).astype(np.int32) + bins, 2 * bins + 1)


def _band_sigmas(root_spectrum: np.ndarray, axes: tuple[int, ...], depth: int) -> list[np.ndarray]:
    """The noise's sigma in the bands of each level, in the order of `dwtn`: the approximation first."""
    if root_spectrum.size == 1:  # The wavelet is orthogonal.
        return [np.full(2 ** len(axes), root_spectrum.item())] * depth
    frame = wavelet_frame((as_bank(_WAVELET),) * len(axes), (depth,) * len(axes), _MODE, True)
    spectrum = np.square(root_spectrum).reshape(1, *(root_spectrum.shape[axis] for axis in axes))
    return [np.sqrt(band_variances(frame, level, spectrum)).ravel() for level in range(depth)]


def encode(x: np.ndarray, spatial: int, root_spectrum: np.ndarray) -> bytes:
    """The coded bytes of `x`, whose last `spatial` axes are transformed.

    `root_spectrum` is the root of its noise's power spectrum, in its rank. For white noise that is just the sigma.
    """
    out = Writer()
    encoder = entropy.Encoder()
    axes = _split_axes(x.shape, spatial)
    of_approximation = float(root_spectrum.mean())
    for sigmas in _band_sigmas(root_spectrum, axes, _depth(x.shape, spatial)):
        x, *details = dwtn(x, _WAVELET, _MODE, axes).values()
        of_approximation, *of_details = sigmas.tolist()
        for band, sigma in zip(details, of_details, strict=True):
            _encode_detail(out, encoder, band, max(sigma, _LEAST_SIGMA))
    _encode_approximation(out, encoder, x, max(of_approximation, _LEAST_SIGMA))
    encoder.write(out)
    return bytes(out)


def _read_table(data: Reader, alphabet: int) -> np.ndarray:
    """The frequencies that `_write_symbols` wrote."""
    return _table(np.array([data.count(_LARGEST_ROOT) for _ in range(alphabet)]))


def _read_detail(data: Reader) -> tuple[np.ndarray, np.ndarray] | None:
    """A detail band's reconstruction levels and frequencies; None if the band is all zero."""
    if not (bins := data.count(_MOST_BINS)):
        return None
    width = data.real("e", _LEAST_WIDTH)
    sigma_x = data.real("e", _LEAST_WIDTH)
    shape = data.real("e", 0.19, 10)
    return _detail_levels(sigma_x, shape, bins, np.array([width]))[0].astype(np.float32), _read_table(data, bins + 1)


def decode(data: Reader, shape: Shape, spatial: int) -> np.ndarray:
    """Undo `encode`, for data of that `shape`."""
    axes = _split_axes(shape, spatial)
    band_shape = shape
    keys = ["".join(key) for key in product("ad", repeat=len(axes))][1:]
    plans = [{key: _read_detail(data) for key in keys} for _ in range(_depth(shape, spatial))]
    bins = data.count(_MOST_BINS, least=1)
    uniform = _uniform_levels(bins, np.array([data.real("e", _LEAST_WIDTH)]))[0] + data.real("f", -1e9, 1e9)
    table = _read_table(data, 2 * bins + 1)
    decoder = entropy.Decoder(data)
    levels: list[dict[str, np.ndarray]] = []
    for plan in plans:
        band_shape = tuple(-(-n // 2) if axis in axes else n for axis, n in enumerate(band_shape))
        levels.insert(0, {key: _decode_detail(decoder, band_shape, band_plan) for key, band_plan in plan.items()})
    approximation = uniform.astype(np.float32)[decoder.symbols(prod(band_shape), table)].reshape(band_shape)
    decoder.finish()
    return waverecn([approximation, *levels], _WAVELET, _MODE, axes)[tuple(map(slice, shape))]


def _decode_detail(decoder: entropy.Decoder, shape: Shape, plan: tuple[np.ndarray, np.ndarray] | None) -> np.ndarray:
    """A detail band of `shape`, given what `_read_detail` read for it."""
    if plan is None:
        return np.zeros(shape, np.float32)
    symbols = decoder.symbols(prod(shape), plan[1]).reshape(shape)
    return entropy.with_signs(decoder, symbols, plan[0][symbols[symbols != 0]])
