"""What the examples in docstrings may use without defining it, and what is skipped where .gwz cannot work."""

from importlib.util import find_spec

import numpy as np
import pytest

import gpuwave


def pytest_configure() -> None:
    """Without constriction, a test is skipped at the moment that it needs it."""
    if find_spec("constriction") is None:
        from gpuwave._codec import entropy
        from tests.support import unavailable

        entropy.coder_library = lambda: unavailable("constriction is not installed")


@pytest.fixture(autouse=True)
def _example_names(doctest_namespace: dict, request: pytest.FixtureRequest) -> None:
    if not isinstance(request.node, pytest.DoctestItem):
        return
    clean = np.zeros((64, 64))
    clean[16:48, 16:48] = 100
    noisy = clean + np.random.default_rng(0).normal(0, 20, clean.shape)
    doctest_namespace.update(np=np, gw=gpuwave, clean=clean, noisy=noisy, folder=request.getfixturevalue("tmp_path"))
