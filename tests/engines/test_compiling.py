"""Compiling the CPU's kernels, keeping them on disk, and saying so."""

import io
import os
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from gpuwave._engines import waiting
from gpuwave._engines.cpu import kernel_cache, target
from gpuwave._engines.cpu.compiled import KERNELS, Kernel
from gpuwave._engines.cpu.engine import CpuEngine
from gpuwave._engines.portable.context import KNOTS
from tests.support import ROOT, need_module, run_python, unavailable

# It uses one of the smallest kernels.
DOT = """
import sys, numpy as np
from gpuwave._engines.cpu.engine import CpuEngine
assert CpuEngine().dot(np.ones((1, 3)), np.arange(3.0)[None]) == 3
print("numba" in sys.modules)
"""


@pytest.fixture
def install(tmp_path):
    """A copy of the package, with no kernels compiled, and a home folder."""
    shutil.copytree(ROOT / "gpuwave", tmp_path / "gpuwave", ignore=shutil.ignore_patterns("__pycache__"))
    return tmp_path


def compiles(install, script=DOT, **environment):
    homes = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "LOCALAPPDATA"), install / "home")
    done = run_python(script, cwd=install, **homes | {"NUMBA_CACHE_DIR": None} | environment)
    assert done.stderr == ""
    return {"True\n": True, "False\n": False}[done.stdout]


def test_a_second_process_needs_no_numba_until_any_source_changes(install):
    assert compiles(install)
    assert not compiles(install)
    constants = install / "gpuwave/_engines/rules.py"
    before = constants.stat()
    constants.write_bytes(constants.read_bytes().replace(b"1e-12", b"1e-13"))
    os.utime(constants, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert compiles(install)


def test_the_key_covers_all_that_kernels_import():
    kernels = [path.stem for path in (ROOT / "gpuwave/_engines/cpu/kernels").glob("[a-z]*.py")]
    script = "".join(f"import gpuwave._engines.cpu.kernels.{name}\n" for name in kernels)
    imported = run_python(f"{script}import sys; print(*sys.modules)").stdout.split()
    outside = {name for name in imported if name.startswith("gpuwave.") and not name.startswith("gpuwave._engines")}
    assert outside == {"gpuwave._types", "gpuwave._version"}  # annotations, and a part of the key


def test_the_key_tells_types_and_cpus_apart():
    signatures = [((np.dtype(dtype), 1, True),) for dtype in "fd"]
    cpus = target.Target("x86-64-v3"), target.Target("x86-64-v4"), target.Target("x86-64-v3", "+avx512f")
    assert len({kernel_cache.file_name("dot", signature, cpu) for signature in signatures for cpu in cpus}) == 6


def test_a_damaged_file_is_never_loaded(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    kernel_cache.write("a.kernel", b"code")
    assert kernel_cache.read("a.kernel") == b"code"
    (path,) = tmp_path.glob("*/*")
    whole = path.read_bytes()
    for damaged in (b"", whole[:-1], b"mode" + whole[4:], bytes(len(whole))):
        path.write_bytes(damaged)
        assert kernel_cache.read("a.kernel") is None


def test_nothing_is_kept_if_the_source_changed_under_the_process(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(kernel_cache, "_source_hash", lambda: "another release")
    with pytest.raises(OSError, match="was changed"):
        kernel_cache.write("a.kernel", b"code")
    assert not list(tmp_path.glob("*/*"))


def test_a_read_only_install_keeps_its_kernels_in_the_users_cache_or_else_in_memory(install):
    """A file in the place of a folder stops even the superuser."""
    (install / "gpuwave/_engines/cpu/__pycache__").touch()
    assert compiles(install)
    assert not compiles(install) and list((install / "home").rglob("*.kernel"))
    shutil.rmtree(install / "home")
    (install / "home").touch()
    assert compiles(install)


def test_kernels_in_a_read_only_folder_are_used(tmp_path, monkeypatch):
    monkeypatch.setattr(kernel_cache, "_folders", lambda: iter([tmp_path / "image", tmp_path / "home"]))
    kernel_cache.write("a.kernel", b"from the image")
    monkeypatch.setattr(kernel_cache, "_is_writable", lambda folder: folder.name == "home")
    (tmp_path / "home").mkdir()
    kernel_cache.write("b.kernel", b"new")
    assert [kernel_cache.read(name) for name in ("a.kernel", "b.kernel")] == [b"from the image", b"new"]
    assert [path.name for path in (tmp_path / "home").iterdir()] == ["b.kernel"]


@pytest.mark.slow
def test_many_workers_may_start_at_once(install):
    with ThreadPoolExecutor(12) as pool:
        assert any(list(pool.map(compiles, [install] * 12)))
    assert not compiles(install)
    kept = [path for path in (install / "gpuwave/_engines/cpu/__pycache__").iterdir() if path.suffix != ".pyc"]
    assert [path.suffix for path in kept] == [".kernel"]
    assert kept[0].stat().st_mode & 0o444 == (install / "gpuwave/io.py").stat().st_mode & 0o444  # for other users too


@pytest.mark.slow
@pytest.mark.parametrize("cpu", [None, "x86-64-v3"])
def test_after_the_command_nothing_is_left_to_compile(install, cpu):
    if cpu and target.host_target().cpu not in ("x86-64-v3", "x86-64-v4"):
        unavailable("this CPU has no AVX2")
    command = ["compile", "--portable"] if cpu else ["compile"]
    shown = run_python(
        f"from gpuwave._cli import main; exit(main({command}))", cwd=install, NUMBA_CACHE_DIR=install / "kept"
    )
    assert str(install / "kept") in shown.stdout
    for kernel in KERNELS:
        assert list(install.glob(f"kept/gpuwave/{kernel._module}.{kernel._name}-*"))
    everything = """
import sys, numpy as np, gpuwave as gw
from gpuwave._cli.demo import phantom
from gpuwave._denoisers.methods.names import BY_NAME
clean = phantom((16, 128, 128))
for dtype in ("f4", "f8", "u2", "c8"):
    x = np.random.default_rng(0).poisson(clean + 5).astype(dtype)
    for data in (x, x[8], x[8].ravel()):
        for method in BY_NAME:
            gw.denoise(data, method, device="cpu")
        gw.denoise(data, "bayes", noise="auto", mask=data.real > 2, device="cpu")
        gw.iswtn(gw.swtn(gw.threshold(data, 1), "db2", 2), "db2")
assert np.std(gw.denoise(clean + np.random.default_rng(0).normal(0, 20, clean.shape)) - clean) < 8
print("numba" in sys.modules)
"""
    assert not compiles(install, everything, NUMBA_CACHE_DIR=install / "kept", NUMBA_CPU_NAME=cpu)


def test_an_array_with_strides_reaches_a_kernel_as_it_is():
    (moving_means,) = (kernel for kernel in KERNELS if kernel._name == "moving_means")
    histogram = np.random.default_rng(0).integers(1, 9, (2, KNOTS, 2)).astype(float)
    tables = np.zeros((2, 2, KNOTS + 1))
    for x, table in zip((histogram, np.asfortranarray(histogram)), tables, strict=True):
        moving_means(x, np.full(2, 20.0), table, *np.zeros((2, KNOTS + 1)))
    assert tables.all() and np.array_equal(*tables)


@pytest.mark.parametrize(
    ("lacks", "level"), [("", "x86-64-v4"), ("avx512vl", "x86-64-v3"), ("fma", "x86-64-v2"), ("ssse3", "x86-64")]
)
def test_the_level_is_the_highest_that_the_cpu_has_whole(monkeypatch, lacks, level):
    features = {name: name != lacks for added in target._X86_LEVELS.values() for name in added.split()}
    monkeypatch.setattr(target.native_llvm(), "get_process_triple", lambda: "x86_64-unknown-linux-gnu")
    monkeypatch.setattr(target.native_llvm(), "get_host_cpu_features", lambda: features)
    for name in ("NUMBA_CPU_NAME", "NUMBA_CPU_FEATURES"):
        monkeypatch.delenv(name, raising=False)
    assert target.host_target.__wrapped__().cpu == level


@pytest.mark.parametrize("is_terminal", [True, False])
def test_a_person_is_told_once_why_it_waits_and_a_log_never(tmp_path, monkeypatch, is_terminal):
    CpuEngine().dot(np.ones((1, 3)), np.ones((1, 3)))
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(waiting, "_announced", set())
    monkeypatch.setattr("gpuwave._engines.cpu.compiled.KERNELS", [])
    monkeypatch.setattr(sys, "stderr", screen := io.StringIO())
    screen.isatty = lambda: is_terminal

    def call_anew(dtype):
        Kernel("elementwise", "dot")(0, 1, np.ones(3, dtype), np.ones(3, dtype), np.zeros(1), 3)

    call_anew("f4")
    call_anew("f8")
    assert screen.getvalue().count("compiling") == is_terminal
    waiting._announced.clear()
    call_anew("f4")  # It is on disk now.
    assert screen.getvalue().count("compiling") == is_terminal


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_a_notebook_is_told_too(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    formats = need_module("nbformat").v4
    notebook = need_module("nbclient").execute(formats.new_notebook(cells=[formats.new_code_cell(DOT)]), timeout=120)
    assert "".join(output["text"] for output in notebook.cells[0].outputs).count("compiling") == 1
