"""Run the default denoiser's step on the kernels of gains.cu and levels.cu."""

from functools import lru_cache, partial
from math import prod

import numpy as np

from gpuwave._engines.cuda.launching import Launcher
from gpuwave._engines.cuda.variants import THREADS, by_value
from gpuwave._engines.gains import MOST_ENERGY, MOST_ODDS, SURE, Design, Network
from gpuwave._types import Array

_SHARED_BYTES = 8  # of one thread's values in a line: two floats, a complex one or a double
_WIDEST_FOR_TWO = {"enter": 15, "context": 15, "leave": 10}  # networks, for the registers to hold two samples a thread
_BOUNDS = {"SURE": SURE, "MOST_ENERGY": MOST_ENERGY, "MOST_ODDS": MOST_ODDS}
_TILE_WIDTH = 32  # as in the source


def fits(parts: int, itemsize: int) -> bool:
    """Whether shared memory has room."""
    return parts * itemsize <= _SHARED_BYTES


def floats_held(design: Design) -> int:
    """For each real sample."""
    return design.width + max(design.width, _lines(design)[-1]) + len(design.levels)


@lru_cache(maxsize=16)
def _banks(design: Design) -> list[tuple[int, ...]]:
    """The channels along each axis, and the dilation. A signal stands upright, where any dilation can be followed."""
    order = (0, 1, 2) if design.context_rows > 1 else (0, 2, 1)
    return [(*(level[axis][0] for axis in order), level[2][1]) for level in design.levels]


@lru_cache(maxsize=16)
def _levels(design: Design) -> str:
    return f"Levels<{', '.join('Bank<{}, {}, {}, {}>'.format(*bank) for bank in _banks(design))}>"


def _pixels(kernel: str, width: int, size: int) -> int:
    """For each thread, if a sample has `size` bytes."""
    return _SHARED_BYTES // size if width <= _WIDEST_FOR_TWO[kernel] else 1


@lru_cache(maxsize=16)
def _lines(design: Design) -> list[int]:
    """Where each level's start, and the end."""
    return np.cumsum([0, *(planes * rows for planes, rows, *_ in _banks(design))]).tolist()


@lru_cache(maxsize=16)
def _band_channels(design: Design) -> np.ndarray:
    return np.delete(np.arange(sum(design.sizes)), np.cumsum([0, *design.sizes[:-1]]))


def _in_quads(rows: np.ndarray) -> np.ndarray:
    return np.concatenate([rows, np.zeros((*rows.shape[:-1], -rows.shape[-1] % 4))], axis=-1)


def _weights(design: Design, network: Network, dtype: np.dtype) -> np.ndarray:
    """(items, n): the rows that `enter` reads, those of each `context`, and those of `leave`."""
    (items, width, _), bands = network.entry.shape, _band_channels(design)
    entry, exit_ = (np.zeros((items, sum(design.sizes), length)) for length in (width, width + 1))
    entry[:, np.append(bands, 0)], exit_[:, bands] = network.entry.swapaxes(1, 2), network.exit
    filters = np.concatenate([network.around, 0 * network.around[:, :, :1]], axis=2)
    context = np.concatenate([_in_quads(network.mix.swapaxes(2, 3)), _in_quads(filters)], axis=3)
    tables = _in_quads(entry), context, _in_quads(exit_)
    return np.concatenate([table.reshape(items, -1) for table in tables], axis=1, dtype=dtype)


def _noise(design: Design, network: Network, precision: np.ndarray, dtype: np.dtype) -> np.ndarray:
    channels, bands = sum(design.sizes), _band_channels(design)
    table = np.zeros((*precision.shape[:2], channels + channels % 2, 2), dtype)
    table[:, :, bands, 0], table[:, :, bands, 1] = precision, network.slope[:, None]
    return table


def removed_by_gains(
    engine: Launcher, x: Array, design: Design, network: Network, precision: np.ndarray, local: Array | None, wrap: bool
) -> Array:
    (parts, items, planes, rows, columns), dtype, width = x.shape, x.dtype, design.width
    banks, layers = _banks(design), items * planes
    high, wide = (rows, columns) if design.context_rows > 1 else (columns, rows)

    def volume(layers: int, rows: int, columns: int) -> np.ndarray:
        return by_value(np.array([layers, planes, rows, columns, wrap], np.int32))

    def stretches(pixels: int, margin: int) -> int:
        return -(-(high * (wide + 2 * margin) - 2 * margin) // (pixels * THREADS - 2 * margin))

    def low_pass(level: int, source: Array | None, taps: Array | None, out: Array, power: float) -> Array:
        *channels, dilation = banks[level]
        constants = dict(zip(("PLANES", "ROWS", "COLUMNS"), channels, strict=True))
        blocks = parts * layers * stretches(2, channels[2] // 2 * dilation)
        sizes = {"volume": volume(parts * layers, high, wide), "dilation": dilation, "scale": prod(channels) ** power}
        engine.launch("low_pass", dtype, blocks, constants, x=source, taps=taps, out=out, **sizes)
        return out

    def network_end(kernel: str, margin: int, **arrays: Array) -> None:
        pixels = _pixels(kernel, width, parts * x.itemsize)
        constants = {"LEVELS": _levels(design), "WIDTH": width, "PARTS": parts, "PIXELS": pixels, **_BOUNDS}
        arrays |= {"x": x, "lows": lows, "local": local, "noise": noise}
        blocks = layers * stretches(pixels, margin)
        engine.launch(kernel, dtype, blocks, constants, volume=volume(layers, high, wide), stride=stride, **arrays)

    def context(hidden: Array, weights: Array, dilation: int) -> Array:
        pixels, out = _pixels("context", width, x.itemsize), engine.empty(hidden.shape, dtype)
        across = _TILE_WIDTH if design.context_rows > 1 else pixels * THREADS
        blocks = layers * -(-columns // across) * -(-rows // (pixels * THREADS // across))
        constants = {"WIDTH": width, "ROWS": design.context_rows, "DILATION": dilation, "PIXELS": pixels}
        sizes = {"volume": volume(layers, rows, columns), "stride": stride}
        engine.launch("context", dtype, blocks, constants, hidden=hidden, weights=weights, out=out, **sizes)
        return out

    weights = engine.kept(dtype, partial(_weights, design, network, dtype), network.derived)
    stride, weights = weights.shape[1], weights.ravel()
    entry_size, exit_size = (sum(design.sizes) * (length + -length % 4) for length in (width, width + 1))
    noise, local = engine.asarray(_noise(design, network, precision, dtype)), engine.packed(local)
    reach, lines = max(channels // 2 * dilation for *_, channels, dilation in banks), _lines(design)

    x = source = engine.packed(x)
    lows = engine.empty((len(banks) - 1, *x.shape), dtype)
    for level in range(len(lows)):
        source = low_pass(level, source, None, lows[level], -0.5)
    hidden = engine.empty((layers, width, rows, columns), dtype)
    network_end("enter", reach, weights=weights, hidden=hidden)
    for layer, dilation in enumerate(design.dilations):
        start = entry_size + layer * (stride - entry_size - exit_size) // len(design.dilations)
        hidden = context(hidden, weights[start:], dilation)
    taps, removed = engine.empty((lines[-1], *x.shape), dtype), None
    network_end("leave", 2 * reach, weights=weights[stride - exit_size :], hidden=hidden, taps=taps)
    del hidden
    for level in reversed(range(len(banks))):
        out = lows[level - 1] if level else engine.empty(x.shape, dtype)
        removed = low_pass(level, removed, taps[lines[level] : lines[level + 1]], out, -1.5)
    return removed
