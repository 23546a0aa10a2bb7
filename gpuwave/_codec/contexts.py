"""Code bands of magnitudes, each under a model chosen by what is already known around it.

A band is coded in three interleaved passes, so that a whole pass's contexts are known at once and nothing loops
over coefficients. The models learn from the passes before. All of it is integer arithmetic, and every number in it is
part of the file format, which docs/gwz-format.md gives.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from gpuwave._codec import entropy
from gpuwave._codec.pyramid import Name
from gpuwave._engines.stencil import along
from gpuwave._types import Shape

LITERALS = 16  # Magnitudes below this are their own symbols. A larger one is coded as its bit length, and raw bits.
SYMBOLS = 40
MOST = (1 << 28) - 1  # the largest magnitude that those symbols can stand for
_CAP = 24  # keeps the sums within 16 bits
_EDGES = np.array([1, 2, 3, 5, 8, 12, 17, 24, 34, 48, 68, 100, 160, 300])  # of the contexts, in activity
_CONTEXT_OF = np.searchsorted(_EDGES, np.arange(_EDGES[-1] + 1), side="right").astype(np.uint8)
_CONTEXTS = len(_EDGES) + 1
# Weights in the activity, against 8 for the neighbours in the second pass and 16 in the third.
_PARENT = 2
_SIBLING = 1
_NEW = 256  # what a symbol adds to its count
_MEMORY = 1 << 15  # the total past which counts are scaled down

# (the symbols of one pass in order of context, or None when decoding; how many per context; tables) -> the symbols
Exchange = Callable[[np.ndarray | None, np.ndarray, np.ndarray], np.ndarray]


def _prior() -> np.ndarray:
    """The counts that the models start from, as (contexts, symbols): geometric, with about the mean of each context."""
    counts = np.ones((_CONTEXTS, SYMBOLS), np.int64)
    for context, mean in enumerate([0, *_EDGES.tolist()]):
        for size in range(LITERALS):
            counts[context, size] += 512 * 32 * (mean + 1) ** size // (mean + 33) ** (size + 1)
    counts[-2:, LITERALS : LITERALS + 8] += 16
    return counts


_PRIOR = _prior()


def blurred(x: np.ndarray, axes: tuple[int, ...], times: int) -> np.ndarray:
    """Convolve with [1, 2, 1] along `axes`, with zeros beyond the ends."""
    for axis in axes * times:
        before = along(axis, None, -1)
        after = along(axis, 1, None)
        total = x + x
        total[before] += x[after]
        total[after] += x[before]
        x = total
    return x


@lru_cache(maxsize=64)
def _passes(shape: Shape) -> tuple[np.ndarray, ...]:
    """The flat indices of each pass within a plane of `shape`: both coordinates even; both odd; the rest."""
    odd = sum(grid % 2 for grid in np.indices(shape, sparse=True))
    return tuple(np.flatnonzero(chosen) for chosen in (odd == 0, odd == 2, odd == 1))


class Model:
    """The adaptive context model.

    It visits the bands in coding order, with `code`, the same way to encode and to decode.
    """

    def __init__(self, exchange: Exchange) -> None:
        self._exchange = exchange
        self._counts = np.stack([_PRIOR] * 3)
        self._known: dict[Name, np.ndarray] = {}

    def code(self, name: Name, shape: Shape, symbols: np.ndarray | None) -> np.ndarray:
        """Encode a band's `symbols`, or decode them if they are None, and return them.

        `shape` is (planes, rows, columns).
        """
        planes = shape[0]
        around, weight = self._surroundings(name, shape)
        coded_band = np.zeros((planes, shape[1] * shape[2]), np.uint8)
        magnitudes = np.zeros(shape, np.uint16)
        for pass_number, positions in enumerate(_passes(shape[1:])):
            if not positions.size:
                continue
            weighted_activity = around if pass_number == 0 else around + _neighbours(magnitudes, pass_number, name[1])
            activity = weighted_activity.reshape(planes, -1).take(positions, axis=1) // max(weight + 8 * pass_number, 1)
            contexts = _CONTEXT_OF.take(activity.ravel(), mode="clip")
            order = np.argsort(contexts, kind="stable")
            given = None if symbols is None else symbols.reshape(planes, -1).take(positions, axis=1).ravel()[order]
            coded = np.empty(len(order), np.uint8)
            coded[order] = self._pass(pass_number, given, contexts[order])
            coded_band[:, positions] = coded.reshape(planes, -1)
            magnitudes = np.minimum(coded_band, _CAP).astype(np.uint16).reshape(shape)
        self._known[name] = blurred(magnitudes, (1, 2), 1)
        return coded_band.reshape(shape)

    def _pass(self, pass_number: int, symbols: np.ndarray | None, contexts: np.ndarray) -> np.ndarray:
        """Exchange one pass's symbols, which are sorted by their `contexts`, and learn from them."""
        counts = self._counts[pass_number]
        numbers = np.diff(np.searchsorted(contexts, np.arange(_CONTEXTS + 1, dtype=np.uint8)))
        symbols = self._exchange(symbols, numbers, entropy.frequencies(counts))
        nonzero = np.flatnonzero(symbols)
        new_counts = np.bincount(
            contexts[nonzero].astype(np.int64) * SYMBOLS + symbols[nonzero], minlength=counts.size
        ).reshape(counts.shape)
        new_counts[:, 0] = numbers - new_counts.sum(axis=1)
        counts += _NEW * new_counts
        counts[:] = np.maximum(counts // (1 + counts.sum(axis=1, keepdims=True) // _MEMORY), 1)
        return symbols

    def _surroundings(self, name: Name, shape: Shape) -> tuple[np.ndarray, int]:
        """The weighted activity of the parent and the earlier siblings, and its weight."""
        level, key = name
        total = np.zeros(shape, np.uint16)
        weight = 0
        parents = [
            x
            for (band_level, other), x in self._known.items()
            if band_level == level + 1 and other and key.endswith(other)
        ]
        siblings = [x for (band_level, _), x in self._known.items() if band_level == level][-2:]
        for x, band_weight in [
            *((parent, _PARENT) for parent in parents[:1]),
            *((sibling, _SIBLING) for sibling in siblings),
        ]:
            x = x * np.uint16(2 * band_weight)
            for axis, (have, want) in enumerate(zip(x.shape, shape, strict=True)):
                if have != want:
                    x = x.take(np.minimum(np.arange(want) // (1 + (want > have + 1)), have - 1), axis)
            total = total + x
            weight = weight + band_weight
        return total, weight


def _neighbours(magnitudes: np.ndarray, pass_number: int, key: str) -> np.ndarray:
    """The weighted activity around each coefficient, from the `magnitudes` that are known before a pass.

    Edges run along a band's low-pass axis, which its `key` tells, so neighbours there count for more.
    """
    near = blurred(magnitudes, (1, 2), 1)
    wide = blurred(near, (1, 2), 1)
    if pass_number == 1:
        return 8 * wide + 12 * near
    smooth = {"ad": (1,), "da": (2,)}.get(key[-2:])
    return 4 * wide + (64 * near + 128 * blurred(magnitudes, smooth, 1) if smooth else 96 * near)
