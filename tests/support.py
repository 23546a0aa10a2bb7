"""Helpers that tests share."""

import importlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from gpuwave._engines import small
from gpuwave._transforms import handover

ROOT = Path(__file__).parents[1]
DATA = Path(os.environ.get("GPUWAVE_DATA", ROOT.parent / "shared" / "data"))


def unavailable(reason):
    """Skip, except in CI, which must have everything."""
    (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)


def need_module(name):
    try:
        return importlib.import_module(name)
    except ImportError:
        return unavailable(f"{name} is not installed")


def need_program(name):
    return shutil.which(name) or unavailable(f"{name} is not installed")


def run_python(script, *arguments, cwd=None, **environment):
    """Run a script in a process of its own, which must succeed. A variable that is None is unset."""
    variables = {name: str(value) for name, value in (os.environ | environment).items() if value is not None}
    command = [sys.executable, "-c", script, *map(str, arguments)]
    done = subprocess.run(command, cwd=cwd, env=variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done


def without_shortcuts(set_attribute=setattr):
    """Send small arrays to the kernels, and not to PyWavelets or to plain NumPy."""
    set_attribute(handover, "DTYPES", frozenset())
    set_attribute(small, "SMALL", 0)


def data_path(name):
    return DATA / name if (DATA / name).exists() else unavailable(f"no test data at {DATA / name}")


def snapshot(folder):
    """All that is under a folder, with each file's bytes."""
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def image(name):
    from PIL import Image

    return np.asarray(Image.open(data_path(f"images/{name}.png")).convert("L"), float)


def noise(shape, sigma=1.0, seed=0):
    return np.random.default_rng(seed).normal(0, sigma, shape)


def scene(shape):
    """Balls and a gentle wave, of contrast about 100, in any rank."""
    grid = np.meshgrid(*(np.linspace(-1, 1, n) for n in shape), indexing="ij", sparse=True)
    near = sum((g - 0.1) ** 2 for g in grid[-2:]) + 0.1 * sum(g**2 for g in grid[:-2])
    return 100.0 * (near < 0.4) - 50.0 * (near < 0.08) + 15 * np.sin(3 * sum(grid))


def noisy_scene(shape, sigma=10.0, seed=0):
    return scene(shape) + noise(shape, sigma, seed)


def blurred_noise(shape, sigma, width=1.0, seed=0):
    from scipy.ndimage import gaussian_filter

    blurred = gaussian_filter(noise(shape, seed=seed), width, mode="wrap", axes=(-2, -1))
    return blurred * (sigma / blurred.std())


def mse(a, b):
    return float(np.mean(np.abs(np.asarray(a) - np.asarray(b, complex)) ** 2))


def gain(result, noisy, clean):
    """In dB."""
    return 10 * np.log10(mse(noisy, clean) / mse(result, clean))


def ct_scene(shape, grain=0.6):
    """A body of soft tissue in air, in Hounsfield units, with noise of 20 whose grain is that Gaussian's sigma."""
    rows, columns = (np.linspace(-1, 1, length) for length in shape[-2:])
    body = np.hypot(rows[:, None], columns) < 0.8
    return (np.where(body, 40.0, -1000.0) + blurred_noise(shape, 20, grain)).astype(np.float32)


def psnr(a, b):
    return 10 * np.log10(255**2 / mse(a, b))


def assert_close(actual, expected, tolerance):
    """Relative to the largest expected value."""
    actual, expected = np.asarray(actual), np.asarray(expected)
    assert actual.shape == expected.shape
    assert np.abs(actual - expected).max() <= tolerance * max(np.abs(expected).max(), 1e-300)


def assert_agree(actual, expected, sigma, tolerance):
    """As `assert_close`, but allowing for a discontinuous rule that rounding has flipped.

    A flip moves one coefficient by about a threshold. So the mean error must stay below 0.1% of the noise, and
    the median error at rounding level.
    """
    error = np.abs(np.asarray(actual) - expected)
    assert error.mean() <= 1e-3 * sigma
    assert np.median(error) <= tolerance * np.abs(expected).max()


NAMED_METHODS = "bayes sure visu abe context feature mdl birge-massart vc laplace-mdl saito mixture".split()  # noqa: SIM905
WAVELET_METHODS = ["auto", *NAMED_METHODS]  # those that take a wavelet, levels, and a decimated transform
ALL_METHODS = [*WAVELET_METHODS, "best"]
