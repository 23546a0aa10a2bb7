"""All three removers make the promises of `denoise`."""

import re
from dataclasses import dataclass
from functools import partial

import numpy as np
import pytest
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.random import default_rng

import gpuwave as gw
from benchmarks import artefact_scenes as scenes
from benchmarks.artefacts import rms
from gpuwave._pieces import budget
from tests.pieces.test_tiles import peak_memory
from tests.support import need_module, noise, noisy_scene

SHAPE = 3, 150, 130
CENTRE = 70.3, 60.8


@dataclass
class Case:
    name: str
    remove: partial

    def faulty(self, shape=SHAPE):
        x = noisy_scene(shape, 3) + 200
        rng = default_rng(0)
        if self.name == "stripes":
            x = x * rng.normal(1, 0.03, (*shape[:-2], 1, shape[-1]))
            x[..., shape[-2] // 2 :, 9] *= 1.3
            x[..., 5] = 17
        elif self.name == "rings":
            x = x + scenes.rings(rng, shape[-2:], CENTRE, 15, 8)
        else:
            x = x + 3 * scenes.spikes(rng, shape, 0.003)
        return x.astype(np.float32)

    def with_gaps(self, shape=SHAPE):
        x = self.faulty(shape)
        x[..., 30:45, 50:70], x[..., 100, 20], x[..., 7, :] = np.nan, np.inf, np.nan
        return x


CASES = [
    Case("stripes", partial(gw.remove_stripes, axis=-2)),
    Case("rings", partial(gw.remove_rings, center=CENTRE)),
    Case("spikes", partial(gw.remove_spikes)),
]


@pytest.fixture(params=CASES, ids=lambda case: case.name)
def case(request):
    return request.param


def assert_alike(actual, expected, tolerance=0.01):
    """To a small share of the noise of 3, with the same samples missing."""
    assert actual.dtype == expected.dtype
    np.testing.assert_allclose(actual, expected, rtol=0, atol=3 * tolerance)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_every_engine_gives_the_same(case, backend, dtype):
    x = case.with_gaps((3, 110, 80)).astype(dtype)
    expected = case.remove(x)
    assert np.nanmax(np.abs(expected[:, :100] - x[:, :100])) > 10
    assert_alike(backend.get(case.remove(backend.put(x))), expected)


def test_every_engine_takes_integers_and_finds_the_centre(backend):
    x = CASES[1].faulty((110, 100)).astype(np.int16)
    assert_alike(backend.get(gw.remove_rings(backend.put(x))), gw.remove_rings(x), 0.05)
    assert_alike(backend.get(gw.remove_stripes(backend.put(x), 0)), gw.remove_stripes(x, 0))
    assert_alike(backend.get(gw.remove_spikes(backend.put(x))), gw.remove_spikes(x))


@pytest.mark.cuda
@pytest.mark.core
def test_data_on_the_host_can_be_computed_on_a_gpu(case, cupy):
    x = case.faulty((80, 70))
    assert_alike(case.remove(x, device="cuda"), case.remove(x, device="cpu"))


@pytest.mark.libraries
def test_jax_arrays_and_tensors_with_gradients(case):
    x = case.faulty((80, 70))
    x[:10, :10] = 0
    jax, torch = need_module("jax"), need_module("torch")
    result = case.remove(jax.numpy.asarray(x))
    assert isinstance(result, jax.Array)
    assert_alike(np.asarray(result), case.remove(x))
    with pytest.raises(TypeError, match="call it outside"):
        jax.jit(case.remove)(x)
    tensor = torch.tensor(x, requires_grad=True)
    result = case.remove(tensor)
    result.sum().backward()
    assert_alike(result.detach().numpy(), case.remove(x))
    assert torch.isfinite(tensor.grad).all()


def test_gaps_stay_and_do_no_harm(case):
    x = case.with_gaps()
    result, is_known = case.remove(x), np.isfinite(x)
    assert np.array_equal(result[~is_known], x[~is_known], equal_nan=True) and np.isfinite(result[is_known]).all()
    whole = case.remove(case.faulty())
    assert rms((result - whole)[is_known]) < rms((x - whole)[is_known]) / 4


def test_what_is_masked_stays_and_counts_for_nothing(case):
    x = case.with_gaps()
    mask = np.isfinite(x)
    stuffed = np.where(mask, x, noise(SHAPE, 1e4)).astype(np.float32)
    result = case.remove(stuffed, mask=mask)
    assert_alike(result, np.where(mask, case.remove(x), stuffed))
    masked = case.remove(np.ma.MaskedArray(stuffed, ~mask))
    assert np.array_equal(masked.mask, ~mask) and np.array_equal(masked.data, result)


@pytest.mark.parametrize(("scale", "offset"), [(1e-20, 0), (1e20, 0), (1, 30_000)])
def test_units_do_not_matter(case, scale, offset):
    x = case.faulty()
    expected = case.remove(x)
    result = (case.remove(x * np.float32(scale) + offset) - offset) / scale
    assert rms(result - expected) < rms(x - expected) / (4 if offset else 100)


def test_the_greatest_float_marks_missing_data(case):
    x = case.faulty()
    x[..., 40], x[..., 10, 10] = np.finfo(x.dtype).min, np.finfo(x.dtype).max
    is_mark = np.abs(x) > 1e38
    assert_alike(case.remove(x)[~is_mark], case.remove(np.where(is_mark, np.nan, x))[~is_mark])
    assert np.array_equal(case.remove(x)[is_mark], x[is_mark])


@pytest.mark.parametrize("value", [0, 3.5, np.nan])
def test_constant_and_missing_pictures_come_back(case, value):
    x = np.full((2, 80, 80), value)
    assert np.array_equal(case.remove(x), x, equal_nan=True)


def test_the_input_is_never_written_to_or_returned(case):
    for x in (case.faulty(), noise(SHAPE)):
        x.flags.writeable = False
        assert not np.shares_memory(case.remove(x), x)
    awkward = case.faulty().astype(">f4")[:, ::-1][:, ::-1]
    assert_alike(case.remove(awkward), case.remove(case.faulty()), 0)
    assert_alike(case.remove(awkward, strength=0), case.faulty(), 0)


@settings(max_examples=25)
@given(st.integers(16, 75), st.integers(16, 75), st.sampled_from([0, 0.05, 0.6, 0.99]), st.sampled_from([0.01, 1, 100]))
def test_any_small_picture_keeps_its_shape_and_its_gaps(case, rows, columns, missing, strength):
    x = np.where(default_rng(rows).random((rows, columns)) < missing, np.nan, case.faulty((rows, columns)))
    options = {"center": (rows / 3, columns / 2)} if case.name == "rings" else {}
    assert np.array_equal(np.isfinite(case.remove(x, strength=strength, **options)), np.isfinite(x))


@pytest.mark.parametrize("shape", [(900, 700), (6, 300, 400)], ids=str)
@pytest.mark.parametrize("times", [1, 3])
def test_the_budget_is_kept_and_does_not_change_the_result(case, shape, times):
    x = case.with_gaps(shape)
    expected, out = case.remove(x), np.empty_like(x)
    with pytest.raises(ValueError, match="too small") as refusal:
        case.remove(x, max_memory=1000)
    limit = times * budget.as_bytes(re.search(r"would do is (\S+)", str(refusal.value))[1])
    assert peak_memory(lambda: case.remove(x, max_memory=limit, out=out)) <= limit
    assert_alike(out, expected, 1e-3)


def test_the_search_for_the_centre_keeps_the_budget():
    x = CASES[1].faulty((512, 512))
    with pytest.raises(ValueError, match="give center, or else the least that would do is 21MB"):
        gw.remove_rings(x, max_memory="20MB")
    out = np.empty_like(x)
    assert peak_memory(lambda: gw.remove_rings(x, max_memory="21MB", out=out)) <= 21e6


def test_memory_does_not_grow_with_the_number_of_pictures():
    x = np.broadcast_to(CASES[0].faulty((40, 200)), (150, 40, 200))
    out = np.empty(x.shape, np.float32)
    assert peak_memory(lambda: gw.remove_stripes(x, 1, max_memory="4MB", out=out)) <= 4e6


def test_stores_progress_and_working_in_place(case, tmp_path):
    x = case.faulty()
    expected = case.remove(x)
    stored = zarr.create_array(tmp_path / "in.zarr", data=x, chunks=(1, 64, 64))
    out = zarr.create_array(tmp_path / "out.zarr", shape=SHAPE, dtype="f4", chunks=(1, 64, 64))
    fractions = []
    assert case.remove(stored, out=out, progress=fractions.append) is out
    assert_alike(out[...], expected, 0)
    assert fractions == sorted(fractions) and fractions[-1] == 1
    assert_alike(case.remove(x, out=x), expected, 0)


@pytest.mark.parametrize("chunks", [(1, 150, 130), (2, 32, 32)], ids=str)
def test_dask_arrays_stay_lazy(case, chunks):
    da = need_module("dask.array")
    x = case.with_gaps()
    result = case.remove(da.from_array(x, chunks))
    assert isinstance(result, da.Array) and result.chunksize == chunks
    assert_alike(result.compute(), case.remove(x), 1e-3)


@pytest.mark.slow
def test_a_cluster_gives_the_same(case):
    da, distributed = need_module("dask.array"), need_module("distributed")
    x = case.faulty((2, 400, 400))
    with distributed.Client(n_workers=1, threads_per_worker=1, dashboard_address=None):
        assert_alike(case.remove(da.from_array(x, (1, 64, 64))).compute(), case.remove(x), 1e-3)


@pytest.mark.parametrize(
    ("x", "options", "error", "words"),
    [
        (np.zeros((40, 40), complex), {}, TypeError, "complex"),
        (np.zeros((40, 2)), {}, ValueError, "at least"),
        (np.zeros((0, 40)), {}, ValueError, "empty"),
        (np.zeros((40, 40)), {"strength": -1}, ValueError, "strength"),
        (np.zeros((40, 40)), {"axes": (0,)}, ValueError, "needs two axes"),
        (np.zeros((40, 40)), {"mask": np.ones((3, 3), bool)}, ValueError, "mask has shape"),
        (np.zeros((40, 40)), {"out": np.zeros((40, 40), int)}, TypeError, "out has type"),
        (np.zeros((40, 40)), {"device": "tpu"}, ValueError, "device"),
    ],
)
def test_bad_input_is_named(case, x, options, error, words):
    with pytest.raises(error, match=words):
        case.remove(x, **options | ({"center": (1, 1)} if case.name == "rings" else {}))


def test_a_signal_is_refused():
    for remove in (partial(gw.remove_stripes, axis=0), gw.remove_rings, gw.remove_spikes):
        with pytest.raises(ValueError, match="works on pictures"):
            remove(np.zeros(100))
