"""One fixture over all back ends, and one that works in small tiles."""

import sys
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

import gpuwave as gw
from gpuwave._engines import Engine, engine_for, gpus, select
from gpuwave._noise import precision
from gpuwave._pieces import budget
from tests.support import need_module, unavailable, without_shortcuts

settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    max_examples=40,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def _own_engines(request, monkeypatch):
    """Small arrays too reach the engines, or most tests would compare PyWavelets with itself."""
    if not request.node.get_closest_marker("shortcuts"):
        without_shortcuts(monkeypatch.setattr)


@dataclass
class Backend:
    name: str
    put: Callable

    @property
    def engine(self):
        return engine_for(self.put(np.zeros(1)))

    def get(self, x):
        assert type(x) is type(self.put(np.zeros(1)))
        assert x.device == self.put(np.zeros(1)).device
        return self.engine.to_host(x)


_CUDA, _TORCH = pytest.param("cuda-real", marks=pytest.mark.cuda), pytest.param("torch", marks=pytest.mark.libraries)


@pytest.fixture(params=["cpu", "portable", "strict", _CUDA, _TORCH])
def backend(request, monkeypatch):
    name = request.param
    if name == "portable":
        monkeypatch.setattr(select, "cpu_engine", lambda workers=None: Engine(np, "cpu"))
        monkeypatch.setattr("gpuwave._engines.devices.cpu_engine", select.cpu_engine)
    elif name == "strict":
        strict = need_module("array_api_strict")
        return Backend(name, lambda x: strict.asarray(x, device=strict.Device("device1")))
    elif name == "cuda-real":
        return Backend(name, request.getfixturevalue("cupy").asarray)
    elif name == "torch":
        return Backend(name, lambda x: need_module("torch").asarray(np.array(x)))
    return Backend(name, np.asarray)


@pytest.fixture
def cupy():
    """With a device that has passed its check."""
    if not gpus.may_have_driver() or not gpus.device_count()[0]:
        pytest.skip("needs a physical GPU, or the simulator")
    assert gpus.check_device(0).problem is None
    return need_module("cupy")


@pytest.fixture
def gpusim(request):
    """The simulator. What a test makes gpuwave believe of its devices is forgotten afterwards."""
    if "tests.gpusim" not in sys.modules:
        unavailable("the simulator must be loaded first, by -p tests.gpusim")
    request.getfixturevalue("cupy")
    yield sys.modules["tests.gpusim"]
    gpus.forget()


@pytest.fixture
def all_in_double(monkeypatch):
    """The default computes doubles in double precision throughout, as it does for very fine noise.

    Identities can then be checked to ten digits. `test_precision` holds the usual way to this one.
    """
    monkeypatch.setattr(precision, "resolves_variation", lambda extremes: False)


@pytest.fixture
def tiled(monkeypatch):
    """Denoise in tiles of at most a third of the samples, whatever else needs memory."""

    def run(x, method, **options):
        counts, tiles = [], budget.Plan.tiles

        def small(self, items, grains=None):
            found = tiles(self, items, grains, most=np.prod(self._layout.extent) // 3)
            counts.append(len(found[0]))
            return found

        with monkeypatch.context() as patch:
            patch.setattr(budget.Plan, "tiles", small)
            result = gw.denoise(x, method, **options)
        assert min(counts) > 1
        return np.nan_to_num(result)

    return run
