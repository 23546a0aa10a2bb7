"""The limits that a container, a batch job or the user puts on threads and memory."""

import os

import pytest

from gpuwave._engines.cpu import cgroups, threads
from gpuwave._engines.cpu.memory import free_host_memory
from tests.support import run_python

NO_LIMIT = 9223372036854771712  # as version 1 writes it
JOB = "slurm/uid_1000/job_7"


@pytest.fixture
def groups(tmp_path, monkeypatch):
    """Stand-ins for the kernel's files, on a machine of 64 cores."""

    def write(membership, files):
        for name, content in {"membership": membership, **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{content}\n")

    monkeypatch.setattr(cgroups, "_ROOT", tmp_path)
    monkeypatch.setattr(cgroups, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(threads, "_cpu_quotas", cgroups.cpu_quotas)
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: range(64), raising=False)
    for name in ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    return write


def version_1(folder, limit):
    entries = {"limit_in_bytes": limit, "usage_in_bytes": 3000, "stat": "inactive_file 1\ntotal_inactive_file 500"}
    return {f"{folder}/memory.{name}": content for name, content in entries.items()}


def version_2(folder, limit):
    entries = {"max": limit, "current": 3000, "stat": "inactive_file 500"}
    return {f"{folder}/memory.{name}": content for name, content in entries.items()}


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/", version_2(".", 5000)),
        (f"0::/{JOB}/step_0", version_2(JOB, 5000) | version_2(f"{JOB}/step_0", "max")),
        ("4:memory:/docker/unseen\n0::/", version_1("memory", 5000)),
        (f"4:memory:/{JOB}/step_0\n3:cpu:/", version_1("memory", NO_LIMIT) | version_1(f"memory/{JOB}", 5000)),
    ],
    ids=["container", "job", "container, version 1", "job, version 1"],
)
def test_free_memory_respects_every_group_above_the_process(groups, membership, files):
    groups(membership, files)
    assert free_host_memory() == 2500


def test_groups_without_limits_and_those_of_others_do_not_count(groups):
    unlimited = {"cpu.max": "max 100000", "cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100000}
    groups("4:memory:/\n3:pids:/other\n0::/", version_2(".", "max") | version_1("memory/other", 5000) | unlimited)
    assert free_host_memory() > 10**6
    assert threads.core_count() == 64


@pytest.mark.parametrize(
    ("membership", "folder"),
    [
        ("0::/", "."),
        (f"0::/{JOB}/step_0", JOB),
        ("2:cpu,cpuacct:/unseen", "cpu"),
        (f"2:cpu,cpuacct:/{JOB}", f"cpu,cpuacct/{JOB}"),
    ],
)
def test_a_quota_of_cpu_time_is_rounded_up_to_cores(groups, membership, folder):
    quota = {"max": "250000 100000"} if membership[0] == "0" else {"cfs_quota_us": 250000, "cfs_period_us": 100000}
    groups(membership, {f"{folder}/cpu.{name}": content for name, content in quota.items()})
    assert threads.core_count() == 3


@pytest.mark.parametrize(
    ("openmp", "numba", "cores"), [("4", "", 4), ("", "5", 5), (" 6,2", "8", 6), ("200", "3", 3), ("0", "many", 64)]
)
def test_the_least_of_the_variables_counts(groups, monkeypatch, openmp, numba, cores):
    monkeypatch.setenv("OMP_NUM_THREADS", openmp)
    monkeypatch.setenv("NUMBA_NUM_THREADS", numba)
    assert threads.core_count() == cores


@pytest.mark.parametrize(
    ("limit", "workers", "is_threaded"),
    [
        ("os.environ['OMP_NUM_THREADS'] = '1'", None, False),
        ("os.environ['NUMBA_NUM_THREADS'] = '1'", None, False),
        ("os.sched_getaffinity = lambda process: {0}", None, False),
        ("", 1, False),
        ("os.environ['OMP_NUM_THREADS'] = '1'", 2, True),
    ],
)
def test_one_core_means_no_thread_though_the_limit_comes_late(limit, workers, is_threaded):
    script = f"""
import os, threading, numpy as np, gpuwave as gw
x = np.random.default_rng(0).random((40, 128, 128), "f4")
gw.denoise(x[0, :20, :20])
{limit}
gw.denoise(x, axes=(1, 2), workers={workers}, device="cpu")
print(threading.active_count())
"""
    assert (int(run_python(script).stdout) > 1) == is_threaded
