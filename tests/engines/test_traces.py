"""The tuned engines' traces against the same functions in plain NumPy."""

import numpy as np
import pytest

from gpuwave._engines import Engine
from gpuwave._engines.cpu.engine import CpuEngine
from gpuwave._noise.blocks import selection_for
from gpuwave._noise.features import item_flags
from gpuwave._noise.lattice import lattice_for
from gpuwave._noise.network import NoiseNetwork
from tests.support import assert_close, noise, scene

pytestmark = pytest.mark.parametrize(
    "backend", ["cpu", pytest.param("cuda-real", marks=pytest.mark.cuda)], indirect=True
)


def products_of_all_kinds(engine, x, biases):
    """Tall, deep, wide and stacked products of (items, 150, 70), with steps between them that can be chained."""
    xp = engine.xp
    tall, wide, blur = (engine.asarray(noise(shape, 0.1), x.dtype) for shape in ((70, 5), (70, 131), (15, 15)))
    hidden = xp.tanh(x @ tall + biases).clip(0)
    both = xp.concat([hidden, xp.sqrt(xp.abs(x[..., :3])), hidden * hidden[:, :1]], axis=2)
    blurred = (blur @ both.reshape(-1, 15, 13)[..., :2]).reshape(len(x), 150, 2)
    return [hidden, both.swapaxes(1, 2) @ (x @ wide), xp.where(blurred > 0, xp.log(xp.abs(blurred) + 1), 2.0)]


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 2e-5), (np.float64, 1e-12)])
def test_a_traced_function_gives_what_numpy_does(backend, dtype, tolerance):
    x, biases = noise((2, 150, 70)).astype(dtype), noise((2, 1, 5))
    found = backend.engine.map_items(products_of_all_kinds, backend.put(x), biases)
    for result, expected in zip(found, products_of_all_kinds(Engine(np, "cpu"), x.astype(float), biases), strict=True):
        assert result.dtype == dtype
        assert_close(result, expected, tolerance)


@pytest.mark.parametrize("shape", [(700,), (30_000,), (40, 90), (400, 330), (9, 33, 50), (70, 64, 64)], ids=str)
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 1e-3), (np.float64, 1e-10)])
def test_the_traced_noise_network_is_numpys(backend, shape, dtype, tolerance):
    x = np.array([scene(shape) + noise(shape, 9), noise(shape, 0.1).cumsum(-1) * scene(shape), noise(shape)], dtype)
    lattice, ranges = lattice_for(shape), np.array([[item.min(), np.ptp(item)] for item in x], float)
    sample = x[np.ix_(range(3), *(np.arange(length)[at] for length, at in zip(shape, lattice.indices, strict=True)))]
    selection = selection_for(lattice)
    blocks = selection.blocks(CpuEngine(), sample)
    statistics = CpuEngine().describe_blocks(blocks, blocks, None, ranges, selection.bins.plan).blocks
    network, flags = NoiseNetwork(selection.bins, selection.plane_grid), item_flags(3, selection.bins, 0)
    traced = backend.engine.map_items(network, backend.put(statistics), flags)
    plain = Engine(np, "cpu").map_items(network, statistics, flags)
    for found, expected in zip(traced, plain, strict=True):
        np.testing.assert_allclose(found, expected, atol=tolerance)
