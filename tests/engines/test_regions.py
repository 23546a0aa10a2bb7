"""Every engine's primitives for the valid region, against SciPy's morphology and literal loops."""

import numpy as np
import pytest
from scipy import ndimage

from gpuwave._engines import Engine, engine_for
from gpuwave._engines.portable.regions import FILL_LEVEL_WEIGHT, Padding
from gpuwave._engines.stencil import gaussian, gaussian_radius
from tests.support import assert_close, noise

SHAPES = pytest.mark.parametrize("shape", [(2, 2500), (2, 3, 29, 31), (2, 5, 1)], ids=str)


@SHAPES
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_ranges(backend, shape, dtype):
    x, valid = noise(shape).astype(dtype), noise(shape, seed=1) < 1
    left, right = (np.s_[..., :-1], np.s_[..., 1:]) if shape[-1] > 1 else (..., ...)
    for mask in (valid, None):
        found = backend.engine.ranges(backend.put(x), None if mask is None else backend.put(mask))
        for own, ok, ends in zip(x, valid | (mask is None), found.transpose(2, 0, 1), strict=True):
            pairs = np.array([own[left], own[right]])[:, ok[left] & ok[right]]
            assert ends.tolist() == [[own[ok].min(), pairs.max(0).min()], [own[ok].max(), pairs.min(0).max()]]
    x.flat[3] = np.nan
    assert np.isfinite(backend.engine.ranges(backend.put(x), None)).all(axis=(0, 1)).tolist() == [False, True]


@pytest.mark.parametrize("shape", [(2, 3, 400, 400), (50, 70, 80), (3, 100_000)], ids=str)
def test_ranges_of_large_masked_arrays(shape):
    x, valid = noise(shape).astype(np.float32), noise(shape, seed=1) < 1
    x[-1].flat[-1], valid[-1].flat[-1], valid[0] = np.nan, True, False
    np.testing.assert_array_equal(engine_for(x).ranges(x, valid), Engine(np, "cpu").ranges(x, valid))


@pytest.mark.parametrize("dtype", [np.uint8, np.int16, np.float32, np.complex64, np.complex128])
def test_gather_follows_any_strides(backend, dtype):
    x, index = noise((3, 4, 5, 6), 30).astype(int).astype(dtype), [None, np.array([3, 0, 3]), None, np.array([1])]
    view = backend.engine.xp.permute_dims(backend.put(x), (3, 1, 0, 2))[::2, ...]
    expected = x.transpose(3, 1, 0, 2)[::2]
    np.testing.assert_array_equal(backend.get(backend.engine.gather(view, index)), expected[:, [3, 0, 3]][..., [1]])
    np.testing.assert_array_equal(backend.get(backend.engine.reshape(view, (3, -1))), expected.reshape(3, -1))


@SHAPES
@pytest.mark.parametrize("wrap", [False, True])
def test_valid_samples_and_filling(backend, shape, wrap):
    rank, mode, engine = len(shape) - 1, "wrap" if wrap else "reflect", backend.engine
    x = np.where(noise(shape, seed=2) < 1 + (rank == 1) / 2, 0, noise(shape).round(1)).astype(np.float32)
    x.flat[1], mask = np.nan, noise(shape, seed=1) < 2
    patch = (1, 17) if rank == 1 else (*[1] * (rank - 1), 3, 3)
    covered = ndimage.maximum_filter(ndimage.minimum_filter(x == 0, patch, mode=mode), patch, mode=mode)
    covered[0] |= x[0] == 0.5
    covered[1] = x[1] == 0
    valid = mask & (x >= -1) & (x <= 2) & ~covered
    padding = Padding(np.array([[0, 0.5], [0, np.nan]]), np.array([[True, False], [False, False]]))
    found = engine.valid_samples([backend.put(x)], backend.put(mask), np.array([[-1.0, -1], [2, 2]]), padding, wrap)
    np.testing.assert_array_equal(backend.get(found), valid)
    assert engine.valid_samples([backend.put(1 + np.isnan(x) * np.float32(1))], None, None, padding, wrap) is None

    level, window = np.float32([3, -2]).reshape(-1, *[1] * rank), [7 if side > 1 else 1 for side in patch]
    total, weight = (ndimage.uniform_filter(v, window, mode=mode) for v in (np.where(valid, x - level, 0), 1.0 * valid))
    filled = engine.fill_invalid(backend.put(x), found, backend.put(level), wrap)
    assert_close(backend.get(filled), np.where(valid, x, level + total / (weight + FILL_LEVEL_WEIGHT)), 1e-4)


@pytest.mark.parametrize("dtype", [np.int16, np.float32, np.float64])
def test_plain_padding_is_found_and_spared(backend, dtype):
    engine, data = backend.engine, noise((2, 5, 170, 180), 3).round().astype(dtype)
    x, change = data.astype(np.float32), noise(data.shape, seed=1).astype(np.float32)
    x.flat[1] = np.nan
    valid = np.array([np.isin(x[0], [-2, -1, 2, 3]), np.isin(x[1], [-1, 0, 1])])
    padding = Padding(np.array([[0, 1], [2, np.nan]]), np.zeros((2, 2), bool))
    found = engine.valid_samples([backend.put(x)], None, np.array([[-2.0, -1], [3, 2]]), padding, False)
    np.testing.assert_array_equal(backend.get(found), valid)
    result = engine.subtract_where_valid(backend.put(data), backend.put(np.where(valid, change, np.nan)), None, found)
    np.testing.assert_array_equal(backend.get(result), np.where(valid, data - change, data), strict=True)


@pytest.mark.parametrize("is_repeated", [False, True])
def test_a_mask_is_blurred_in_its_planes(backend, is_repeated):
    valid = np.tile(noise((2, 1, 170, 180)) < 0, (1, 5, 1, 1))
    valid[-1, -1, -1, -1] ^= not is_repeated
    found = backend.engine.blur_mask(backend.put(valid), gaussian(2.0, False), 3, backend.engine.xp.float32)
    expected = ndimage.gaussian_filter(1.0 * valid, 2, radius=gaussian_radius(2.0), axes=(2, 3))
    assert_close(np.broadcast_to(backend.get(found), valid.shape), expected, 1e-5)


@pytest.mark.parametrize("rows", [1, 16])
def test_lone_samples_and_rims_are_counted(backend, rows):
    x, values = noise((2, 9, 2, rows, 16)).round().astype(np.float32), np.array([[0, 1], [-1, np.nan]])
    cross = ndimage.generate_binary_structure(2, 1)[np.s_[:] if rows > 1 else np.s_[1:2]].reshape(1, 1, -1, 3)
    inner = np.s_[..., 1:-1, 1:-1] if rows > 1 else np.s_[..., 1:-1]
    expected = [
        [((own == value) & (ndimage.correlate(1 * (own == value), cross) == 1))[inner].mean() for value in pair]
        for own, pair in zip(x, values, strict=True)
    ]
    assert_close(backend.engine.isolated_fractions(backend.put(x), values), expected, 1e-6)
    x = x * (noise(x.shape, seed=1) > 1).astype(np.float32)
    specks = ((x != 0) & (ndimage.correlate(1 * (x != 0), cross[None]) == 1))[inner].mean(axis=(1, 2, 3, 4))
    found = backend.engine.isolated_fractions(backend.put(x), np.array([[0, np.nan]] * 2), inverted=True)
    assert_close(found, np.c_[specks, [0, 0]], 1e-6)
    valid = x < 1
    sides = 1 * np.pad(~valid, [(0, 0)] * 4 + [(1, 1)])
    times = valid * (sides[..., 2:] + sides[..., :-2])
    expected = [(times * v).sum(axis=(1, 2, 3, 4)) for v in (x, 1)]
    assert_close(backend.engine.boundary_sums(backend.put(x), backend.put(valid)), expected, 1e-12)
