"""The command's progress bar."""

import os
import subprocess
import sys
from contextlib import contextmanager

import numpy as np
import pytest

import gpuwave as gw
from gpuwave._cli import computing, job
from tests.files.dicom_files import pixels, save_series


@pytest.mark.skipif(os.name != "posix", reason="needs a pseudo-terminal")
def test_a_terminal_gets_a_progress_bar(tmp_path):
    np.save(tmp_path / "in.npy", pixels())
    leader, follower = os.openpty()
    command = [sys.executable, "-m", "gpuwave", "denoise", tmp_path / "in.npy", tmp_path / "out.npy"]
    subprocess.run(command, stdout=subprocess.DEVNULL, stderr=follower, env=os.environ | {"TERM": "xterm"}, check=True)
    assert b"Denoising" in os.read(leader, 1 << 16)
    os.close(leader)
    os.close(follower)


@pytest.mark.parametrize("suffix", ["", ".nii.gz"])
def test_the_bar_moves_while_reading_and_writing_and_is_full_only_at_the_end(run, tmp_path, monkeypatch, suffix):
    save_series(tmp_path / "in", pixels(10, 512, 512))
    gw.io.write("in.nii.gz", gw.io.read("in"))
    events = []
    denoise = computing.denoise_with_outcome

    @contextmanager
    def recording(*_):
        yield lambda fraction: events.append((fraction, os.path.exists("out" + suffix)))

    def marked(*arguments, **options):
        marks.append(len(events))
        outcome = denoise(*arguments, **options)
        marks.append(len(events))
        return outcome

    marks = []
    monkeypatch.setattr(job, "reporting", recording)
    monkeypatch.setattr(computing, "denoise_with_outcome", marked)
    run("denoise", "in" + suffix, "out" + suffix)
    fractions = [fraction for fraction, _ in events]
    assert fractions == sorted(fractions) and fractions[-1] == 1
    assert len(set(fractions[: marks[0]])) >= 5 and len(set(fractions[marks[1] :])) >= 5
    assert all(exists for fraction, exists in events if fraction == 1)
