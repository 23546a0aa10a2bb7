"""Compare CuPy with NumPy even where there is no GPU, and nobody has asked for the simulator."""

import subprocess
import sys

import pytest

from gpuwave._engines import gpus
from tests.support import ALL_METHODS, ROOT, unavailable


def test_every_method_agrees_with_numpy_on_the_simulator():
    """It takes over CuPy for good, so it runs in a process of its own."""
    if gpus.may_have_driver() and gpus.device_count()[0]:
        pytest.skip("the tests marked core run in this process, on its GPU")
    loading = subprocess.run([sys.executable, "-c", "import tests.gpusim"], capture_output=True, text=True, cwd=ROOT)
    if loading.returncode:
        unavailable(f"the simulator cannot run here: {loading.stderr.splitlines()[-1]}")
    options = "-q", "-p", "tests.gpusim", "-p", "no:cacheprovider", "-m", "core", "tests/engines/cuda"
    result = subprocess.run([sys.executable, "-m", "pytest", *options], capture_output=True, text=True, cwd=ROOT)
    assert not result.returncode, result.stdout[-3000:]
    assert f"{len(ALL_METHODS)} passed" in result.stdout and "skipped" not in result.stdout
