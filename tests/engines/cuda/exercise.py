"""Launch every kernel, in each of its forms, on small arrays of awkward sizes."""

import numpy as np

from gpuwave._engines import Stencil
from gpuwave._engines.portable.context import Neighbourhood
from gpuwave._engines.portable.regions import Padding
from gpuwave._engines.ranking import BandStack
from gpuwave._engines.rules import RULES
from gpuwave._noise.bins import bins_for
from tests.engines.test_primitives import gain_cases, removed_by_gains
from tests.engines.test_traces import products_of_all_kinds
from tests.support import noise


def exercise(engine, dtype):
    def put(shape):
        return engine.asarray(noise(shape).round(1), dtype)

    x, rows = put((2, 5, 19)), put((2, 2100))
    for taps, channels, step, dilation in ((8, 2, 1, 4), (16, 2, 2, 1), (3, 1, 1, 1)):
        split = Stencil(noise((channels, 1, taps)), (-taps // 2,), step, dilation, wrap=step == 2)
        merge = Stencil(
            noise((channels, step, taps // step)), (-2, -1)[:step], step, dilation, signs=(1, -1)[-channels:]
        )
        engine.merge(engine.split(x, 1, split, 6), 1, merge, 11)
        if channels == 1:
            engine.merge(engine.split(rows, 1, split, 2100), 1, merge, 2099)
        else:
            engine.merge_plane(engine.split_plane(x, [split] * 2, (9, 21)), [merge] * 2, (17, 41))
    split, merge = (Stencil(noise((2, 1, 8)), (offset,), dilation=2) for offset in (-6, -8))
    for rule in RULES:
        low, *details = engine.split_plane(x, [split] * 2, x.shape[1:])
        details = [engine.removed_for_merging(band, rule, x[:, :1, :1], x[:, 1:2, :1]) for band in details]
        engine.merge_plane([low[None], *details], [merge] * 2, x.shape[1:])
        engine.removed_by_rule(x, rule, *[x if rule == "firm" else x[:, :1, :1]] * 2)
    engine.resample(x, 2, np.linspace(0, 18, 7))
    engine.apply_matrix(x, noise((2, 5)), 1)
    engine.divide_by_curve(x, x, np.tile(np.arange(8.0), (2, 1)), np.ones((2, 8)))
    count = engine.asarray(np.array([[2100.0], [7]]))
    engine.dot(rows, rows)
    engine.bayes_threshold(rows, count, count)
    engine.bayes_threshold(put((2, 3, 9, 700))[:, ::2, 1:, ::3], count, count)
    engine.median_magnitude(rows, count)
    stack = BandStack(put((2, 2, 2100)), (1.0, 2.0), engine.asarray(np.ones((2, 2, 1))))
    engine.ranking([stack]).least(lambda cuts, wanted: abs(cuts.kept - wanted), count, is_smooth=True)
    for band in (Neighbourhood(rows, None, (4,), True), Neighbourhood(*[put((2, 3, 37, 5))] * 2, (1, 2, 8), False)):
        features = engine.context_features(band, (slice(1, None, 3),) * len(band.spacings))
        valid = engine.asarray(np.full((2, 1), float(features[0].shape[1])))
        weights = engine.context_weights(features, features[-1], valid)
        table = engine.context_table(features, weights, features[-1], valid, valid / 9)
        engine.context_thresholds(band, weights, table, put((2, *[1] * len(band.spacings))))

    engine.ranges_and_gather(x[:, ::-1], [None, np.array([4, 0]), None])
    valid = engine.asarray(noise(x.shape) < 1)
    engine.valid_samples([x], valid, None, Padding(np.zeros((2, 1)), np.ones((2, 1), bool)), False)
    engine.ranges(x, valid)
    engine.isolated_fractions(x[:, None, None], np.zeros((2, 2)))
    engine.boundary_sums(x[:, None, None], valid[:, None, None])
    engine.rescale(x, np.ones(2), None)
    engine.fill_invalid(x, valid, put((2, 1, 1)), False)
    engine.subtract_where_valid(x, x, np.ones(2), valid)
    for block in ((1, 1, 64), (1, 16, 16), (4, 16, 16)):
        blocks = put((1, 2, *block))
        inside = engine.asarray(noise(blocks.shape) < 1)
        engine.describe_blocks(blocks, put(blocks.shape), inside, np.ones((1, 2)), bins_for(block).plan)
    engine.map_items(products_of_all_kinds, put((2, 150, 70)), noise((2, 1, 5)))
    for i, case in enumerate(gain_cases(dtype)):
        if len(case[0]) == 1 or dtype == "float32":
            removed_by_gains(engine, engine.asarray, *case, i % 2 == 1, None, np.ones((case[0].shape[1], 1)))
