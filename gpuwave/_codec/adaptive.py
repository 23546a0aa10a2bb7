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
_CLOSE, _TRIES = 0.985, 24


def _as_planes(shape: Shape) -> Shape:
    return (prod(shape[:-2]), *(1, *shape)[-2:])


def choose_bands(x: np.ndarray, spatial: int, step: float) -> tuple[list[int], dict[Name, np.ndarray]]:
    """The last `spatial` axes are transformed; a stack as deeply across its slices as makes it sparsest."""
    most = 8 if spatial == 1 else 5
    depths = [
        min(max(pyramid.deepest(n) - 2, 0), most) if axis >= x.ndim - spatial else 0 for axis, n in enumerate(x.shape)
    ]
    if spatial > 2:
        sides = (*x.shape[:-3], 16, 96, 96)
        middle = x[tuple(slice(max(n // 2 - side, 0), n // 2 + side) for n, side in zip(x.shape, sides, strict=True))]
        deepest = min(pyramid.deepest(middle.shape[-3]), 4, max(depths[-2:]) or 1)
        options = [[*[0] * (x.ndim - 3), across, *depths[-2:]] for across in range(deepest + 1)]
        depths = min(
            options,
            key=lambda option: _rough_bits(pyramid.decompose(np.ascontiguousarray(middle), option), step),
        )
    return depths, pyramid.decompose(x, depths)


def _rough_bits(bands: dict[Name, np.ndarray], step: float) -> float:
    return sum(float(np.log1p(np.square(band * np.float32(2 / step))).sum()) for band in bands.values())


def encode(depths: list[int], bands: dict[Name, np.ndarray], step: float) -> bytes:
    out, encoder, step = Writer(), entropy.Encoder(), float(np.float32(step))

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
        exact = np.abs(band).reshape(_as_planes(band.shape)) / np.float32(step)
        sizes = _quantised(exact)
        some = sizes != 0
        found, errors = sizes[some], exact[some] - sizes[some]
        out.counts(len(found) > 0)
        if len(found):
            out.counts(
                *(
                    round(128 + 128 * errors[chosen].mean()) if chosen.any() else 128
                    for chosen in (found == 1, found > 1)
                )
            )
            symbols, raw = np.zeros(sizes.shape, np.uint8), _raw_lengths(found)
            symbols[some] = np.where(raw, LITERALS + raw - 4, found)
            model.code(name, sizes.shape, symbols)
            encoder.bits((np.repeat(found, raw) >> _bit_places(raw)) & 1 == 1)
            encoder.bits(band.reshape(sizes.shape)[some] < 0)
    encoder.write(out)
    return bytes(out)


def _quantised(exact: np.ndarray) -> np.ndarray:
    """A coefficient with quiet surroundings costs many bits, so it must be larger to earn them."""
    sizes = np.minimum(exact + np.float32(_ROUNDING), MOST >> 1).astype(np.int32)
    company = np.minimum(sizes, 2).astype(np.uint16)
    company = blurred(company, (1, 2), 2) - 36 * company
    ones = np.flatnonzero(sizes == 1)
    needed = 0.57 + 0.53 / (1 + company.ravel()[ones] / 25)
    sizes.ravel()[ones[exact.ravel()[ones] < needed]] = 0
    return sizes


def _raw_lengths(sizes: np.ndarray) -> np.ndarray:
    return np.where(sizes >= LITERALS, np.frexp(sizes)[1] - 1, 0)


def _bit_places(lengths: np.ndarray) -> np.ndarray:
    """0 to length - 1, for one length after another."""
    return np.arange(lengths.sum()) - np.repeat(lengths.cumsum() - lengths, lengths)


def encode_within(depths: list[int], bands: dict[Name, np.ndarray], step: float, room: int) -> bytes:
    """The finest coding of at most `room` bytes, by secants on logarithms; the coarsest if none fits."""
    coarsest = 2 * max(float(np.abs(band).max()) for band in bands.values()) + FINEST_STEP
    too_fine, fitting, best, slope, last = FINEST_STEP, coarsest, b"", -1.2, None
    for _ in range(_TRIES):
        step = min(max(step, too_fine), fitting)
        coded = encode(depths, bands, step)
        if len(coded) <= room:
            best, fitting = max(best, coded, key=len), step
        else:
            too_fine = step
        if len(best) >= _CLOSE * room or fitting < 1.0005 * too_fine:
            break
        if last and last[0] != step:
            slope = min(log(len(coded) / last[1]) / log(step / last[0]), -0.05)
        last, step = (step, len(coded)), step * (max(room, 1) * (1 + _CLOSE) / 2 / len(coded)) ** (1 / slope)
        if not too_fine < step < fitting:
            step = (too_fine * fitting) ** 0.5
    return best or encode(depths, bands, coarsest)


def decode(data: Reader, shape: Shape) -> np.ndarray:
    depths = [data.count(pyramid.deepest(length)) for length in shape]
    step, shapes = data.real("f", FINEST_STEP / 2, 1e12), pyramid.band_shapes(shape, depths)
    offsets = {name: [data.count(256) / 128 - 1 for _ in range(2)] for name in shapes if data.count(1)}
    decoder = entropy.Decoder(data)

    def exchange(symbols: np.ndarray | None, numbers: np.ndarray, tables: np.ndarray) -> np.ndarray:
        return np.concatenate(
            [decoder.symbols(n, table) for n, table in zip(numbers.tolist(), tables, strict=True) if n]
        )

    model, first = Model(exchange), next(iter(shapes))
    bands = {first: np.zeros(shapes[first], np.float32)}
    for name, (of_ones, of_others) in offsets.items():
        symbols = model.code(name, _as_planes(shapes[name]), None)
        sizes = _magnitudes(decoder, symbols[symbols != 0].astype(np.int64))
        values = ((sizes + np.where(sizes == 1, of_ones, of_others)) * step).astype(np.float32)
        bands[name] = entropy.with_signs(decoder, symbols, values).reshape(shapes[name])
    decoder.finish()
    return pyramid.reconstruct(bands, shape, depths)


def _magnitudes(decoder: entropy.Decoder, symbols: np.ndarray) -> np.ndarray:
    large = symbols >= LITERALS
    if large.any():
        lengths = symbols[large] - LITERALS + 4
        bits = decoder.bits(int(lengths.sum())) << _bit_places(lengths)
        symbols[large] = (1 << lengths) + np.add.reduceat(bits, lengths.cumsum() - lengths)
    return symbols
