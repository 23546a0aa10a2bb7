"""The coder of Chang, Yu and Vetterli 2000, section III: a BayesShrink zero zone, and bins chosen by MDLQ."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import count, product
from math import log, prod

import numpy as np

from gpuwave import ggd
from gpuwave._codec import entropy
from gpuwave._codec.stream import Reader, Writer
from gpuwave._transforms.decimated import dwtn, waverecn
from gpuwave._types import Shape

_WAVELET, _MODE, _LEVELS = "sym8", "periodization", 4
_MOST_BINS = 1 << 12
_WIDTHS, _PATIENCE = 12, 5  # bin widths tried for each count; counts tried after the last improvement
_LEAST_SIGMA = 2.0**-10  # of data scaled to lie within 1
_LEAST_WIDTH = 2.0**-14


def _depth(shape: Shape, spatial: int) -> int:
    return min(_LEVELS, max(shape[-spatial:]).bit_length() - 1)


def _split_axes(shape: Shape, spatial: int) -> tuple[int, ...]:
    return tuple(axis for axis in range(len(shape) - spatial, len(shape)) if shape[axis] > 1) or (len(shape) - 1,)


def _bin_counts() -> Iterator[int]:
    """1, 2, 3, ..., in growing strides."""
    bins = 1
    while bins <= _MOST_BINS:
        yield bins
        bins += 1 + bins // 16


def _search(
    values: np.ndarray, edges_for: Callable, levels_for: Callable, sigma: float, sign_bits: int
) -> tuple[int, float]:
    """The count of bins and their width that minimise the criterion, equation (31), for sorted `values`."""
    sums, best, waited = np.concatenate([[0], values.cumsum(dtype=float)]), (np.inf, 1, 1.0), count()
    for bins in _bin_counts():
        widths, edges = edges_for(bins)
        cuts = np.searchsorted(values, edges, side="right")
        cuts[:, 0], cuts[:, -1] = 0, len(values)
        levels, members = levels_for(bins, widths), np.diff(cuts)
        # The sum of the squared values is the same for every choice, and is left out.
        error = (members * levels**2 - 2 * levels * np.diff(sums[cuts])).sum(axis=1)
        bits = -(members * np.log2(np.maximum(members, 1) / len(values))).sum(axis=1) + sign_bits * members[:, 1:].sum(
            axis=1
        )
        cost = error / (2 * sigma**2 * log(2)) + bits
        if cost.min() < best[0]:
            best, waited = (cost.min(), bins, float(widths[cost.argmin()])), count()
        elif next(waited) == _PATIENCE:
            break
    return best[1:]


def _widths(largest: float, bins: int) -> np.ndarray:
    """The paper's range, in values that the file holds exactly."""
    widths = np.linspace(largest / (bins + 5), largest / max(bins - 1.5, 0.5), _WIDTHS)
    return widths.clip(_LEAST_WIDTH, 6e4).astype(np.float16).astype(float)


def _edges(bins: int, widths: np.ndarray) -> np.ndarray:
    return widths[:, None] * np.array([*range(bins), np.inf])


def _detail_levels(sigma_x: float, shape: float, bins: int, widths: np.ndarray) -> np.ndarray:
    return np.pad(ggd.centroids(_edges(bins, widths), sigma_x, shape), ((0, 0), (1, 0)))


def _flat_levels(bins: int, widths: np.ndarray) -> np.ndarray:
    return widths[:, None] * np.arange(-bins, bins + 1)


def _write_symbols(out: Writer, encoder: entropy.Encoder, symbols: np.ndarray, alphabet: int) -> None:
    """First-order coding. The counts go in the file as their square roots, which is all the precision they need."""
    roots = np.sqrt(np.bincount(symbols.ravel(), minlength=alphabet)).round().astype(np.int64)
    out.counts(*roots.tolist())
    encoder.symbols(symbols.ravel(), _table(roots))


def _table(roots: np.ndarray) -> np.ndarray:
    return entropy.frequencies(16 * roots**2 + 1)


def _encode_detail(out: Writer, encoder: entropy.Encoder, band: np.ndarray, sigma: float) -> None:
    sigma_x, shape = (float(np.float16(min(value, 6e4))) for value in ggd.fit(band, sigma))
    sizes = np.abs(band)
    if sigma_x < _LEAST_WIDTH or (threshold := sigma**2 / sigma_x) >= sizes.max():
        out.counts(0)
        return

    def edges_for(bins: int) -> tuple[np.ndarray, np.ndarray]:
        widths = _widths(float(sizes.max()), bins)
        return widths, np.pad(threshold + _edges(bins, widths), ((0, 0), (1, 0))).astype(sizes.dtype)

    bins, width = _search(np.sort(sizes, axis=None), edges_for, partial(_detail_levels, sigma_x, shape), sigma, 1)
    symbols = np.ceil((sizes - threshold) / width).clip(0, bins).astype(np.int32)
    out.counts(bins)
    out.real("e", width, sigma_x, shape)
    _write_symbols(out, encoder, symbols, bins + 1)
    encoder.bits(band[symbols != 0] < 0)


def _encode_approximation(out: Writer, encoder: entropy.Encoder, band: np.ndarray, sigma: float) -> None:
    mean = float(band.mean(dtype=np.float32))
    centred = band.astype(float) - mean

    def edges_for(bins: int) -> tuple[np.ndarray, np.ndarray]:
        widths = _widths(float(np.abs(centred).max()), bins)
        return widths, widths[:, None] * (np.arange(-bins, bins + 2) - 0.5)

    bins, width = _search(np.sort(centred, axis=None), edges_for, _flat_levels, sigma, 0)
    out.counts(bins)
    out.real("e", width)
    out.real("f", mean)
    _write_symbols(out, encoder, np.rint(centred / width).clip(-bins, bins).astype(np.int32) + bins, 2 * bins + 1)


def encode(x: np.ndarray, spatial: int, sigma: float) -> bytes:
    """The last `spatial` axes are transformed."""
    out, encoder, sigma, axes = (
        Writer(),
        entropy.Encoder(),
        max(sigma, _LEAST_SIGMA),
        _split_axes(x.shape, spatial),
    )
    for _ in range(_depth(x.shape, spatial)):
        x, *details = dwtn(x, _WAVELET, _MODE, axes).values()
        for band in details:
            _encode_detail(out, encoder, band, sigma)
    _encode_approximation(out, encoder, x, sigma)
    encoder.write(out)
    return bytes(out)


def _read_table(data: Reader, alphabet: int) -> np.ndarray:
    return _table(np.array([data.count(1 << 17) for _ in range(alphabet)]))


def _read_detail(data: Reader) -> tuple[np.ndarray, np.ndarray] | None:
    """The band's levels and its model."""
    if not (bins := data.count(_MOST_BINS)):
        return None
    width, sigma_x, shape = (
        data.real("e", _LEAST_WIDTH),
        data.real("e", _LEAST_WIDTH),
        data.real("e", 0.19, 10),
    )
    return _detail_levels(sigma_x, shape, bins, np.array([width]))[0].astype(np.float32), _read_table(data, bins + 1)


def decode(data: Reader, shape: Shape, spatial: int) -> np.ndarray:
    axes, band_shape = _split_axes(shape, spatial), shape
    keys = ["".join(key) for key in product("ad", repeat=len(axes))][1:]
    plans = [{key: _read_detail(data) for key in keys} for _ in range(_depth(shape, spatial))]
    bins = data.count(_MOST_BINS, least=1)
    flat = _flat_levels(bins, np.array([data.real("e", _LEAST_WIDTH)]))[0] + data.real("f", -1e9, 1e9)
    table, decoder = _read_table(data, 2 * bins + 1), entropy.Decoder(data)
    levels: list[dict[str, np.ndarray]] = []
    for plan in plans:
        band_shape = tuple(-(-n // 2) if axis in axes else n for axis, n in enumerate(band_shape))
        levels.insert(0, {key: _decode_detail(decoder, band_shape, found) for key, found in plan.items()})
    approximation = flat.astype(np.float32)[decoder.symbols(prod(band_shape), table)].reshape(band_shape)
    decoder.finish()
    return waverecn([approximation, *levels], _WAVELET, _MODE, axes)[tuple(map(slice, shape))]


def _decode_detail(decoder: entropy.Decoder, shape: Shape, plan: tuple[np.ndarray, np.ndarray] | None) -> np.ndarray:
    if plan is None:
        return np.zeros(shape, np.float32)
    symbols = decoder.symbols(prod(shape), plan[1]).reshape(shape)
    return entropy.with_signs(decoder, symbols, plan[0][symbols[symbols != 0]])
