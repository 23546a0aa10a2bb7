"""Run the default's step on the kernels of gains.cu, hidden_layer.cu and low_pass.cu, or of whole_pass.cu.

A layer here is one plane of one item, except in the names of the network's layers.
"""

from functools import lru_cache, partial
from math import prod
from typing import NamedTuple

import numpy as np

from gpuwave._engines.cuda.launcher import Launcher
from gpuwave._engines.cuda.variants import THREADS, by_value
from gpuwave._engines.gain_network import CERTAIN_LOG_SNR, MAX_LOGIT, MAX_SNR, WIDTH, GainArchitecture, GainWeights
from gpuwave._types import Array

_SHARED_BYTES = 8  # of one thread's values in a line of shared memory: two floats, a complex one or a double
_NETWORK = {"WIDTH": WIDTH, "CERTAIN_LOG_SNR": CERTAIN_LOG_SNR, "MAX_SNR": MAX_SNR, "MAX_LOGIT": MAX_LOGIT}
_TILE_WIDTH = 32  # as in hidden_layer.cu and whole_pass.cu
_LOW_PASS_RUN = 8  # outputs down a column, for each thread
_WHOLE_PASS_THREADS = 512  # two positions each, whose hidden channels all but fill its registers
_WIDEST_HALO = 4  # of a whole pass. With more, over half of its work would be done twice.
_QUAD = 4  # weights in one load, as in banks.cuh


class _Bank(NamedTuple):
    """A level's channels along each axis, and its dilation: the arguments of `Bank` in banks.cuh."""

    planes: int
    rows: int
    columns: int
    dilation: int


class _Chain(NamedTuple):
    """What links a pass to those before and after it, as low_pass.cu describes."""

    input: Array = None
    data: Array | None = None
    carry: Array | None = None


def fits(parts: int, itemsize: int) -> bool:
    """Whether shared memory has room for samples of so many `parts`, each of `itemsize` bytes."""
    return parts * itemsize <= _SHARED_BYTES


def floats_held(architecture: GainArchitecture) -> int:
    """How many floats the kernels hold in global memory for each real sample."""
    return WIDTH + max(WIDTH, _first_lines(architecture)[-1]) + len(architecture.levels)


def removed_by_gains(
    engine: Launcher,
    x: Array,
    architecture: GainArchitecture,
    weights: GainWeights,
    precision: np.ndarray,
    relative_precision: Array | None,
    wrap: bool,
    data: Array | None,
    carry: np.ndarray | None,
) -> Array:
    """`Engine.removed_by_gains`: low-pass down the levels, run the network, and merge up again."""
    items, planes, rows, columns = x.shape[1:]
    dtype = x.dtype
    levels = len(architecture.levels)
    table = engine.cached_table(dtype, partial(_packed_weights, architecture, weights, dtype), weights.packed)
    weights_per_item = table.shape[1] if len(table) > 1 else 0  # With 0, all items read the one row.
    kernels = _Kernels(engine, architecture, x.shape, dtype, wrap, weights_per_item)
    noise = engine.asarray(_packed_noise(architecture, weights, precision, dtype))
    relative_precision = engine.packed(relative_precision)
    is_first_pass = data is None or data is x
    x = source = engine.packed(x)
    carries = None if carry is None else engine.constant(np.tile(carry, (len(x), 1)).astype(dtype))
    chain = _Chain(x, x if is_first_pass else engine.packed(data), carries)
    if len(x) == 1 and dtype == np.float32 and _fits_one_kernel(architecture):
        return kernels.whole_pass(chain, relative_precision=relative_precision, weights=table, noise=noise)

    input_weights, *hidden_weights, output_weights = (table.ravel()[start:] for start in _layer_starts(architecture))
    lows = engine.empty((levels - 1, *x.shape), dtype)
    for level in range(levels - 1):
        source = kernels.low_pass(level, source, None, lows[level], is_merge=False, chain=_Chain())

    inputs = {"x": x, "lows": lows, "relative_precision": relative_precision, "noise": noise}
    hidden = engine.empty((items * planes, WIDTH // _QUAD, rows, columns, _QUAD), dtype)
    kernels.end_layer("input_layer", weights=input_weights, hidden=hidden, **inputs)
    for layer_weights, dilation in zip(hidden_weights, architecture.dilations, strict=True):
        hidden = kernels.hidden_layer(hidden, layer_weights, dilation)
    first_lines = _first_lines(architecture)
    taps = engine.empty((first_lines[-1], *x.shape), dtype)
    kernels.end_layer("output_layer", weights=output_weights, hidden=hidden, taps=taps, **inputs)
    del hidden

    removed = None
    for level in reversed(range(1, levels)):
        level_taps = taps[first_lines[level] : first_lines[level + 1]]
        removed = kernels.low_pass(level, removed, level_taps, lows[level - 1], is_merge=True, chain=_Chain())
    out = engine.empty(x.shape, dtype)
    return kernels.low_pass(0, removed, taps[: first_lines[1]], out, is_merge=True, chain=chain)


class _Kernels:
    """The launches for data of one `shape`, which is (parts, items, planes, rows, columns)."""

    def __init__(
        self,
        engine: Launcher,
        architecture: GainArchitecture,
        shape: tuple[int, ...],
        dtype: np.dtype,
        wrap: bool,
        weights_per_item: int,
    ) -> None:
        """The filter banks see a signal upright, as one column; the hidden layers see it as it is."""
        self._engine = engine
        self._architecture = architecture
        self._dtype = dtype
        self._wrap = wrap
        self._stride = weights_per_item
        self._parts, items, self._planes = shape[:3]
        self._layers = items * self._planes
        self._plane = shape[3:]
        self._plane_for_banks = self._plane if architecture.kernel_rows > 1 else self._plane[::-1]

    def low_pass(
        self, level: int, x: Array | None, taps: Array | None, out: Array, is_merge: bool, chain: _Chain
    ) -> Array:
        """Write and return `out`: a level's low-pass band of `x`, or its merge of `x` as that band with the `taps`."""
        bank = _banks(self._architecture)[level]
        layers = self._parts * self._layers
        rows, columns = self._plane_for_banks
        run = _LOW_PASS_RUN if self._architecture.kernel_rows > 1 else 1
        groups = _groups_of_rows(rows, run, bank.dilation)
        blocks = layers * _stretches(groups, columns, 1, bank.columns // 2 * bank.dilation)
        constants = {"PLANES": bank.planes, "ROWS": bank.rows, "COLUMNS": bank.columns, "RUN": run}
        # Each of n orthonormal low-pass taps is n**-0.5, and a merge also divides by n.
        scale = prod(bank[:3]) ** (-1.5 if is_merge else -0.5)
        sizes = {"volume": self._volume(layers, self._plane_for_banks), "dilation": bank.dilation, "scale": scale}
        arrays = {"x": x, "taps": taps, "out": out, **chain._asdict()}
        self._engine.launch("low_pass", self._dtype, blocks, constants, **arrays, **sizes)
        return out

    def end_layer(self, kernel: str, **arrays: Array) -> None:
        """Launch "input_layer" or "output_layer". The second also merges along the rows, so its margin is double."""
        architecture = self._architecture
        pixels = _SHARED_BYTES // (self._parts * self._dtype.itemsize)
        radius = max(bank.columns // 2 * bank.dilation for bank in _banks(architecture))
        margin = radius if kernel == "input_layer" else 2 * radius
        rows, columns = self._plane_for_banks
        blocks = self._layers * _stretches(rows, columns, pixels, margin)
        constants = {"LEVELS": _levels_type(architecture), "PARTS": self._parts, "PIXELS": pixels} | _NETWORK
        volume = self._volume(self._layers, self._plane_for_banks)
        self._engine.launch(kernel, self._dtype, blocks, constants, volume=volume, stride=self._stride, **arrays)

    def hidden_layer(self, hidden: Array, weights: Array, dilation: int) -> Array:
        """The hidden channels after one more layer, in a new array."""
        architecture = self._architecture
        rows, columns = self._plane
        pixels = _SHARED_BYTES // self._dtype.itemsize
        tile_width = _TILE_WIDTH if architecture.kernel_rows > 1 else pixels * THREADS
        tile_height = pixels * THREADS // tile_width
        blocks = self._layers * -(-columns // tile_width) * _groups_of_rows(rows, tile_height, dilation)
        out = self._engine.empty(hidden.shape, self._dtype)
        sizes = {"ROWS": architecture.kernel_rows, "DILATION": dilation, "PIXELS": pixels} | _NETWORK
        layout = {"volume": self._volume(self._layers, self._plane), "stride": self._stride}
        self._engine.launch(
            "hidden_layer", self._dtype, blocks, sizes, hidden=hidden, weights=weights, out=out, **layout
        )
        return out

    def whole_pass(self, chain: _Chain, **arrays: Array) -> Array:
        """The pass's result, from one launch."""
        architecture = self._architecture
        useful = _TILE_WIDTH - 2 * _halo(architecture)
        blocks = self._layers * prod(-(-length // useful) for length in self._plane)
        dilations = {"COARSE": _banks(architecture)[1].dilation, "DILATION": architecture.dilations[0]}
        constants = dilations | {"BLOCK_THREADS": _WHOLE_PASS_THREADS} | _NETWORK
        out = self._engine.empty(chain.input.shape, self._dtype)
        arrays |= {"x": chain.input, "data": chain.data, "carry": chain.carry, "out": out}
        layout = {"volume": self._volume(self._layers, self._plane), "stride": self._stride}
        self._engine.launch("whole_pass", self._dtype, blocks, constants, **arrays, **layout)
        return out

    def _volume(self, layers: int, plane: tuple[int, ...]) -> np.ndarray:
        """The kernels' `Volume`."""
        return by_value(np.array([layers, self._planes, *plane, self._wrap], np.int32))


def _stretches(rows: int, columns: int, pixels: int, margin: int) -> int:
    """How many blocks cover a plane, with so many `pixels` a thread; `Stretch` in banks.cuh counts the same."""
    return -(-(rows * (columns + 2 * margin) - 2 * margin) // (pixels * THREADS - 2 * margin))


def _groups_of_rows(rows: int, run: int, dilation: int) -> int:
    """How many groups of `run` rows, a `dilation` apart, cover a plane; banks.cuh counts the same."""
    return -(-rows // (run * dilation)) * min(dilation, rows)


def _halo(architecture: GainArchitecture) -> int:
    """How far from a sample its result needs the first hidden channels."""
    return architecture.radius(2) + sum(architecture.dilations)


@lru_cache(maxsize=16)
def _fits_one_kernel(architecture: GainArchitecture) -> bool:
    """Whether whole_pass.cu can run the pass, and gains by it."""
    banks = _banks(architecture)
    has_two_levels_of_3x3 = [(bank.planes, bank.rows, bank.columns) for bank in banks] == [(1, 3, 3)] * 2
    has_one_hidden_layer = len(architecture.dilations) == 1
    has_form = has_two_levels_of_3x3 and banks[0].dilation == 1 and has_one_hidden_layer
    return has_form and _halo(architecture) <= _WIDEST_HALO


@lru_cache(maxsize=16)
def _banks(architecture: GainArchitecture) -> list[_Bank]:
    """Each level's bank. A signal stands upright, since down a column any dilation can be followed."""
    banks = []
    for (planes, _), (rows, _), (columns, dilation) in architecture.levels:
        if architecture.kernel_rows == 1:
            rows, columns = columns, rows
        banks.append(_Bank(planes, rows, columns, dilation))
    return banks


@lru_cache(maxsize=16)
def _levels_type(architecture: GainArchitecture) -> str:
    """The C++ type that describes all the levels."""
    banks = ", ".join("Bank<{}, {}, {}, {}>".format(*bank) for bank in _banks(architecture))
    return f"Levels<{banks}>"


@lru_cache(maxsize=16)
def _first_lines(architecture: GainArchitecture) -> list[int]:
    """Where each level's lines start, and where the last ends. A line is one channel across planes and rows."""
    return np.cumsum([0, *(bank.planes * bank.rows for bank in _banks(architecture))]).tolist()


@lru_cache(maxsize=16)
def _layer_starts(architecture: GainArchitecture) -> list[int]:
    """Where the input layer, each hidden layer and the output layer start in a row of `_packed_weights`."""
    input_size = architecture.channels * WIDTH
    hidden_size = (3 * architecture.kernel_rows + 1 + WIDTH + 1) * WIDTH
    return [0, *(input_size + layer * hidden_size for layer in range(len(architecture.dilations) + 1))]


def _in_quads(rows: np.ndarray) -> np.ndarray:
    """`rows`, padded with zeros to a whole number of loads."""
    return np.concatenate([rows, np.zeros((*rows.shape[:-1], -rows.shape[-1] % _QUAD))], axis=-1)


def _packed_weights(architecture: GainArchitecture, weights: GainWeights, dtype: np.dtype) -> np.ndarray:
    """All layers' weights as (items, n), in the layouts that their kernels describe; (1, n) if all have the same."""
    items = len(weights.skip)
    input_rows = architecture.by_channel(weights.input_projection[..., :-1].swapaxes(1, 2), axis=1)
    input_rows[:, 0] = weights.input_projection[..., -1]
    hidden_rows = np.concatenate([weights.depthwise, weights.pointwise], axis=3).swapaxes(2, 3)
    output_rows = architecture.by_channel(weights.output_projection, axis=1)
    tables = input_rows, hidden_rows, _in_quads(output_rows)
    packed = np.concatenate([table.reshape(items, -1) for table in tables], axis=1, dtype=dtype)
    return packed[:1] if (packed == packed[0]).all() else packed


def _packed_noise(
    architecture: GainArchitecture, weights: GainWeights, precision: np.ndarray, dtype: np.dtype
) -> np.ndarray:
    """The kernels' `Noise` of each channel in each plane, as (items, planes, an even number of channels, 2)."""
    by_band = np.stack(np.broadcast_arrays(precision, weights.skip[:, None]), axis=3, dtype=dtype)
    return np.pad(architecture.by_channel(by_band, axis=2), [(0, 0), (0, 0), (0, architecture.channels % 2), (0, 0)])
