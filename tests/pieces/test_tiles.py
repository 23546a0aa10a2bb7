"""The result must not depend on how the work was cut."""

import re
import tracemalloc

import numpy as np
import pytest
import pywt

import gpuwave as gw
from gpuwave._engines.cpu.buffers import POOL
from gpuwave._pieces import budget
from tests.support import WAVELET_METHODS, assert_close, blurred_noise, need_module, noise, noisy_scene, scene


def scan(shape):
    """Correlated, uneven noise, with padding and a missing value."""
    x = (scene(shape) + blurred_noise(shape, 10) * np.linspace(0.5, 2, shape[-1])).astype(np.float32)
    x[..., :30, :45], x[..., 70, 64] = -2000, np.nan
    return x


def least(x, method, **options):
    with pytest.raises(ValueError, match="too small") as refusal:
        gw.denoise(x, method, max_memory=1000, **options)
    return re.search(r"would do is (\S+)", str(refusal.value))[1]


def slow_unless_common(method):
    """The marks of a long check of `method`. Those of the default and of BayesShrink stay among the quick tests."""
    return () if method in ("auto", "bayes") else pytest.mark.slow


@pytest.mark.parametrize("invariant", [True, False])
@pytest.mark.parametrize(
    ("shape", "method"),
    [((301, 263), method) for method in WAVELET_METHODS]
    + [pytest.param((50, 90, 101), method, marks=slow_unless_common(method)) for method in WAVELET_METHODS],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:.*much weaker")
@pytest.mark.filterwarnings("ignore:.*uses no noise level")
def test_tiles_leave_no_seams(tiled, method, invariant, shape):
    x, options = (
        scan(shape),
        {"translation_invariant": invariant, "noise": "auto" if len(shape) == 2 else None},
    )
    if method != "auto" or not invariant:
        options |= {"wavelet": "db2", "level": 2}
    assert_close(tiled(x, method, **options), np.nan_to_num(gw.denoise(x, method, **options)), 1e-7)


@pytest.mark.parametrize("mode", pywt.Modes.modes)
@pytest.mark.parametrize(("method", "invariant"), [("auto", True), ("context", True), ("context", False)])
def test_tiles_in_every_mode(tiled, mode, method, invariant):
    x, options = scan((320, 304)), {"mode": mode, "translation_invariant": invariant}
    options |= {} if method == "auto" else {"wavelet": "db4", "level": (2, 1)}
    if mode == "periodic" and not invariant:
        with pytest.raises(ValueError, match="least that would do"):
            gw.denoise(x, method, max_memory="3MB", **options)
    else:
        assert_close(tiled(x, method, **options), np.nan_to_num(gw.denoise(x, method, **options)), 1e-7)


def test_tiles_of_signals_colour_and_complex_data(tiled):
    cases = [(noisy_scene((700_001,)), {}), (noisy_scene((3, 260, 270)), {"channel_axis": 0})]
    for x, options in [*cases, (noisy_scene((260, 270)) * (1 + 1j) + noise((260, 270), 5, 3), {})]:
        for method in ("auto", "sure"):
            assert_close(tiled(x, method, **options), gw.denoise(x, method, **options), 1e-11)


def test_tiles_on_every_backend(backend, monkeypatch):
    x, tiles, options = noisy_scene((70, 75)), budget.Plan.tiles, {"wavelet": "haar", "level": 2}
    expected = gw.denoise(x, "mdl", **options)
    monkeypatch.setattr(budget.Plan, "tiles", lambda self, items, grains: tiles(self, items, most=3000))
    assert_close(backend.get(gw.denoise(backend.put(x), "mdl", **options)), expected, 1e-10)


def peak_memory(call):
    POOL.reset()
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "method", [pytest.param(method, marks=slow_unless_common(method)) for method in WAVELET_METHODS]
)
def test_the_least_budget_is_enough_and_is_kept(method):
    x, options = scan((700, 800)), {} if method == "auto" else {"wavelet": "sym8", "level": 2}
    expected, out, limit = gw.denoise(x, method, **options), np.empty_like(x), least(x, method, **options)
    assert peak_memory(lambda: gw.denoise(x, method, out=out, max_memory=limit, **options)) <= budget.as_bytes(limit)
    assert_close(np.nan_to_num(out), np.nan_to_num(expected), 1e-7)


@pytest.mark.parametrize(
    "options",
    [{}, {"method": "bayes", "level": 2}, {"axes": (1, 2)}, {"method": "context", "level": 1}],
    ids=str,
)
@pytest.mark.slow
def test_a_budget_is_kept_on_volumes(options):
    x = scan((100, 190, 200))
    expected, out = gw.denoise(x, **options), np.empty_like(x)
    assert peak_memory(lambda: gw.denoise(x, out=out, max_memory="100MB", **options)) <= 100e6
    assert_close(np.nan_to_num(out), np.nan_to_num(expected), 1e-7)


@pytest.mark.parametrize(
    "options", [{}, {"method": "bayes"}, {"method": "bayes", "wavelet": "sym8", "level": 3}], ids=str
)
def test_a_volume_peaks_below_twelve_times_its_size(options):
    x = noisy_scene((128, 128, 128)).astype(np.float32)
    gw.denoise(x[:20], **options)
    assert peak_memory(lambda: gw.denoise(x, **options)) < 12 * x.nbytes


def test_the_oracle_refuses_tiles():
    with pytest.raises(ValueError, match="cannot work in tiles"):
        gw.denoise(noise((500, 500)), gw.methods.Oracle(np.zeros((500, 500))), max_memory="30MB")


@pytest.mark.parametrize(
    ("text", "size"), [("2GB", 2e9), ("1.5 mb", 1.5e6), ("512MiB", 2**29), ("3G", 3e9), (1e6, 1e6)]
)
def test_sizes_as_text(text, size):
    assert budget.as_bytes(text) == size


@pytest.mark.parametrize("kind", ["memmap", "zarr", "hdf5"])
def test_stores_stream_in_and_out(kind, tmp_path):
    x = noisy_scene((1200, 1100)).astype(np.int16)

    def create(name, dtype):
        if kind == "memmap":
            return np.lib.format.open_memmap(tmp_path / name, "w+", dtype, x.shape)
        if kind == "zarr":
            return need_module("zarr").create_array(tmp_path / name, shape=x.shape, dtype=dtype, chunks=(256, 256))
        return need_module("h5py").File(tmp_path / name, "w").create_dataset("x", x.shape, dtype)

    source, out = create("in", np.int16), create("out", np.float32)
    source[...] = x
    assert gw.denoise(source, out=out, max_memory="20MB") is out
    assert_close(out[...], gw.denoise(x), 1e-7)
    assert_close(gw.denoise(source, strength=0, max_memory="2MB"), x, 0)
    with pytest.raises(ValueError, match="overlaps"):
        gw.denoise(np.load(tmp_path / "out", "r") if kind == "memmap" else out, out=out, max_memory="20MB")
