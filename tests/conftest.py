"""One fixture over all back ends."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from gpuwave._engines import Engine, engine_for, gpus, select
from tests.engines.cuda import stand_in
from tests.support import need_module

settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    max_examples=40,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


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


_TORCH = pytest.param("torch", marks=pytest.mark.libraries)


@pytest.fixture(params=["cpu", "portable", "strict", "cuda-emulated", "cuda-real", _TORCH])
def backend(request, monkeypatch):
    name = request.param
    if name == "portable":
        monkeypatch.setattr(select, "cpu_engine", lambda workers=None: Engine(np, "cpu"))
        monkeypatch.setattr("gpuwave._engines.devices.cpu_engine", select.cpu_engine)
    elif name == "strict":
        strict = need_module("array_api_strict")
        return Backend(name, lambda x: strict.asarray(x, device=strict.Device("device1")))
    elif name == "cuda-emulated":
        return Backend(name, request.getfixturevalue("cupy").asarray)
    elif name == "cuda-real":
        if not gpus.may_have_driver() or not gpus.device_count()[0]:
            pytest.skip("needs a physical GPU")
        return Backend(name, need_module("cupy").asarray)
    elif name == "torch":
        return Backend(name, lambda x: need_module("torch").asarray(np.array(x)))
    return Backend(name, np.asarray)


@pytest.fixture
def cupy():
    """The stand-in for CuPy, installed under CuPy's name, with the kernels running on the CPU."""
    with stand_in.installed() as module:
        yield module
