"""Visit a frame's bands depth first, so that only a few exist at a time.

Arrays are (parts, items, ...). The walk adds up what is *removed* from the bands rather than what is kept: the
caller subtracts that from the data, so rounding, imperfect filters and folded borders touch only the noise.
"""

from collections.abc import Callable, Collection, Iterator

from gpuwave._engines import Engine
from gpuwave._transforms.frames import Frame, Key, Step
from gpuwave._types import Array

_FIRST_AXIS = 2  # that is transformed, after the parts and the items

# (level, key, band, what the coarser levels remove) -> what is removed from the band
Leaf = Callable[[int, Key, Array, Array | None], Array]


class Walk:
    """A visit to the bands of one array.

    It takes the array out of `holder`, so that it can be freed as soon as it has been split.
    """

    def __init__(self, engine: Engine, frame: Frame, holder: list[Array]) -> None:
        self._engine = engine
        self._frame = frame
        self._inputs = {0: holder.pop()}

    def band(self, level: int, key: Key) -> Array:
        """Compute one band by itself."""
        x = self._input(level)
        steps = self._frame.levels[level]
        in_plane = len(steps) > 1 and all(steps[-2:]) and not self._frame.decimated
        for axis, (step, channel) in enumerate(zip(steps[: -2 if in_plane else None], key, strict=False), _FIRST_AXIS):
            if step:
                (x,) = step.split(self._engine, x, axis, channel, 1)
        if in_plane:
            stencils = [step.analysis.channels(channel) for step, channel in zip(steps, key, strict=True) if step]
            (x,) = self._engine.split_plane(x, stencils[-2:], x.shape[-2:])
        return x

    def bands(self, wanted: Collection[tuple[int, Key]]) -> Iterator[tuple[int, Key, Array]]:
        """Compute some bands, sharing their splits."""
        for level in sorted({level for level, _ in wanted}):
            keys = [key for wanted_level, key in wanted if wanted_level == level]
            if len(keys) == 1:
                yield level, keys[0], self.band(level, keys[0])
            else:
                yield from (
                    (level, *key_and_band) for key_and_band in self._descend(self._input(level), level, (), keys)
                )

    def removed(self, leaf: Leaf) -> Array:
        """Split each level, call ``leaf(level, key, band, coarse)`` and merge what it returns.

        `coarse` is what the coarser levels remove from the level's approximation, and is passed to the one
        leaf that holds it. A leaf may return None for nothing.
        """
        levels = len(self._frame.levels)
        self._input(levels - 1)
        coarse: list[Array | None] = [None]
        for level in reversed(range(levels)):
            coarse = [self._branch([self._inputs.pop(level)], level, (), leaf, coarse)]
        return coarse[0]

    def _input(self, level: int) -> Array:
        """The approximation that a level splits. It is computed once, and kept until that level is merged."""
        if level not in self._inputs:
            self._inputs[level] = self.band(level - 1, (0,) * len(self._frame.margins))
        return self._inputs[level]

    def _last_plane(self, level: int, key: Key) -> list[Step]:
        """The two steps that are left after those of `key`, if the engine can take them at once; else none."""
        rest = self._frame.levels[level][len(key) :]
        steps = [step for step in rest if step]
        return steps if len(rest) == len(steps) == 2 and not self._frame.decimated else []

    def _descend(self, x: Array, level: int, key: Key, keys: list[Key]) -> Iterator[tuple[Key, Array]]:
        """The bands with the given `keys`, from `x`, which has been split along the first axes as `key` says."""
        if key in keys:
            yield key, x
            return
        if plane := self._last_plane(level, key):
            bands = self._engine.split_plane(x, [step.analysis for step in plane], x.shape[-2:])
            yield from ((k, bands[2 * k[-2] + k[-1]]) for k in keys if k[:-2] == key)
            return
        step = self._frame.levels[level][len(key)]
        for channel in sorted({k[len(key)] for k in keys if k[: len(key)] == key}):
            (band,) = step.split(self._engine, x, len(key) + _FIRST_AXIS, channel, 1) if step else [x]
            yield from self._descend(band, level, (*key, channel), keys)
            del band

    def _branch(self, holder: list[Array], level: int, key: Key, leaf: Leaf, coarse: list) -> Array:
        """What is removed from the array in `holder`, which has been split along the first axes as `key` says.

        It splits along the next axis, or the last two at once, descends into each band, and merges. `holder` and
        `coarse` are lists of one array, which is taken out so that it can be freed.
        """
        if len(key) == len(self._frame.margins):
            return leaf(level, key, holder.pop(), None if any(key) else coarse.pop())
        step = self._frame.levels[level][len(key)]
        axis = len(key) + _FIRST_AXIS
        if step is None:
            return self._branch(holder, level, (*key, 0), leaf, coarse)
        engine = self._engine
        lengths = holder[0].shape[axis:]
        if plane := self._last_plane(level, key):
            bands = [[band] for band in engine.split_plane(holder.pop(), [step.analysis for step in plane], lengths)]
            removed = [self._branch(band, level, (*key, *divmod(i, 2)), leaf, coarse) for i, band in enumerate(bands)]
            if removed[0] is None:
                removed[0] = engine.xp.zeros(removed[1].shape, dtype=removed[1].dtype, device=engine.device)
            return engine.merge_plane(removed, [step.synthesis for step in plane], lengths)
        bands = [[band] for band in step.split(engine, holder.pop(), axis, 0, 2)]
        removed = [self._branch(band, level, (*key, i), leaf, coarse) for i, band in enumerate(bands)]
        skipped = int(removed[0] is None)
        return step.merge(engine, removed[skipped:], axis, skipped, lengths[0])
