"""Steps 3 and 4: describe each block by a few dozen statistics, and run the network on those, where the data live.

On a GPU the statistics stay there. The host gets the network's result, and the little that the checks need.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpuwave._engines import ArrayPrimitives, Engine
from gpuwave._engines.limits import at_least
from gpuwave._engines.tuned import cpu_engine
from gpuwave._noise.bins import FrequencyBins
from gpuwave._noise.blocks import BlockSelection
from gpuwave._noise.features import item_flags, mean_brightness, valid_weights
from gpuwave._noise.network import Evaluation, NoiseNetwork, as_evaluation
from gpuwave._noise.preprocessing import Preprocessing
from gpuwave._types import Array

LEAST_LAYERS = 3  # that a block needs, to show both a gradient and differences across the slices


class Summary(NamedTuple):
    """What the checks need of the blocks. Variances are in units of the squared range of brightness."""

    valid: np.ndarray  # (items, blocks): how valid each is, from 0 to 1
    has_power: np.ndarray  # (items, blocks): 0 for those that are zero throughout, and else 1
    within: np.ndarray  # (items, blocks): the variance within each
    between: np.ndarray  # (items,): the variance of their mean brightness
    # (items, blocks, bins), if they have `LEAST_LAYERS`. Those of pictures would add much to what crosses the bus.
    powers: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class DescribedBlocks:
    """The statistics of the blocks of one real part of some items."""

    engine: ArrayPrimitives  # that holds the statistics, and runs traces on them
    selection: BlockSelection
    statistics: Array  # `BlockStatistics.blocks`
    cell_brightness: Array  # `BlockStatistics.brightness`, where the data live, since it is seldom needed
    ranges: np.ndarray  # (items, 2): the darkest brightness and its span, in preprocessed units
    colours: int  # as in `Preprocessing`

    @property
    def evaluation(self) -> Evaluation:
        """What the shipped network makes of them. The first use of this, or of `summary`, waits for the device."""
        return self._fetched[0]

    @property
    def summary(self) -> Summary:
        """What the checks need of them."""
        return self._fetched[1]

    @cached_property
    def _fetched(self) -> tuple[Evaluation, Summary]:
        """Both, from one kernel."""
        bins = self.selection.bins
        flags = self.engine.constant(item_flags(len(self.ranges), bins, self.colours).astype(self.statistics.dtype))
        function = _NetworkAndSummary(NoiseNetwork(bins, self.selection.plane_grid))
        valid, has_power, within, between, *others = self.engine.map_items(function, self.statistics, flags)
        powers = others.pop(0) if bins.block[0] >= LEAST_LAYERS else None
        return as_evaluation(others), Summary(valid, has_power, within, between, powers)


@dataclass(frozen=True)
class _NetworkAndSummary:
    """The function that gives the arrays of a `Summary`, and then those of the `network`."""

    network: NoiseNetwork

    def __call__(self, engine: ArrayPrimitives, statistics: Array, flags: Array) -> list[Array]:
        return [*_summary_of(engine, statistics, self.network.bins), *self.network(engine, statistics, flags)]


def _summary_of(engine: ArrayPrimitives, statistics: Array, bins: FrequencyBins) -> list[Array]:
    """The arrays of a `Summary`."""
    powers = statistics[..., : len(bins.weights)]
    mean_and_sum = np.stack([bins.weights, np.ones_like(bins.weights)], axis=1)
    by_block = powers @ engine.asarray(mean_and_sum, statistics.dtype)
    valid = valid_weights(statistics)
    weights = (valid / at_least(engine.xp, valid.sum(axis=1, keepdims=True), 1e-9)).swapaxes(1, 2)
    brightness = mean_brightness(engine.xp, statistics)
    between = weights @ (brightness - weights @ brightness) ** 2
    arrays = [valid[..., 0], by_block[..., 1] > 0, by_block[..., 0], between[:, 0, 0]]
    return [*arrays, powers] if bins.block[0] >= LEAST_LAYERS else arrays


def describe(
    engine: Engine,
    selection: BlockSelection,
    sample: Array,
    valid: Array | None,
    ranges: np.ndarray,
    preprocessing: Preprocessing,
) -> DescribedBlocks:
    """Describe the blocks of a preprocessed (items, ...) `sample`, which has the mask `valid`.

    An engine that cannot run traces hands the statistics to the CPU's.
    """
    blocks = selection.blocks(engine, sample)
    brightness = preprocessing.brightness_of(engine, blocks)
    valid_blocks = None if valid is None else selection.blocks(engine, valid)
    described = engine.describe_blocks(blocks, brightness, valid_blocks, ranges, selection.bins.plan)
    statistics = described.blocks
    if not engine.runs_traces:
        statistics = engine.to_host(statistics)
        engine = cpu_engine(engine.workers)
    return DescribedBlocks(engine, selection, statistics, described.brightness, ranges, preprocessing.colours)
