"""The search for the best cut, on every engine, against a literal loop over a sort."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gpuwave._engines.binned_ranking import BinnedRanking
from gpuwave._engines.cpu.engine import CpuEngine
from gpuwave._engines.ranking import BandStack, SortedRanking


def coefficients(shape, scale=3.0, seed=0):
    rng = np.random.default_rng(seed)
    return rng.laplace(0, scale, shape) * (rng.random(shape) < 0.3) + rng.normal(size=shape)


def risk(cuts, sigma):
    return cuts.dropped_energy + cuts.kept * (cuts.threshold**2 + 2 * sigma**2)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("length", [50, 6001])
def test_the_least_risk_is_found(backend, dtype, length):
    x = (coefficients((3, length)) * [[1], [1e-3], [30]]).astype(dtype)
    sigmas = np.array([[1], [1e-3], [0.5]])
    ranking = backend.engine.ranking([BandStack(backend.put(x[None]), (1.0,), None)])
    found = backend.get(ranking.least(risk, backend.put(sigmas)).largest_dropped)
    for row, (sigma,), (threshold,) in zip(np.abs(x).astype(float), sigmas, found, strict=True):
        best = min(
            [-1.0, *row], key=lambda t: np.sum(np.minimum(row, max(t, 0)) ** 2) - 2 * sigma**2 * np.sum(row <= t)
        )
        assert threshold == best
    count, energy = map(backend.get, ranking.above(backend.put(found)))
    above = np.abs(x) > found
    np.testing.assert_array_equal(count[:, 0], above.sum(axis=1))
    np.testing.assert_allclose(energy[:, 0], (above * x.astype(float) ** 2).sum(axis=1))


@pytest.mark.parametrize("length", [40, 3000])
def test_bands_are_ranked_by_priority_and_counted_by_weight(backend, length):
    fine, coarse = coefficients((2, 2, length)), coefficients((1, 2, length // 4), seed=1)
    stacks = [
        BandStack(backend.put(fine), (1.0, 2.0), backend.put(np.full((2, 2, 1), 0.25))),
        BandStack(backend.put(coarse), (4.0,), backend.put(np.ones((1, 2, 1)))),
    ]

    def cost(cuts, price):
        return cuts.dropped_loss + price * cuts.kept + 0.1 * cuts.kept_magnitude

    price = backend.put(np.full((2, 1), 3.0))
    midway = backend.get(backend.engine.ranking(stacks).least(cost, price, loss=lambda size, price: size * size).midway)
    for item in range(2):
        sizes = np.abs(np.r_[fine[0, item], fine[1, item], coarse[0, item]])
        keys = sizes * np.repeat([1, 2, 4], [length, length, length // 4])
        weights = np.repeat([0.25, 1], [2 * length, length // 4])
        lowest_kept = min(keys, key=lambda key: weights @ np.where(keys >= key, 3 + 0.1 * sizes, sizes**2))
        assert midway[item, 0] == (lowest_kept + keys[keys < lowest_kept].max()) / 2


@given(st.integers(0, 10**6), st.sampled_from([None, 0, 1]), st.floats(0, 1), st.sampled_from([2**-8, 1, 2**17]))
def test_bins_give_the_sorts_cut_among_ties_zeros_and_extremes(seed, decimals, share, unit):
    x = coefficients((1, 2, 5000), seed=seed)
    x = ((x if decimals is None else x.round(decimals)) * unit).astype(np.float32)
    x[0, 1, : seed % 5001] = 0
    engine, stacks = CpuEngine(), [BandStack(x, (1.0,), None)]
    cuts = [
        ranking(engine, stacks).least(lambda cuts, n: abs(cuts.kept - n), np.full((2, 1), 5000 * share), is_smooth=True)
        for ranking in (BinnedRanking, SortedRanking)
    ]
    np.testing.assert_array_equal(*(cut._replace(kept_energy=cut.kept) for cut in cuts))
    np.testing.assert_allclose(*(cut.kept_energy for cut in cuts), rtol=1e-12)


def test_many_short_items_keep_their_own_cuts():
    engine, stacks = CpuEngine(workers=2), [BandStack(coefficients((1, 150, 600)), (1.0,), None)]
    sigmas = np.linspace(0.5, 2, 150)[:, None]
    in_chunks, at_once = engine.ranking(stacks), SortedRanking(engine, stacks)
    np.testing.assert_array_equal(in_chunks.least(risk, sigmas), at_once.least(risk, sigmas))
    np.testing.assert_array_equal(in_chunks.above(sigmas), at_once.above(sigmas))


def test_the_quadrature_sums_a_smooth_function(backend):
    x = coefficients((2, 20_000)).astype(np.float32)
    magnitudes, counts = map(backend.get, backend.engine.magnitude_quadrature(backend.put(x)))
    expected = np.tanh(x.astype(float) ** 2 / 4 - 2).sum(axis=1)
    np.testing.assert_allclose((counts * np.tanh(magnitudes**2 / 4 - 2)).sum(axis=1), expected, rtol=1e-5)
