"""The shared suite: every engine's primitives against literal loops."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gpuwave._denoisers.architectures import PASSES
from gpuwave._engines import Engine, Stencil
from gpuwave._engines.cpu import gain_strips
from gpuwave._engines.cpu.engine import CpuEngine
from gpuwave._engines.gain_network import WIDTH, GainWeights
from gpuwave._engines.portable.noise import BY_KNOT, KNOTS, MOMENTS, POWER_FLOOR, RELATIVE_FLOOR
from gpuwave._engines.rules import RULES
from gpuwave._noise.bins import bins_for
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


@pytest.mark.parametrize(("step", "dilation", "count"), [(1, 1, 8), (1, 4, 8), (1, 64, 8), (2, 1, 4)])
@pytest.mark.parametrize("shape", [(2, 1, 3), (37, 290), (3, 9, 14)], ids=str)
def test_planes_are_two_passes(backend, step, dilation, count, shape):
    x, reference = noise(shape).astype(np.float32), Engine(np, "cpu")
    splits = [Stencil(noise((2, 1, step * count), seed=i), (-5,), step, dilation, i == 0) for i in range(2)]
    merges = [Stencil(noise((2, step, count), seed=i), (-3, -2)[:step], step, dilation, False, (1, -1)) for i in (2, 3)]
    lengths = [length // step + 2 for length in shape[-2:]]
    bands, expected = (
        backend.engine.split_plane(backend.put(x), splits, lengths),
        reference.split_plane(x, splits, lengths),
    )
    assert_close([backend.get(band) for band in bands], expected, 2e-5)
    merged = backend.engine.merge_plane(bands, merges, shape[-2:])
    assert_close(backend.get(merged), reference.merge_plane(expected, merges, shape[-2:]), 2e-5)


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
    removed = backend.engine.removed_by_rule(backend.put(x), rule, backend.put(low), backend.put(2 * low))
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
@pytest.mark.parametrize("shape", [(1, 2, 5), (2, 11, 3, 101), (1, 19, 1300)])
def test_products_with_long_rows_are_numpys(backend, dtype, tolerance, shape):
    x, weights = 1000 + noise(shape).astype(dtype), np.square(noise(shape[2:], seed=1)).astype(dtype)
    rows = x.reshape(*shape[:2], -1).astype(float)
    expected = np.einsum("oin,n,ojn->ij", rows, weights.ravel().astype(float), rows)
    assert_close(backend.engine.scatter_matrix(backend.put(x), backend.put(weights)), expected, 1e-12)
    matrix = noise((9, shape[1]), seed=2)
    expected = (matrix @ rows).reshape(shape[0], 9, *shape[2:])
    assert_close(backend.get(backend.engine.apply_matrix(backend.put(x), matrix, 1)), expected, tolerance)


@PRECISIONS
@pytest.mark.parametrize("length", [1, 6, 5001])
def test_reductions_are_numpys(backend, dtype, tolerance, length):
    x, y = (noise((3, length), seed=seed).round(2).astype(dtype) for seed in (0, 1))
    engine, counts = backend.engine, np.array([[length], [(length + 1) // 2], [1]])
    assert_close(backend.get(engine.dot(backend.put(x), backend.put(y))), (x.astype(float) * y).sum(1)[:, None], 1e-12)
    expected = [[np.median(np.sort(np.abs(row))[-count:])] for row, (count,) in zip(x, counts, strict=True)]
    assert_close(backend.get(engine.median_magnitude(backend.put(x), backend.put(1.0 * counts))), expected, tolerance)
    sigma = np.sqrt(np.square(x, dtype=float).sum(axis=1, keepdims=True) / counts / 5)
    threshold = engine.bayes_threshold(*map(backend.put, (x, 1.0 * counts, sigma)))
    assert_close(backend.get(threshold), sigma / 2, tolerance)
    bins = np.random.default_rng(0).integers(-1, 4, x.shape)
    below = (bins[..., None] >= 0) & (bins[..., None] < np.arange(5))
    ranks, sums = map(backend.get, engine.cumulative_histogram(backend.put(bins), backend.put(x), 4))
    np.testing.assert_array_equal(ranks, below.sum(axis=1))
    np.testing.assert_allclose(sums, (below * x[..., None].astype(float)).sum(axis=1), atol=1e-9)


@PRECISIONS
def test_the_curve_is_numpys_interpolation(backend, dtype, tolerance):
    x, knots = noise((2, 3, 45), 2).astype(dtype), np.array([[-1, 0, 0.5, 3], [0, 1, 2, 2.5]])
    values = np.array([[1e-5, 2, 1, 50], [3, 3, 1e-4, 1e-4]])
    expected = np.array([np.interp(*arguments) for arguments in zip(x, knots, values, strict=True)])
    for dividend in (None, np.abs(x) + 1):
        result = backend.engine.divide_by_curve(
            None if dividend is None else backend.put(dividend), backend.put(x), knots, values
        )
        np.testing.assert_allclose(
            backend.get(result), (1 if dividend is None else dividend) / expected, 300 * tolerance
        )


def gain_cases(dtype):
    """Every kind of level, with random weights, on (parts, items, planes, rows, columns) of awkward sizes."""
    default, best = PASSES["auto"], PASSES["best"]
    cases = [(default["signal"][0], (1, 2, 1, 1, 301)), (default["image"][0], (1, 2, 1, 19, 35))]
    cases += [(best["image"][0], (2, 1, 1, 3, 7)), (best["stack"][0], (1, 1, 5, 2, 33))]
    cases += [(best["volume"][0], (1, 2, 2, 9, 6)), (default["volume"][0], (1, 1, 13, 5, 4))]
    cases += [(default["stack"][0], (1, 1, 4, 6, 17)), (best["volume"][2], (1, 1, 3, 7, 9))]
    cases += [(default["image"][1], shape) for shape in ((1, 2, 1, 2, 3), (1, 2, 2, 27, 50), (1, 1, 1, 49, 5))]
    for i, (design, shape) in enumerate(cases):
        items, width, bands, layers = shape[1], WIDTH, design.bands, len(design.dilations)
        tables = (width, bands + 1), (layers, width, 3 * design.kernel_rows + 1), (layers, width, width + 1)
        tables = [
            noise((items, *table), 0.15, seed) for seed, table in enumerate([*tables, (bands, width + 1), (bands,)])
        ]
        x = (noise(shape, 2, i) + 300 * (noise(shape, 1, 9) > 2.5)).astype(dtype)
        local = None if i % 3 == 2 else (0.2 + np.abs(noise(shape[1:]))).astype(dtype)
        yield x, design, GainWeights(*tables), 0.5 + np.abs(noise((*shape[1:3], bands))), local


def removed_by_gains(engine, put, x, design, network, precision, local, wrap, *chain):
    local = None if local is None else put(local)
    return engine.removed_by_gains(put(x), design, network, precision, local, wrap, lambda share: None, *chain)


def literal_gains(x, design, network, precision, local, wrap):
    """By SciPy's filters, on an array that is continued so far that only the hidden layers meet a border."""
    from scipy.fft import dct
    from scipy.ndimage import convolve1d, correlate, correlate1d

    def filtered(y, banks, key, merging):
        for axis, ((channels, dilation), channel) in enumerate(zip(banks, key, strict=True), 1):
            taps = np.kron(dct(np.eye(channels), norm="ortho", axis=0)[channel], np.eye(dilation)[0])
            taps = taps[: len(taps) - dilation + 1] / (channels if merging else 1)
            y = (convolve1d if merging else correlate1d)(y, taps, axis, mode="wrap")
        return y

    def continued(y):
        for axis in (-3, -2, -1):
            y = y if wrap else np.concatenate([y, np.flip(y, axis)], axis)
        return y

    own = np.s_[..., : x.shape[1], : x.shape[2], : x.shape[3]]
    low, bands = continued(x.astype(float)), []
    for banks in design.levels:
        low, *details = (filtered(low, banks, key, False) for key in np.ndindex(*(n for n, _ in banks)))
        bands += details
    energy = np.square(bands).sum(axis=1)[own] * precision.T[..., None, None] * (1 if local is None else local)
    fraction, exponent = np.frexp(1 + energy)
    evidence = exponent + 2 * fraction - 2

    def layer(matrix, inputs):
        return np.tensordot(matrix, [*inputs, np.ones(x.shape[1:])], 1)

    hidden = layer(network[0], evidence)
    for around, mix, dilation in zip(network[1], network[2], design.dilations, strict=True):
        near = []
        for plane, (*taps, bias) in zip(hidden, around, strict=True):
            kernel = np.zeros((1, (len(taps) // 3 - 1) * dilation + 1, 2 * dilation + 1))
            kernel[0, ::dilation, ::dilation] = np.reshape(taps, (-1, 3))
            near.append(np.maximum(correlate(continued(plane), kernel, mode="wrap")[own] + bias, 0))
        hidden = hidden + layer(mix, near)
    odds = np.maximum(layer(network[3], hidden) + (network[4] * evidence.T).T, 2 * (evidence - 7))
    shares = continued(1 / (1 + np.interp(odds, np.arange(-20, 61), 2.0 ** np.arange(-20, 61))))
    removed, total = list(np.array(bands) * shares[:, None]), 0 * low
    for banks in design.levels[::-1]:
        keys = list(np.ndindex(*(n for n, _ in banks)))
        parts = [total, *(removed.pop() for _ in keys[1:])]
        total = sum(filtered(y, banks, key, True) for y, key in zip(parts, [keys[0], *keys[:0:-1]], strict=True))
    return total[own]


@PRECISIONS
@pytest.mark.parametrize("wrap", [False, True])
def test_gains_follow_their_formula(backend, dtype, tolerance, wrap):
    for x, design, network, precision, local in gain_cases(dtype):
        result = backend.get(removed_by_gains(backend.engine, backend.put, x, design, network, precision, local, wrap))
        for i in range(x.shape[1]):
            tables, scale = [table[i] for table in network.arrays], None if local is None else local[i]
            assert_close(
                result[:, i], literal_gains(x[:, i], design, tables, precision[i], scale, wrap), 40 * tolerance
            )


@PRECISIONS
def test_a_pass_adds_what_earlier_ones_removed_and_prepares_the_next(backend, dtype, tolerance):
    for x, *case in gain_cases(dtype):
        data, carry = x + noise(x.shape, 5, 7).astype(dtype), 1 + np.abs(noise((x.shape[1], 1)))

        def run(*chain, x=x, case=case):
            return backend.get(removed_by_gains(backend.engine, backend.put, x, *case, False, *chain))

        removed = data - x + run()
        assert_close(run(backend.put(data)), removed, 40 * tolerance)
        assert_close(run(backend.put(data), carry), data - carry[..., None, None] * removed, 40 * tolerance)


@pytest.mark.parametrize("wrap", [False, True])
def test_strips_and_threads_change_no_bit(monkeypatch, wrap):
    for x, design, network, precision, _ in gain_cases(np.float32):
        case = np.tile(x, (1, 1, 1, 1 + 9 * (x.shape[3] > 1), 9)), design, network, precision, None, wrap
        whole = removed_by_gains(CpuEngine(1), np.asarray, *case)
        with monkeypatch.context() as patch:
            for name, value in (
                ("_STRIP", 25),
                ("_SIGNAL_STRIP", 700),
                ("_SAMPLES_PER_THREAD", 1),
                ("_SAMPLES_BETWEEN_REPORTS", 999),
            ):
                patch.setattr(gain_strips, name, value)
            np.testing.assert_array_equal(removed_by_gains(CpuEngine(3), np.asarray, *case), whole)


@PRECISIONS
@pytest.mark.parametrize("block", [(1, 1, 64), (1, 16, 16), (3, 16, 16), (4, 16, 16)], ids=str)
def test_blocks_are_described_by_their_cosine_spectra(backend, dtype, tolerance, block):
    from scipy.fft import dctn

    bins, ranges, shape = bins_for(block), np.array([[-1.0, 3], [0, 0.5]]), (2, 35, *block)
    x, guide, valid = noise(shape).astype(dtype), noise(shape, 2, 1).astype(dtype), noise(shape, seed=2) < 2
    found = backend.engine.describe_blocks(*map(backend.put, (x, guide, valid)), ranges, bins.plan)
    numbers, by_knot = np.split(backend.get(found.blocks), [-BY_KNOT], axis=2)
    brightness = backend.get(found.brightness)
    low, span = ranges.T[..., None, None]
    powers = np.square(dctn(x.astype(float), axes=(2, 3, 4), norm="ortho")).reshape(2, 35, -1) / span**2
    assert_close(numbers[..., : len(bins.means)], powers @ bins.means.T, tolerance)

    def by_cell(values):
        high, wide = bins.cell
        return values.reshape(2, 35, -1, high, block[2] // wide, wide).swapaxes(3, 4).reshape(2, 35, -1, high, wide)

    assert_close(brightness, ((by_cell(guide).mean(axis=(3, 4)) - low) / span).clip(0, 1), tolerance)
    cells = np.square(dctn(by_cell(x.astype(float)), axes=(3, 4), norm="ortho")) / span[..., None, None] ** 2
    frequency, weight = np.indices(bins.cell).sum(axis=0), by_cell(valid).mean(axis=(3, 4)) ** 4
    fine, coarse = cells[..., frequency >= 4].mean(axis=3), cells[..., (frequency > 0) & (frequency < 4)].mean(axis=3)
    mean = (fine + coarse).mean(axis=2, keepdims=True) / 2 + POWER_FLOOR
    f, c, u = np.log(fine / mean + RELATIVE_FLOOR), np.log(coarse / mean + RELATIVE_FLOOR), brightness
    products = 1, u, f, c, u * u, f * f, c * c, f**3, f * c, u * f, u * c
    assert_close(numbers[..., -MOMENTS:], np.stack([(weight * p).mean(axis=2) for p in products], 2), 5 * tolerance)
    knot_weights = np.array([np.interp(u, KNOTS, unit) for unit in np.eye(len(KNOTS))])
    expected = [(knot_weights * weight * term).mean(axis=3) for term in (1, f + np.log(mean), c + np.log(mean))]
    assert_close(by_knot, np.moveaxis(np.concatenate(expected), 0, 2), 5 * tolerance)


@PRECISIONS
def test_sums_by_bin(backend, dtype, tolerance):
    x = noise((3, 500)).astype(dtype)
    bins = np.random.default_rng(1).choice([1, 2, 5, 6, 8], 500)
    expected = [[row[bins == k].sum(dtype=float) for k in range(11)] for row in x]
    assert_close(backend.engine.sums_by_bin(backend.put(x), bins, 11), expected, tolerance)


def test_replaced_leaves_its_input_alone(backend):
    x = backend.put(np.arange(6.0))
    result = backend.engine.replaced(x, np.array([4, 0]), backend.put(np.array([-1.0, -2.0])))
    assert backend.get(result).tolist() == [-2, 1, 2, 3, -1, 5] and backend.get(x).tolist() == [0, 1, 2, 3, 4, 5]
