"""Code bands of magnitudes, each under a model chosen by what is already known around it.

A band is coded in three interleaved passes, so that a whole pass's contexts are known at once and nothing loops
over coefficients. The models learn from the passes before. All of it is integer arithmetic.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from gpuwave._codec import entropy
from gpuwave._codec.pyramid import Name
from gpuwave._engines.stencil import along
from gpuwave._types import Shape

LITERALS, SYMBOLS = 16, 40  # a larger magnitude is coded as its bit length, and raw bits
MOST = (1 << 28) - 1
_CAP = 24  # keeps the sums within 16 bits
_EDGES = np.array([1, 2, 3, 5, 8, 12, 17, 24, 34, 48, 68, 100, 160, 300])  # of the contexts, in activity
_CONTEXT_OF = np.searchsorted(_EDGES, np.arange(_EDGES[-1] + 1), side="right").astype(np.uint8)
_CONTEXTS = len(_EDGES) + 1
_PARENT, _SIBLING = 2, 1  # weights, against 8 for the neighbours in the second pass and 16 in the third
_NEW, _MEMORY = (
    256,
    1 << 15,
)  # what a symbol adds to its count, and the total past which counts are scaled down

# (the symbols of one pass in order of context, or None when decoding; how many per context; tables) -> the symbols
Exchange = Callable[[np.ndarray | None, np.ndarray, np.ndarray], np.ndarray]


def _prior() -> np.ndarray:
    """Geometric, with about the mean that each context stands for."""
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
        before, after, total = along(axis, None, -1), along(axis, 1, None), x + x
        total[before] += x[after]
        total[after] += x[before]
        x = total
    return x


@lru_cache(maxsize=64)
def _passes(shape: Shape) -> tuple[np.ndarray, ...]:
    """Flat indices within a plane: all coordinates even; all odd; the rest."""
    odd = sum(grid % 2 for grid in np.indices(shape, sparse=True))
    return tuple(np.flatnonzero(chosen) for chosen in (odd == 0, odd == 2, odd == 1))


class Model:
    """A visit to the bands in coding order, with `code`, the same way to encode and to decode."""

    def __init__(self, exchange: Exchange) -> None:
        self._exchange, self._counts = exchange, np.stack([_PRIOR] * 3)
        self._known: dict[Name, np.ndarray] = {}

    def code(self, name: Name, shape: Shape, symbols: np.ndarray | None) -> np.ndarray:
        """Arrays are (planes, rows, columns) of symbols, which are magnitudes below `LITERALS`."""
        planes = shape[0]
        around, weight = self._surroundings(name, shape)
        found, sizes = np.zeros((planes, shape[1] * shape[2]), np.uint8), np.zeros(shape, np.uint16)
        for turn, places in enumerate(_passes(shape[1:])):
            if not places.size:
                continue
            evidence = around if turn == 0 else around + _neighbours(sizes, turn, name[1])
            activity = evidence.reshape(planes, -1).take(places, axis=1) // max(weight + 8 * turn, 1)
            contexts = _CONTEXT_OF.take(activity.ravel(), mode="clip")
            order = np.argsort(contexts, kind="stable")
            given = None if symbols is None else symbols.reshape(planes, -1).take(places, axis=1).ravel()[order]
            coded = np.empty(len(order), np.uint8)
            coded[order] = self._pass(turn, given, contexts[order])
            found[:, places] = coded.reshape(planes, -1)
            sizes = np.minimum(found, _CAP).astype(np.uint16).reshape(shape)
        self._known[name] = blurred(sizes, (1, 2), 1)
        return found.reshape(shape)

    def _pass(self, turn: int, symbols: np.ndarray | None, contexts: np.ndarray) -> np.ndarray:
        counts = self._counts[turn]
        numbers = np.diff(np.searchsorted(contexts, np.arange(_CONTEXTS + 1, dtype=np.uint8)))
        symbols = self._exchange(symbols, numbers, entropy.frequencies(counts))
        some = np.flatnonzero(symbols)
        seen = np.bincount(contexts[some].astype(np.int64) * SYMBOLS + symbols[some], minlength=counts.size).reshape(
            counts.shape
        )
        seen[:, 0] = numbers - seen.sum(axis=1)
        counts += _NEW * seen
        counts[:] = np.maximum(counts // (1 + counts.sum(axis=1, keepdims=True) // _MEMORY), 1)
        return symbols

    def _surroundings(self, name: Name, shape: Shape) -> tuple[np.ndarray, int]:
        """The weighted activity of the parent and the earlier siblings, and its weight."""
        level, key = name
        total, weight = np.zeros(shape, np.uint16), 0
        parents = [x for (own, other), x in self._known.items() if own == level + 1 and other and key.endswith(other)]
        siblings = [x for (own, _), x in self._known.items() if own == level][-2:]
        for x, share in [
            *((parent, _PARENT) for parent in parents[:1]),
            *((sibling, _SIBLING) for sibling in siblings),
        ]:
            x = x * np.uint16(2 * share)
            for axis, (have, want) in enumerate(zip(x.shape, shape, strict=True)):
                if have != want:
                    x = x.take(np.minimum(np.arange(want) // (1 + (want > have + 1)), have - 1), axis)
            total, weight = total + x, weight + share
        return total, weight


def _neighbours(sizes: np.ndarray, turn: int, key: str) -> np.ndarray:
    """The known magnitudes nearby. Edges run along a band's low-pass axis, so neighbours there count for more."""
    near = blurred(sizes, (1, 2), 1)
    wide = blurred(near, (1, 2), 1)
    if turn == 1:
        return 8 * wide + 12 * near
    smooth = {"ad": (1,), "da": (2,)}.get(key[-2:])
    return 4 * wide + (64 * near + 128 * blurred(sizes, smooth, 1) if smooth else 96 * near)
