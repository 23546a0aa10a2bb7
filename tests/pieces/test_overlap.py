"""An `out` that shares its storage with an input gives the right result or a refusal."""

import os

import numpy as np
import pytest

import gpuwave as gw
from tests.support import assert_close, need_module, noisy_scene

SHAPE = 1200, 1100  # It takes several tiles within the budget.
BUDGET = "20MB"


class Viewing:
    """A wrapper that hands out views, and hides what it wraps."""

    def __init__(self, array):
        self.shape, self.dtype = array.shape, array.dtype
        self._get, self._set = array.__getitem__, array.__setitem__

    def __getitem__(self, index):
        return self._get(index)

    def __setitem__(self, index, values):
        self._set(index, values)


class Copying:
    """A wrapper that hands out copies, and has metadata in common with all others."""

    __slots__ = "affine", "dtype", "parts", "shape"
    AFFINE = np.eye(4)

    def __init__(self, array):
        self.shape, self.dtype, self.affine, self.parts = array.shape, array.dtype, self.AFFINE, {"values": array}

    def __getitem__(self, index):
        return np.array(self.parts["values"][index])

    def __setitem__(self, index, values):
        self.parts["values"][index] = values


def labelled(array):
    return need_module("xarray").DataArray(array)


WRAPPERS = [np.asarray, labelled, Viewing, Copying]


@pytest.fixture(scope="module")
def noisy():
    return noisy_scene(SHAPE).astype(np.float32)


@pytest.fixture(scope="module")
def expected(noisy):
    return gw.denoise(noisy, sigma=10)


@pytest.mark.parametrize("wrap_out", WRAPPERS)
@pytest.mark.parametrize("wrap_data", WRAPPERS)
def test_shared_memory_is_refused_within_a_budget_and_copied_without(noisy, expected, wrap_data, wrap_out):
    memory = np.concatenate([noisy, noisy[:600]])
    data, out = wrap_data(memory[:1200]), wrap_out(memory[600:][::-1])
    with pytest.raises(ValueError, match="out overlaps data"):
        gw.denoise(data, sigma=10, out=out, max_memory=BUDGET)
    np.testing.assert_array_equal(memory[:1200], noisy)
    gw.denoise(data, sigma=10, out=out)
    assert_close(memory[600:][::-1], expected, 1e-7)


@pytest.mark.parametrize("is_mapped", [False, True])
@pytest.mark.parametrize("wrap", WRAPPERS)
def test_the_other_half_of_an_array_is_no_overlap(noisy, expected, tmp_path, wrap, is_mapped):
    halves = np.stack([noisy, noisy * 0])
    np.save(tmp_path / "a.npy", halves)
    first, second = (np.load(tmp_path / "a.npy", "r+") if is_mapped else halves for _ in range(2))
    gw.denoise(wrap(first[0]), sigma=10, out=wrap(second[1]), max_memory=BUDGET)
    assert_close(second[1], expected, 1e-7)


def test_shared_coordinates_are_no_overlap(noisy, expected):
    data = labelled(noisy).assign_coords(latitude=(("dim_0", "dim_1"), np.zeros(SHAPE)))
    out = data.copy(deep=False, data=np.empty_like(noisy))
    gw.denoise(data.chunk(600), sigma=10, out=out, max_memory=BUDGET)
    assert_close(out, expected, 1e-7)


@pytest.mark.parametrize("wrap", WRAPPERS)
def test_a_wrapped_memory_map_is_known_by_its_file(tmp_path, wrap):
    np.save(tmp_path / "a.npy", noisy_scene((60, 70)))
    data, out = (wrap(np.load(tmp_path / "a.npy", "r+")) for _ in range(2))
    with pytest.raises(ValueError, match="overlaps"):
        gw.denoise(data, out=out, max_memory=BUDGET)


@pytest.mark.parametrize("wrapper", ["copying", "xarray", "xarray and dask"])
def test_a_wrapped_store_is_known_by_its_folder(tmp_path, wrapper):
    group = need_module("zarr").open_group(tmp_path / "a.zarr", mode="w")
    out = group.create_array("x", data=noisy_scene((60, 70)), dimension_names=["row", "column"])
    chunks = {} if "dask" in wrapper else None
    opened = need_module("xarray").open_zarr(tmp_path / "a.zarr", chunks=chunks, consolidated=False)
    with pytest.raises(ValueError, match="overlaps"):
        gw.denoise(Copying(out) if wrapper == "copying" else opened.x, out=out)


def test_a_noise_map_is_an_input_too(noisy):
    sigma = np.linspace(8, 12, noisy.size, dtype=np.float32).reshape(SHAPE)
    with pytest.raises(ValueError, match="out overlaps sigma"):
        gw.denoise(noisy, sigma=sigma, out=sigma, max_memory="40MB")
    expected = gw.denoise(noisy, sigma=sigma)
    assert_close(gw.denoise(noisy, sigma=sigma, out=sigma), expected, 1e-7)


@pytest.mark.parametrize("kind", ["zarr", "hdf5", "memmap", "dask"])
def test_the_input_is_known_under_another_spelling(kind, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    x, zarr, h5py = noisy_scene((60, 70)), need_module("zarr"), need_module("h5py")
    (tmp_path / "link").symlink_to(tmp_path)
    if kind == "hdf5":
        data, out = h5py.File("a.h5", "w").create_dataset("x", data=x), h5py.File("link/a.h5", "r+")["/x"]
    elif kind == "memmap":
        np.save("a.npy", x)
        os.link("a.npy", "b.npy")
        data, out = np.load("a.npy", "r"), np.load("link/b.npy", "r+")
    else:
        data, out = zarr.open_group("g.zarr", mode="w").create_array("0", data=x), zarr.open("link/g.zarr/0", mode="r+")
        data = need_module("dask.array").from_zarr("g.zarr/0") if kind == "dask" else data
    with pytest.raises(ValueError, match="overlaps"):
        gw.denoise(data, out=out, max_memory="20MB")
    np.testing.assert_array_equal(out[...], x)
