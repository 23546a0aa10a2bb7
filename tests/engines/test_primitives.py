"""The shared suite: every engine's primitives against literal loops."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gpuwave._denoisers.design import design_for
from gpuwave._engines import Engine, Stencil
from gpuwave._engines.rules import RULES
from tests.support import assert_close, noise

PRECISIONS = pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 2e-5), (np.float64, 1e-12)])


def sample_at(x, index, wrap, sign=1):
    turns, within = divmod(index, len(x))
    return x[within] if wrap or turns % 2 == 0 else sign * x[len(x) - 1 - within]


@st.composite
def steps(draw):
    shape = draw(
        st.lists(st.sampled_from([1, 2, 5, 33, 40]), min_size=1, max_size=3).filter(lambda s: np.prod(s) < 9000)
    )
    step, count = draw(st.sampled_from([1, 2])), draw(st.sampled_from([1, 2, 3, 4, 6, 9, 16]))
    taps = noise((draw(st.sampled_from([1, 2])), step, count), seed=count)
    offsets = (offset := draw(st.integers(-45, 5)), offset + 1)[:step]
    dilation = draw(st.sampled_from([1, 3, 8])) if step == 1 else 1
    stencil = Stencil(taps, offsets, step, dilation, draw(st.booleans()))
    dtype = draw(st.sampled_from([np.float32, np.float64]))
    return noise(shape).astype(dtype), draw(st.integers(0, len(shape) - 1)), stencil, draw(st.integers(1, 50))


@settings(max_examples=30)
@given(steps())
def test_split_follows_its_formula(backend, case):
    x, axis, full, length = case
    s, lines = (
        Stencil(full.taps[:, :1], full.offsets[:1], full.step, full.dilation, full.wrap),
        np.moveaxis(x, axis, 0),
    )
    for taps, band in zip(s.taps[:, 0], backend.engine.split(backend.put(x), axis, s, length), strict=True):
        at = [[s.step * i + s.offsets[0] + s.dilation * k for k in range(len(taps))] for i in range(length)]
        expected = [sum(t * sample_at(lines, j, s.wrap) for t, j in zip(taps, row, strict=True)) for row in at]
        assert backend.get(band).dtype == x.dtype
        np.testing.assert_allclose(np.moveaxis(backend.get(band), axis, 0), expected, atol=200 * np.finfo(x.dtype).eps)


@settings(max_examples=30)
@given(steps(), st.sampled_from([(1, 1), (1, -1), (-1, 1)]))
def test_merge_follows_its_formula(backend, case, signs):
    x, axis, s, length = case
    s = Stencil(s.taps, s.offsets, s.step, s.dilation, s.wrap, signs[: len(s.taps)])
    bands = [x, np.flip(x).copy()][: len(s.taps)]
    expected = [
        sum(
            tap
            * sample_at(np.moveaxis(band, axis, 0), i // s.step + s.offsets[i % s.step] + s.dilation * k, s.wrap, sign)
            for band, taps, sign in zip(bands, s.taps, signs, strict=False)
            for k, tap in enumerate(taps[i % s.step])
        )
        for i in range(length)
    ]
    merged = backend.get(backend.engine.merge([backend.put(band) for band in bands], axis, s, length))
    np.testing.assert_allclose(np.moveaxis(merged, axis, 0), expected, atol=300 * np.finfo(x.dtype).eps)


def literal_rule(y, rule, low, high):
    size = abs(y)
    kept = {
        "soft": max(size - low, 0),
        "hard": size if size >= low else 0,
        "garrote": size - low**2 / size if size > low else 0,
        "firm": size if size >= high else high * (size - low) / (high - low) if size > low else 0,
    }
    return y - np.sign(y) * kept[rule]


@PRECISIONS
@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("shape", [(3, 1, 1), (3, 7, 13), (1, 1, 13)])
def test_rules_follow_their_formulas(backend, dtype, tolerance, rule, shape):
    x, low = noise((3, 7, 13)).astype(dtype), np.abs(noise(shape, seed=1)).astype(dtype)
    x[0, 0, :3], low[0, 0, 0] = 0, 0
    removed = backend.engine.removed(backend.put(x), rule, backend.put(low), backend.put(2 * low))
    assert_close(backend.get(removed), np.vectorize(literal_rule, otypes=[float])(x, rule, low, 2 * low), tolerance)


@PRECISIONS
def test_local_mean_is_scipys(backend, dtype, tolerance):
    from scipy.ndimage import correlate

    x, kernel = noise((2, 9, 35)).astype(dtype), np.zeros((1, 3, 9))
    kernel[:, :, ::2] = 1 / 15
    for wrap, mode in ((True, "wrap"), (False, "reflect")):
        mean = backend.engine.local_mean(backend.put(x), [(1, 1), (2, 2)], wrap)
        assert_close(backend.get(mean), correlate(x, kernel, mode=mode), tolerance)


@PRECISIONS
@pytest.mark.parametrize("axis", [0, 1, 2])
def test_resample_and_matrix_are_numpys(backend, dtype, tolerance, axis):
    x = noise((4, 5, 37)).astype(dtype)
    positions, matrix = np.linspace(0, x.shape[axis] - 1, 11), noise((3, x.shape[axis]))
    expected = np.apply_along_axis(lambda line: np.interp(positions, np.arange(len(line)), line), axis, x)
    assert_close(backend.get(backend.engine.resample(backend.put(x), axis, positions)), expected, tolerance)
    expected = np.apply_along_axis(matrix.dot, axis, x)
    assert_close(backend.get(backend.engine.apply_matrix(backend.put(x), matrix, axis)), expected, tolerance)


@PRECISIONS
@pytest.mark.parametrize("length", [1, 6, 5001])
def test_reductions_are_numpys(backend, dtype, tolerance, length):
    x, y = (noise((3, length), seed=seed).round(2).astype(dtype) for seed in (0, 1))
    engine, counts = backend.engine, np.array([[length], [(length + 1) // 2], [1]])
    assert_close(backend.get(engine.dot(backend.put(x), backend.put(y))), (x.astype(float) * y).sum(1)[:, None], 1e-12)
    expected = [[np.median(np.sort(np.abs(row))[-count:])] for row, (count,) in zip(x, counts, strict=True)]
    assert_close(backend.get(engine.median_magnitude(backend.put(x), backend.put(counts))), expected, tolerance)
    bins = np.random.default_rng(0).integers(-1, 4, x.shape)
    below = (bins[..., None] >= 0) & (bins[..., None] < np.arange(5))
    ranks, sums = map(backend.get, engine.totals_below(backend.put(bins), backend.put(x), 4))
    np.testing.assert_array_equal(ranks, below.sum(axis=1))
    np.testing.assert_allclose(sums, (below * x[..., None].astype(float)).sum(axis=1), atol=1e-9)


def plane_cases(dtype):
    """Every step of the default's designs, on planes with awkward sizes."""
    for shape, mode in (((70, 75), "symmetric"), ((5, 48, 48), "periodic"), ((600,), "symmetric")):
        for one in design_for(shape, False, mode).passes:
            for level, step in enumerate(one.steps):
                plane = (1, 300) if len(shape) == 1 else [(5, 41), (19, 3), (2, 270)][level]
                x = noise((1 if step.rule else 2, 2, 1 + level % 2, *plane), 2, seed=level).astype(dtype)
                precision = 0.5 + np.abs(noise((2, len(step.splits[0].taps), len(step.splits[1].taps)))).astype(dtype)
                local, coarse = (np.abs(x[0]) + 0.2, x[:1] / 3) if level != 1 else (None, None)
                yield x, step, precision, local, coarse, level != 2


@PRECISIONS
def test_fused_planes_equal_their_composition(backend, dtype, tolerance):
    for case in plane_cases(dtype):
        result = backend.engine.removed_in_planes(*(backend.put(a) if isinstance(a, np.ndarray) else a for a in case))
        assert_close(backend.get(result), Engine(np, "cpu").removed_in_planes(*case), 5 * tolerance)


def test_planes_follow_their_formula():
    """With a filter that passes everything, the step is the bare rule."""
    from scipy.ndimage import uniform_filter

    from gpuwave._engines.planes import EnergyRule, PlaneStep

    y, unit = noise((12, 14), 3), Stencil(np.ones((1, 1, 1)), (0,))
    step = PlaneStep((unit, unit), (unit, unit), EnergyRule(0.05, 0.03, 0.01, 0.4, ((1, 1),) * 2, ((2, 1),) * 2))
    near, far = (uniform_filter(y * y / 2, size) for size in (3, 5))
    q = 0.05 * y * y / 2 + (0.03 * near + 0.01) * far
    removed = Engine(np, "cpu").removed_in_planes(y[None, None, None], step, np.full((1, 1, 1), 0.5), None, None, False)
    assert_close(removed[0, 0, 0], y * (1 + 0.4 * q**6 / np.maximum(far, 1)) / (1 + q**6), 1e-12)
