"""Range ANS from `constriction`, driven by integer frequencies alone."""

from typing import Any

import numpy as np

from gpuwave._codec.stream import Damaged, Reader, Writer

PRECISION = 24  # bits in a probability, as in constriction's default coder


def coder_library() -> Any:
    """constriction's stream coders. It cannot be installed everywhere, so its absence is explained."""
    try:
        import constriction
    except ImportError:
        raise ValueError(
            ".gwz needs the package constriction, which is missing. Try pip install constriction; where it has no "
            "wheel, as on ARM Linux, use another format, or convert the file on another machine"
        ) from None
    return constriction.stream


def frequencies(counts: np.ndarray) -> np.ndarray:
    """Scale each row of positive counts to sum to 2**24, none below 1. The first symbol takes what is left."""
    free = (1 << PRECISION) - counts.shape[-1]
    scaled = 1 + counts * free // counts.sum(axis=-1, keepdims=True)
    scaled[..., 0] += (1 << PRECISION) - scaled.sum(axis=-1)
    return scaled


def _model(table: np.ndarray) -> Any:
    """constriction's model for a table of `frequencies`.

    It scales weights to 2**24 less one per symbol, and adds that one. For these the scale is exactly 1, so its model is
    `table` itself on every platform.
    """
    return coder_library().model.Categorical(table - 1.0, perfect=False)


class Encoder:
    """An entropy coder. Symbols go through the coder, and bits that no model would shorten go beside it."""

    def __init__(self) -> None:
        self._symbols: list[tuple[np.ndarray, np.ndarray]] = []
        self._bits = [np.empty(0, bool)]

    def symbols(self, symbols: np.ndarray, table: np.ndarray) -> None:
        """Add symbols, to be coded with these `frequencies`."""
        self._symbols.append((symbols, table))

    def bits(self, bits: np.ndarray) -> None:
        """Add raw bits."""
        self._bits.append(bits)

    def write(self, out: Writer) -> None:
        """Append the coded symbols and the raw bits to `out`. ANS is a stack, so the symbols go in backwards."""
        coder = coder_library().stack.AnsCoder()
        for symbols, table in reversed(self._symbols):
            coder.encode_reverse(symbols.astype(np.int32), _model(table))
        out.block(coder.get_compressed().astype("<u4").tobytes())
        out.block(np.packbits(np.concatenate(self._bits)).tobytes())


class Decoder:
    """The inverse of `Encoder`."""

    def __init__(self, data: Reader) -> None:
        words = data.block()
        if len(words) % 4 or words[-4:] == bytes(4):
            raise Damaged("the coded symbols end wrongly")
        self._coder = coder_library().stack.AnsCoder(np.frombuffer(words, "<u4").astype(np.uint32))
        self._bits = np.unpackbits(np.frombuffer(data.block(), np.uint8)).view(bool)
        self._used = 0

    def symbols(self, count: int, table: np.ndarray) -> np.ndarray:
        """The next `count` symbols, which were coded with these `frequencies`."""
        return self._coder.decode(_model(table), count)

    def bits(self, count: int) -> np.ndarray:
        """The next `count` raw bits."""
        start = self._used
        self._used = self._used + count
        if self._used > len(self._bits):
            raise Damaged("the raw bits end too soon")
        return self._bits[start : self._used]

    def finish(self) -> None:
        """Check that everything has been read."""
        if not self._coder.is_empty() or len(self._bits) - self._used > 7:
            raise Damaged("coded symbols are left over")


def with_signs(decoder: Decoder, magnitudes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """`values` (one per non-zero magnitude) in their places, with their signs."""
    signed = np.zeros(magnitudes.shape, values.dtype)
    signed[magnitudes != 0] = np.where(decoder.bits(len(values)), -values, values)
    return signed
