"""gpuwave check --benchmark."""

import re
from dataclasses import replace

import pytest

from gpuwave._cli import benchmark, check, machine, main
from gpuwave._engines import gpus

TIME = re.compile(r"\d ms$")


@pytest.fixture
def small(monkeypatch):
    calls = [replace(call, shape=tuple(length // 16 for length in call.shape)) for call in benchmark._CALLS]
    monkeypatch.setattr(benchmark, "_CALLS", calls)
    monkeypatch.setattr(benchmark, "_SMALLER_IF_SIMULATED", 1)
    monkeypatch.setattr(benchmark, "_LAST_START", 1e9)
    monkeypatch.setattr(benchmark, "_MOST_REPEATS", 1)


def report(capsys, status=0):
    assert main(["check", "--benchmark"]) == status
    text = capsys.readouterr().out
    rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in text.splitlines() if line.startswith("|")]
    return text, rows[0], rows[2:]


def test_with_no_gpu_the_cpu_is_timed_and_the_report_says_so(small, capsys, monkeypatch):
    monkeypatch.setattr(gpus, "device_count", lambda: (0, "there is no driver"))
    text, headings, rows = report(capsys)
    assert headings == ["call", "data", "CPU"] and len(rows) == len(benchmark._CALLS)
    assert all(TIME.search(row[2]) for row in rows)
    assert "only the CPU was timed" in text and "there is no driver" in text and "numpy" in text


def test_calls_are_left_out_rather_than_take_over_a_minute(small, capsys, monkeypatch):
    monkeypatch.setattr(gpus, "device_count", lambda: (0, "there is no driver"))
    monkeypatch.setattr(benchmark, "_LAST_START", 0)
    text, _, rows = report(capsys)
    assert not rows and f"The last {len(benchmark._CALLS)} calls were left out" in text


@pytest.mark.gpusim
def test_the_simulator_is_compared_but_never_timed(gpusim, small, capsys):
    text, headings, rows = report(capsys)
    assert len(headings) == 6 and "a simulator, not a GPU" in text and re.search(r"CuPy \d.*NVRTC \d.*driver", text)
    assert [row[3:5] for row in rows] == [["not timed"] * 2] * len(benchmark._CALLS)
    assert all(row[5].endswith("agrees") for row in rows)


@pytest.mark.gpusim
def test_a_card_is_named_and_timed_and_its_faults_are_shown(gpusim, small, capsys, monkeypatch):
    def differing(x):
        return x + (type(x).__module__ != "numpy")

    def failing(x, device="cuda"):
        if device != "cpu":
            raise RuntimeError("the launch failed")
        return x

    first = benchmark._CALLS[0]
    calls = first, replace(first, run=differing, takes_device=False), replace(first, run=failing)
    monkeypatch.setattr(benchmark, "_CALLS", calls)
    monkeypatch.setattr(machine, "_name", lambda number: "Some Card")
    monkeypatch.setattr(check, "_TIMED", (2, 40, 40))
    text, _, rows = report(capsys, status=1)
    assert "cuda:0: Some Card, sm_75" in text and "simulator" not in text
    assert all(TIME.search(cell) for cell in rows[0][2:5]) and rows[0][5].endswith("agrees")
    assert [row[5] for row in rows[1:]] == ["4e-02, FAILS", "FAILS: the launch failed"]
    assert "s with transfers" in check._speed("cuda:0")
