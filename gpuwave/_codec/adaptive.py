"""The default coder: a dead-zone quantiser on the 9/7 pyramid, and context-modelled entropy coding."""

from math import log, prod

import numpy as np

from gpuwave._codec import entropy, pyramid
from gpuwave._codec.contexts import LITERALS, MOST, Model, blurred
from gpuwave._codec.pyramid import Name
from gpuwave._codec.stream import Reader, Writer
from gpuwave._types import Shape

FINEST_STEP = 2.0**-16  # of data scaled to lie within 1
_ROUNDING = 0.33  # below a half, since smaller magnitudes are cheaper to code
_MOST_LEVELS_IN_SIGNALS = 8
_MOST_LEVELS_IN_PLANES = 5
_MOST_LEVELS_ACROSS = 4
_TRIAL_RADII = 16, 96, 96  # of the middle of a stack, on which each depth across its slices is tried
# The search for the step that fills a given size.
_CLOSE = 0.985  # of the size: close enough to stop
_TRIES = 24
_SAME_STEP = 1.0005  # steps within this ratio count as one
_FIRST_SLOPE = -1.2  # a guess at that of the log size against the log step
_FLATTEST_SLOPE = -0.05
# The format: a reconstruction offset is stored in 128ths of a step, and a magnitude of 16 has 4 bits below its first.
_OFFSET_UNIT = 128
_FEWEST_RAW_BITS = 4


def _as_planes(shape: Shape) -> Shape:
    """A band's shape as (planes, rows, columns)."""
    return (prod(shape[:-2]), *(1, *shape)[-2:])


def choose_bands(x: np.ndarray, spatial: int, step: float) -> tuple[list[int], dict[Name, np.ndarray]]:
    """The number of levels along each axis of `x`, and its bands. The last `spatial` axes are transformed.

    A stack is transformed across its slices as deeply as makes it sparsest at this quantiser `step`.
    """
    most = _MOST_LEVELS_IN_SIGNALS if spatial == 1 else _MOST_LEVELS_IN_PLANES
    depths = [
        min(max(pyramid.deepest(n) - 2, 0), most) if axis >= x.ndim - spatial else 0 for axis, n in enumerate(x.shape)
    ]
    if spatial > 2:
        sides = (*x.shape[:-3], *_TRIAL_RADII)
        middle = x[tuple(slice(max(n // 2 - side, 0), n // 2 + side) for n, side in zip(x.shape, sides, strict=True))]
        deepest = min(pyramid.deepest(middle.shape[-3]), _MOST_LEVELS_ACROSS, max(depths[-2:]) or 1)
        options = [[*[0] * (x.ndim - 3), across, *depths[-2:]] for across in range(deepest + 1)]
        depths = min(
            options,
            key=lambda option: _rough_bits(pyramid.decompose(np.ascontiguousarray(middle), option), step),
        )
    return depths, pyramid.decompose(x, depths)


def _rough_bits(bands: dict[Name, np.ndarray], step: float) -> float:
    """A number that grows as the bits that these bands would take at this `step`."""
    return sum(float(np.log1p(np.square(band * np.float32(2 / step))).sum()) for band in bands.values())


def encode(depths: list[int], bands: dict[Name, np.ndarray], step: float) -> bytes:
    """The coded bytes of the `bands`, quantised with `step`."""
    out = Writer()
    encoder = entropy.Encoder()
    step = float(np.float32(step))

    def exchange(symbols: np.ndarray | None, numbers: np.ndarray, tables: np.ndarray) -> np.ndarray:
        assert symbols is not None
        for stop, number, table in zip(numbers.cumsum().tolist(), numbers.tolist(), tables, strict=True):
            if number:
                encoder.symbols(symbols[stop - number : stop], table)
        return symbols

    model = Model(exchange)
    out.counts(*depths)
    out.real("f", step)
    for name, band in bands.items():
        _encode_band(out, encoder, model, name, band, step)
    encoder.write(out)
    return bytes(out)


def _encode_band(
    out: Writer, encoder: entropy.Encoder, model: Model, name: Name, band: np.ndarray, step: float
) -> None:
    """Quantise one band. Its reconstruction offsets go to `out`, and its magnitudes and signs to the `encoder`."""
    exact = np.abs(band).reshape(_as_planes(band.shape)) / np.float32(step)
    magnitudes = _quantised(exact)
    nonzero = magnitudes != 0
    nonzero_magnitudes = magnitudes[nonzero]
    out.counts(len(nonzero_magnitudes) > 0)
    if not len(nonzero_magnitudes):
        return

    # The ones, and the larger magnitudes, are each decoded at the mean of what they stand for.
    errors = exact[nonzero] - nonzero_magnitudes
    for chosen in (nonzero_magnitudes == 1, nonzero_magnitudes > 1):
        offset = errors[chosen].mean() if chosen.any() else 0
        out.counts(round(_OFFSET_UNIT + _OFFSET_UNIT * offset))

    raw = _raw_lengths(nonzero_magnitudes)
    symbols = np.zeros(magnitudes.shape, np.uint8)
    symbols[nonzero] = np.where(raw, LITERALS + raw - _FEWEST_RAW_BITS, nonzero_magnitudes)
    model.code(name, magnitudes.shape, symbols)
    encoder.bits((np.repeat(nonzero_magnitudes, raw) >> _bit_positions(raw)) & 1 == 1)
    encoder.bits(band.reshape(magnitudes.shape)[nonzero] < 0)


def _quantised(exact: np.ndarray) -> np.ndarray:
    """Whole magnitudes for (planes, rows, columns) `exact` ones, which are in steps.

    A coefficient with quiet surroundings costs many bits, so it must be larger to earn them.
    """
    magnitudes = np.minimum(exact + np.float32(_ROUNDING), MOST >> 1).astype(np.int32)
    neighbours = np.minimum(magnitudes, 2).astype(np.uint16)
    neighbours = blurred(neighbours, (1, 2), 2) - 36 * neighbours  # 36 is the blur's weight on the coefficient itself
    ones = np.flatnonzero(magnitudes == 1)
    # In steps: 1.1 with nothing around, falling towards 0.57. Only the encoder uses this, so it is free to change.
    needed = 0.57 + 0.53 / (1 + neighbours.ravel()[ones] / 25)
    magnitudes.ravel()[ones[exact.ravel()[ones] < needed]] = 0
    return magnitudes


def _raw_lengths(magnitudes: np.ndarray) -> np.ndarray:
    """How many bits of each magnitude are stored raw: none for a small one, and else all below its first."""
    return np.where(magnitudes >= LITERALS, np.frexp(magnitudes)[1] - 1, 0)


def _bit_positions(lengths: np.ndarray) -> np.ndarray:
    """0 to length - 1, for one length after another."""
    return np.arange(lengths.sum()) - np.repeat(lengths.cumsum() - lengths, lengths)


def encode_within(depths: list[int], bands: dict[Name, np.ndarray], step: float, room: int) -> bytes:
    """The finest coding of at most `room` bytes, by secants on logarithms; the coarsest if none fits."""
    coarsest = 2 * max(float(np.abs(band).max()) for band in bands.values()) + FINEST_STEP
    too_fine = FINEST_STEP
    fitting = coarsest
    best = b""
    slope = _FIRST_SLOPE
    last = None
    for _ in range(_TRIES):
        step = min(max(step, too_fine), fitting)
        coded = encode(depths, bands, step)
        if len(coded) <= room:
            best = max(best, coded, key=len)
            fitting = step
        else:
            too_fine = step
        if len(best) >= _CLOSE * room or fitting < _SAME_STEP * too_fine:
            break
        if last and last[0] != step:
            slope = min(log(len(coded) / last[1]) / log(step / last[0]), _FLATTEST_SLOPE)
        last = (step, len(coded))
        step = step * (max(room, 1) * (1 + _CLOSE) / 2 / len(coded)) ** (1 / slope)
        if not too_fine < step < fitting:
            step = (too_fine * fitting) ** 0.5
    return best or encode(depths, bands, coarsest)


def decode(data: Reader, shape: Shape) -> np.ndarray:
    """Undo `encode`, for data of that `shape`."""
    depths = [data.count(pyramid.deepest(length)) for length in shape]
    step = data.real("f", FINEST_STEP / 2, 1e12)
    shapes = pyramid.band_shapes(shape, depths)
    offsets = {
        name: [data.count(2 * _OFFSET_UNIT) / _OFFSET_UNIT - 1 for _ in range(2)] for name in shapes if data.count(1)
    }
    decoder = entropy.Decoder(data)

    def exchange(symbols: np.ndarray | None, numbers: np.ndarray, tables: np.ndarray) -> np.ndarray:
        return np.concatenate(
            [decoder.symbols(n, table) for n, table in zip(numbers.tolist(), tables, strict=True) if n]
        )

    model = Model(exchange)
    first = next(iter(shapes))
    bands = {first: np.zeros(shapes[first], np.float32)}
    for name, (of_ones, of_others) in offsets.items():
        symbols = model.code(name, _as_planes(shapes[name]), None)
        magnitudes = _magnitudes(decoder, symbols[symbols != 0].astype(np.int64))
        values = ((magnitudes + np.where(magnitudes == 1, of_ones, of_others)) * step).astype(np.float32)
        bands[name] = entropy.with_signs(decoder, symbols, values).reshape(shapes[name])
    decoder.finish()
    return pyramid.reconstruct(bands, shape, depths)


def _magnitudes(decoder: entropy.Decoder, symbols: np.ndarray) -> np.ndarray:
    """The magnitudes that non-zero `symbols` stand for, with the raw bits of the large ones read from the decoder."""
    large = symbols >= LITERALS
    if large.any():
        lengths = symbols[large] - LITERALS + _FEWEST_RAW_BITS
        bits = decoder.bits(int(lengths.sum())) << _bit_positions(lengths)
        symbols[large] = (1 << lengths) + np.add.reduceat(bits, lengths.cumsum() - lengths)
    return symbols
