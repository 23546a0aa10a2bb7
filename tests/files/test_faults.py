"""One suite of faults over every writer: the earlier result stays whole, and nothing is left behind."""

import errno
import io
import os
import signal
import stat
import subprocess
import sys
import time
import weakref
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

import gpuwave as gw
from gpuwave._cli import main
from gpuwave._files import checked, formats, signals
from tests.files.dicom_files import pixels, save_enhanced, save_series
from tests.files.hdf5_files import save_linked_scan, save_matlab
from tests.support import need_module, noise, snapshot

resource = pytest.importorskip("resource")

STACK = (500 + noise((3, 70, 72), 30)).astype(np.float32)
# Each writer, as the name of its input and that of its result.
WRITERS = [
    *(
        ("in.npy", f"out{kind.written[0]}")
        for name, kind in formats.FORMATS.items()
        if kind.written and name not in ("dicom", "png")
    ),
    *(("in.npy", name) for name in ("out.nii", "out.mgh", "out.ome.tif", "out.ome.zarr", "out.gwz", "one_file")),
    ("picture.png", "out.png"),
    ("slices", "out"),
    ("series", "out"),
    ("enhanced.dcm", "out.dcm"),
    ("scan.nxs", "out.nxs"),
    ("scan.mat", "out.mat"),
]
SOURCES = {
    "in.npy": lambda path: np.save(path, STACK),
    "picture.png": lambda path: gw.io.write(path, STACK[0].astype(np.uint16)),
    "slices": lambda path: gw.io.write(path, STACK),
    "series": lambda path: save_series(path, pixels(3)),
    "enhanced.dcm": lambda path: save_enhanced(path, pixels(3), [1, 1, 1]),
    "scan.nxs": lambda path: save_linked_scan(path, STACK),
    "scan.mat": lambda path: save_matlab(path, scan=STACK, mask=STACK[0, 0]),
}


@pytest.fixture(params=WRITERS, ids=" to ".join)
def job(request, tmp_path, monkeypatch):
    """The words of a command that has run once, and now would replace its result in the folder "disk"."""
    source, name = request.param
    if name.endswith(".fits"):
        need_module("astropy")
    monkeypatch.chdir(tmp_path)
    SOURCES[source](tmp_path / source)
    os.mkdir("disk")
    command = ["compress"] if name.endswith(".gwz") else ["denoise", "--strength", "0"]
    words = [*command, source, f"disk/{name}", "--overwrite"]
    assert main(words) == 0
    return words


def sizes_on_disk():
    return [path.stat().st_size for path in Path("disk").rglob("*") if path.is_file()]


@contextmanager
def files_no_larger_than(size):
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, usual[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)


def before_each_write(monkeypatch, hook):
    """Call `hook` with the size of every write that reaches the system, or a Zarr store."""

    class Watched(io.FileIO):
        def write(self, content):
            hook(len(content))
            return super().write(content)

    store = need_module("zarr.storage._local")
    put = store._put
    monkeypatch.setattr(
        store, "_put", lambda path, value, *more, **named: hook(len(value)) or put(path, value, *more, **named)
    )
    monkeypatch.setattr(checked, "FileIO", Watched)


def assert_fails_cleanly(words, capsys, status, cause):
    before = snapshot(Path("disk"))
    capsys.readouterr()
    assert main(words) == status
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line and snapshot(Path("disk")) == before


def test_every_format_that_is_written_is_in_the_suite():
    written = {name for name, kind in formats.FORMATS.items() if kind.written}
    assert {formats.by_name(Path(name)) for _, name in WRITERS} >= written


@pytest.mark.parametrize("share", [0, 0.5, 1])
def test_a_file_that_does_not_fit(job, capsys, share):
    """At a share of 1, only its last bytes are missing. New UIDs may be a few bytes shorter than the old."""
    with files_no_larger_than(max(int(share * max(sizes_on_disk())) - 20, 0)):
        assert_fails_cleanly(job, capsys, 1, f"{job[-2]}: File too large")


@pytest.mark.parametrize("share", [0.1, 0.9])
def test_a_disk_that_fills_after_the_space_was_granted(job, capsys, monkeypatch, share):
    room = [share * sum(sizes_on_disk())]

    def take(size):
        room[0] -= size
        if room[0] < 0:
            raise OSError(errno.ENOSPC, "No space left on device")

    before_each_write(monkeypatch, take)
    assert_fails_cleanly(job, capsys, 1, f"{job[-2]}: No space left on device")


def test_an_error_that_the_disk_tells_only_at_the_end(job, capsys, monkeypatch):
    def over_quota(descriptor):
        raise OSError(errno.EDQUOT, "Disk quota exceeded")

    monkeypatch.setattr(os, "fsync", over_quota)
    assert_fails_cleanly(job, capsys, 1, "quota")


@pytest.mark.parametrize("name", ["SIGTERM", "SIGHUP"])
def test_a_signal_in_the_middle_of_a_write(job, capsys, monkeypatch, name):
    room = [sum(sizes_on_disk()) / 2]

    def signal_halfway(size):
        if room[0] > 0 and room[0] - size <= 0:
            os.kill(os.getpid(), getattr(signal, name))
            time.sleep(0.02)  # Zarr's thread is still at work when the job cleans up.
        room[0] -= size

    usual = signal.signal(getattr(signal, name), signal.SIG_DFL)
    before_each_write(monkeypatch, signal_halfway)
    assert_fails_cleanly(job, capsys, 130, "stopped")
    assert signal.signal(getattr(signal, name), usual) == signal.SIG_DFL
    time.sleep(0.05)
    assert not list(Path("disk").rglob(".gpuwave-*"))


@pytest.mark.parametrize("error", [None, errno.EOPNOTSUPP], ids=["absent", "refused"])
def test_no_writer_needs_fallocate_and_results_get_the_folders_rights(job, monkeypatch, error):
    def refuse(*arguments):
        raise OSError(error, os.strerror(error))

    monkeypatch.setattr(os, "posix_fallocate", refuse, raising=False)
    if error is None:
        monkeypatch.delattr(os, "posix_fallocate")
    os.mkdir("group")
    os.chmod("group", 0o2775)
    name = job[-2].replace("disk", "group")
    usual = os.umask(0o002)
    try:
        assert main([*job[:-2], name]) == 0
    finally:
        os.umask(usual)
    np.testing.assert_array_equal(gw.io.read(name).data, gw.io.read(job[-2]).data)
    folder_rights = 0o2775 if sys.platform == "linux" else 0o775
    for path in Path("group").rglob("*"):
        assert stat.S_IMODE(path.stat().st_mode) == (folder_rights if path.is_dir() else 0o664)


def test_the_report_is_replaced_only_by_a_whole_one(tmp_path):
    gw.report(STACK[0], STACK[0] / 2, tmp_path / "a.png")
    before = snapshot(tmp_path)
    with files_no_larger_than(1000), pytest.raises(OSError, match="too large"):
        gw.report(STACK[1], STACK[1] / 2, tmp_path / "a.png")
    assert snapshot(tmp_path) == before


def test_a_signal_that_falls_in_a_finaliser_is_not_lost():
    with signals.stoppable():
        reference = weakref.ref(np.zeros(1), lambda _: signal.raise_signal(signal.SIGINT))
        assert reference() is None
        with pytest.raises(KeyboardInterrupt):
            signals.check()
    signals.check()


def test_a_signal_that_is_ignored_stays_ignored():
    usual = signal.signal(signal.SIGHUP, signal.SIG_IGN)
    with signals.stoppable():
        assert signal.signal(signal.SIGHUP, usual) == signal.SIG_IGN


def test_a_program_that_is_terminated_while_it_writes_cleans_up_and_ends_as_usual(tmp_path):
    script = """import signal, numpy, gpuwave
from gpuwave._files.stored import Computed
gpuwave.io.write("a.h5", Computed((4, 4), float, lambda window: signal.raise_signal(signal.SIGTERM)))"""
    assert subprocess.run([sys.executable, "-c", script], cwd=tmp_path).returncode == -signal.SIGTERM
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
@pytest.mark.parametrize("name", ["out.h5", "out.zarr", "out.mrc", "out.nii.gz"])
def test_a_real_process_stops_while_it_writes(tmp_path, name):
    np.save(tmp_path / "in.npy", np.random.default_rng(0).random((128, 512, 512), np.float32))
    command = [sys.executable, "-m", "gpuwave", "denoise", "in.npy", name, "--strength", "0"]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE) as process:
        while process.poll() is None and not list(tmp_path.glob(".gpuwave-*/new")):
            time.sleep(0.002)
        process.terminate()
        assert len(process.stderr.readlines()) == 1
    assert (process.returncode, os.listdir(tmp_path)) == (130, ["in.npy"])
