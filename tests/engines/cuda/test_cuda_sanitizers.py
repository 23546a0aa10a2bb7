"""Replay the product's own launches under ASan, UBSan and TSan."""

import platform
import shutil
import subprocess
from functools import cache

import pytest

from gpuwave._engines.cuda.engine import CudaEngine
from tests.engines.cuda import emulator
from tests.engines.cuda.exercise import exercise

pytestmark = [pytest.mark.gpusim, pytest.mark.usefixtures("gpusim")]
FLAGS = {"memory": ("-fsanitize=address,undefined", "-fno-sanitize-recover=all"), "threads": ("-fsanitize=thread",)}


@cache
def launches():
    with emulator.recording(engine := CudaEngine(0)) as found:
        exercise(engine, "float32")
    return found


def replay(chosen, check, folder, edit=str):
    program = emulator.build(chosen, FLAGS[check], folder, edit)
    # TSan cannot start under the widest address randomisation of recent kernels.
    fixed = ["setarch", platform.machine(), "-R"] if check == "threads" and shutil.which("setarch") else []
    if fixed and subprocess.run([*fixed, "true"], capture_output=True).returncode:
        fixed = []
    options = {"TSAN_OPTIONS": "halt_on_error=1", "ASAN_OPTIONS": "detect_leaks=0", "PATH": "/usr/bin:/bin"}
    return subprocess.run([*fixed, *program], capture_output=True, text=True, env=options, timeout=400)


@pytest.mark.parametrize("check", FLAGS)
def test_every_kernel_is_clean(tmp_path, check):
    result = replay(launches(), check, tmp_path)
    assert not result.returncode and not result.stderr, result.stderr[:1500]


@pytest.mark.parametrize(
    ("check", "kernel", "right", "wrong", "report"),
    [
        ("memory", "resample", "below + 1 < length", "below < length", "heap-buffer-overflow"),
        ("memory", "median_byte", "bits >> 8 == prefixes[m]", "bits >> (shift + 8) == prefixes[m]", "shift exponent"),
        ("threads", "hidden_layer", "    __syncthreads();\n\n    // A thread's", "    // A thread's", "data race"),
    ],
)
def test_planted_bugs_are_caught(tmp_path, check, kernel, right, wrong, report):
    chosen = {variant: own for variant, own in launches().items() if variant.kernel == kernel}
    result = replay(chosen, check, tmp_path, lambda source: source.replace(right, wrong))
    assert result.returncode and report in result.stderr
