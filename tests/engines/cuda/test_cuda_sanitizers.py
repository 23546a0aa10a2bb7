"""Replay the product's own launches under ASan, UBSan and TSan."""

import platform
import shutil
import subprocess

import numpy as np
import pytest

from gpuwave._engines import Stencil, agreement
from gpuwave._engines.cuda import engine as cuda
from gpuwave._engines.cuda import variants
from gpuwave._engines.rules import RULES
from tests.engines.cuda import emulator, stand_in
from tests.engines.test_primitives import gain_cases, removed_by_gains
from tests.support import noise

FLAGS = {
    "memory": ("-fsanitize=address,undefined", "-fno-sanitize-recover=all"),
    "threads": ("-fsanitize=thread",),
}


def exercise(engine, put, dtype):
    x = put(noise((3, 5, 19)).astype(dtype))
    for count in (*variants.UNROLLED_TAPS, 6):
        for channels, axis, step in ((1, 2, 1), (2, 1, 2), (2, 2, 2)):
            taps = noise((channels, step, count))
            bands = engine.split(x, axis, Stencil(taps[:, :1], (-count // 2,), step, wrap=axis == 1), 21)
            engine.merge(bands, axis, Stencil(taps, (-2, -1)[:step], step, signs=(1, -1)[:channels]), 41)
    for rule in RULES:
        engine.removed(x, rule, x[:, :1, :1], x[:, :1, :1])
    engine.resample(x, 2, np.linspace(0, 18, 7))
    engine.apply_matrix(x, noise((2, 5)), 1)
    rows = put(noise((2, 4200)).astype(dtype))
    engine.dot(rows, rows)
    engine.median_magnitude(rows[:, :300], put(np.array([[300], [7]])))
    for case in gain_cases(dtype):
        removed_by_gains(engine, put, *case, wrap=dtype == np.float64)


@pytest.fixture(scope="module")
def launches():
    with stand_in.installed() as cupy, pytest.MonkeyPatch.context() as patch:
        patch.setattr(cuda, "_MOST_BLOCKS", 3)  # Blocks then loop, as they do on large arrays.
        cupy.state.recorded = recorded = []
        for dtype in (np.float32, np.float64):
            exercise(cuda.CudaEngine(0), cupy.asarray, dtype)
    # Threads meet at barriers slowly, so each variant that has them is replayed on a few of its launches.
    by_name = {name: [data for other, data in recorded if other == name] for name, _ in recorded}
    return {name: found[:: -(-len(found) // 3)] for name, found in by_name.items()}


def replay(launches, path, check, source, chosen):
    program = emulator.build(source, ("-O1", "-g1", "-pthread", "-DREAL_THREADS", *FLAGS[check]), chosen)
    path.write_bytes(b"".join(data for variant in chosen for data in launches[variant.name]))
    # TSan cannot start under the widest address randomisation of recent kernels.
    fixed = ["setarch", platform.machine(), "-R"] if check == "threads" and shutil.which("setarch") else []
    if fixed and subprocess.run([*fixed, "true"], capture_output=True).returncode:
        fixed = []
    options = {"TSAN_OPTIONS": "halt_on_error=1", "ASAN_OPTIONS": "detect_leaks=0", "PATH": "/usr/bin:/bin"}
    return subprocess.run([*fixed, program, path], capture_output=True, text=True, env=options, timeout=400)


@pytest.mark.parametrize("check", FLAGS)
def test_every_variant_is_clean(launches, tmp_path, check):
    chosen = [variant for variant in emulator.VARIANTS if check == "memory" or emulator.cooperates(variant)]
    result = replay(launches, tmp_path / "launches", check, variants.source(), chosen)
    assert (result.returncode, result.stderr) == (0, "")


@pytest.mark.parametrize(
    ("check", "kernel", "right", "wrong", "report"),
    [
        ("memory", "resample", "below[i] + 1 < length", "below[i] < length", "heap-buffer-overflow"),
        ("memory", "middles", "bin < 256; bin +=", "bin <= 256; bin +=", "out of bounds|overflow"),
        ("memory", "middles", "bits >> 8 == prefix", "bits >> (shift + 40) == prefix", "shift exponent"),
        (
            "threads",
            "middles",
            "atomicAdd(&histogram[bits & 255], 1u)",
            "++histogram[bits & 255]",
            "data race",
        ),
        (
            "threads",
            "dot",
            "__syncthreads();\n            if (threadIdx.x < half)",
            "if (threadIdx.x < half)",
            "data race",
        ),
    ],
)
def test_planted_bugs_are_caught(launches, tmp_path, check, kernel, right, wrong, report):
    assert variants.source().count(right) == 1
    source, chosen = variants.source().replace(right, wrong), [variants.Variant(kernel, "float32")]
    result = replay(launches, tmp_path / "launches", check, source, chosen)
    assert result.returncode and any(words in result.stderr for words in report.split("|"))


def test_a_planted_wrong_tap_fails_the_comparison(cupy, monkeypatch):
    import ctypes

    source = variants.source().replace("second += taps[n + k]", "second += taps[k]")
    chosen = [variants.Variant("split", "float32", (3, 2))]
    broken = ctypes.CDLL(str(emulator.build(source, ("-O1", "-shared", "-fPIC"), chosen)))
    monkeypatch.setattr(emulator, "_library", lambda: broken)
    monkeypatch.setattr(agreement, "_cases", lambda cases=agreement._cases(): {"split": cases["split"]})  # noqa: B008
    assert agreement.differences(cuda.CudaEngine(0))["split"] > 0.1
