import errno
import json
import os
import subprocess
import sys

import numpy as np
import pytest
import tifffile
from PIL import Image

import gpuwave as gw
from gpuwave._cli import grammar, main
from gpuwave._denoisers.methods.names import BY_NAME
from gpuwave._files import reader
from tests.files.dicom_files import pixels, read_all, save_series
from tests.support import assert_close, ct_scene, data_path, need_module, noisy_scene, snapshot

STACK = noisy_scene((20, 40, 48)).astype(np.float32)


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("in.npy", STACK)


def test_a_real_series_comes_out_in_hounsfield_units(run):
    summary = run("denoise", data_path("ct/chest_1.25mm"), "out.npy", "--method", "bayes", "--sigma", 20)
    source, result = gw.io.read(data_path("ct/chest_1.25mm")), np.load("out.npy")
    assert (
        abs(result.mean(dtype=float) - source.data.mean()) < 0.1 and 2 < (result - source.data)[source.mask].std() < 20
    )
    assert all(words in summary for words in ("24 x 512 x 512", "sigma 20", "bayes", "cpu", "out.npy"))


def test_dicom_to_dicom_with_a_report(run, tmp_path):
    save_series(tmp_path / "scan é", pixels())
    summary = run("denoise", "scan é", "out", "--strength", 0.8, "--report", "check.png")
    source = gw.io.read("scan é")
    assert (
        np.abs(gw.io.read("out").data - gw.denoise(source.data, strength=0.8, preserve=3, **source.options)).max()
        <= 0.5
    )
    assert "method auto" in read_all(tmp_path / "out")[0].DerivationDescription and "sigma" in summary
    with Image.open("check.png") as picture:
        assert picture.width > 1000


def test_the_best_method_is_offered(run):
    assert "best" in run("denoise", "in.npy", "out.npy", "--method", "best")
    np.testing.assert_array_equal(np.load("out.npy"), gw.denoise(STACK, "best"))
    assert "leave wavelet out" in run("denoise", "in.npy", "b.npy", "--method", "best", "--wavelet", "db2", status=1)


def test_slices_are_denoised_alone(run):
    assert "slice by slice" in run("denoise", "in.npy", "out.npy", "--slices")
    np.testing.assert_array_equal(np.load("out.npy"), gw.denoise(STACK, axes=(1, 2)))


@pytest.mark.parametrize(
    ("source", "target"),
    [("a.npy", "b.npy"), ("a.ome.zarr", "b.zarr"), ("a.tif", "b.tif"), ("a", "b"), ("a.zarr", "b.nii")],
)
@pytest.mark.slow
def test_streaming_gives_the_in_memory_result_without_loading(run, monkeypatch, source, target):
    gw.io.write(source, gw.io.Volume(noisy_scene((24, 330, 300)).astype(np.float32), spacing=(1, 1, 1)))
    expected = gw.denoise(gw.io.read(source).data)
    with monkeypatch.context() as patch:
        patch.setattr(reader, "loaded", None)
        run("denoise", source, target, "--max-memory", "40MB", "--report", "check.png")
    assert_close(gw.io.read(target).data, expected, 1e-7)
    assert sorted(os.listdir()) == sorted(["in.npy", source, target, "check.png"])


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("target", ["out.zarr", "out.tif"])
def test_a_scheduler_does_the_work(run, capsys, target):
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "processes": False,
        "protocol": "tcp",
        "silence_logs": 50,
    }
    with need_module("dask.distributed").LocalCluster(n_workers=1, **options) as cluster:
        run("denoise", "in.npy", target, "--scheduler", cluster.scheduler_address)
        assert cluster.scheduler.n_tasks
        np.save("mask.npy", STACK > 0)
        more = "--slices", "--mask", "mask.npy", "--preserve", "2", "--noise-map", "map.npy"
        assert "preserve  2" in run("denoise", "in.npy", "more.npy", "--scheduler", cluster.scheduler_address, *more)
        np.save("ct.npy", ct_scene((4, 96, 300), grain=0.8))
        assert (
            main(["denoise", "ct.npy", "ct_out.npy", "--method", "bayes", "--scheduler", cluster.scheduler_address])
            == 0
        )
        assert "--noise auto" in capsys.readouterr().err
    assert_close(gw.io.read(target).data, gw.denoise(STACK), 1e-6)
    assert_close(np.load("more.npy"), gw.denoise(STACK, axes=(1, 2), mask=STACK > 0, preserve=2), 1e-6)
    assert_close(np.load("map.npy"), gw.estimate_noise(STACK, axes=(1, 2), mask=STACK > 0).sigma_map(), 1e-6)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("missing.npy out.npy", "No such file"),
        ("notes.txt out.npy", "not DICOM"),
        ("in.npy in.npy --overwrite", "is the input"),
        ("in.npy link.npy --overwrite", "is the input"),
        ("in.npy . --overwrite", "is the input"),
        ("in.npy old.npy", "--overwrite"),
        ("in.npy nowhere/out.npy", "no such folder"),
        ("in.npy out.png", "2-D"),
        ("in.npy out.npy --method finest", "bayes"),
        ("in.npy out.npy --sigma -1", "sigma"),
        ("in.npy out.npy --series 2", "not DICOM"),
        ("in.npy out.npy --device gpu", "cuda"),
        ("in.npy out.npy --max-memory 1kB", "least that would do"),
        ("in.npy out.npy --report notes.txt", ".png"),
    ],
)
def test_refusals_come_first_take_one_line_and_change_nothing(run, tmp_path, monkeypatch, words, cause):
    for name in ("notes.txt", "old.npy"):
        (tmp_path / name).write_text("keep me")
    os.link("in.npy", "link.npy")
    before = snapshot(tmp_path)
    monkeypatch.setattr("gpuwave._denoisers.default.DefaultDenoiser.measure", None)
    assert cause in run("denoise", *words.split(), status=1)
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize(
    ("failure", "status"), [(OSError(errno.ENOSPC, "No space left on device"), 1), (KeyboardInterrupt(), 130)]
)
def test_a_full_disk_or_an_interrupt_leaves_the_old_result(run, tmp_path, monkeypatch, failure, status):
    gw.io.write("slices", STACK)
    run("denoise", "slices", "out")
    before, write, calls = snapshot(tmp_path), tifffile.imwrite, iter(range(3))

    def fail_midway(*args, **kwargs):
        if next(calls, None) is None:
            raise failure
        write(*args, **kwargs)

    monkeypatch.setattr(tifffile, "imwrite", fail_midway)
    run("denoise", "slices", "out", "--overwrite", "--strength", 2, status=status)
    assert snapshot(tmp_path) == before


@pytest.mark.slow
def test_a_killed_run_leaves_nothing_that_looks_finished(tmp_path):
    script = """import os, sys; from gpuwave._cli import main; from gpuwave._pieces.output import Output
write = Output.write
Output.write = lambda *args: (write(*args), os._exit(9))
main(["denoise", "in.npy", "out.zarr", "--slices", "--max-memory", "2MB"])"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 9
    assert [name for name in os.listdir() if not name.endswith(".partial")] == ["in.npy"]


def test_overwrite_replaces_only_our_own_files(run, tmp_path):
    save_series(tmp_path / "five", pixels(5))
    save_series(tmp_path / "three", pixels(3))
    run("denoise", "five", "out")
    (tmp_path / "out" / "notes.txt").write_text("GPUWAVE did well")
    run("denoise", "three", "out", "--overwrite")
    assert sorted(os.listdir("out")) == ["0001.dcm", "0002.dcm", "0003.dcm", "notes.txt"]
    before = snapshot(tmp_path)
    assert "did not write" in run("denoise", "three", "five", "--overwrite", status=1)
    assert snapshot(tmp_path) == before


def test_info_lists_series_and_keeps_header_text_as_text(run, tmp_path):
    save_series(tmp_path / "scan", stored := pixels(5, 64, 64), SeriesDescription="[bold]../x\x1b[2J")
    assert "[bold]../x?[2J" in run("info", "scan")
    found = json.loads(run("info", "scan", "--json"))
    assert (found["shape"], found["spacing"], found["range"]) == (
        [5, 64, 64],
        [2.5, 0.5, 0.75],
        [stored.min() - 1024, stored.max() - 1024],
    )
    assert found["noise"]["sigma"] == pytest.approx(10, rel=0.1)
    save_series(tmp_path / "scan", pixels(4), prefix="b", SeriesInstanceUID="1.2.3", SeriesNumber=9)[1].unlink()
    save_series(tmp_path / "scan", pixels(2), prefix="c", SeriesInstanceUID="1.2.4", SeriesNumber=11, PixelData=b"00")
    first, second, third = json.loads(run("info", "scan", "--json"))["series"]
    assert (
        (first["number"], second["number"]) == (4, 9) and "gap" in second["misplaced"] and "truncated" in third["error"]
    )


def test_compress_and_decompress_keep_the_geometry_and_no_patient(run, tmp_path):
    save_series(tmp_path / "scan", pixels(5, 64, 64))
    run("compress", "scan", "a.gwz", "--bpp", 0.5)
    run("decompress", "a.gwz", "a.nii")
    source, result, blob = gw.io.read("scan"), gw.io.read("a.nii"), (tmp_path / "a.gwz").read_bytes()
    assert len(blob) * 8 <= 0.5 * source.data.size and b"hantom" not in blob and np.std(result.data - source.data) < 13
    np.testing.assert_allclose(result.affine, source.affine)
    assert "limit of 100 samples" in run("decompress", "a.gwz", "b.nii", "--max-samples", 100, status=1)


def test_demo_needs_no_files_and_keeps_its_earlier_picture(run, tmp_path):
    (tmp_path / "gpuwave-demo.png").write_text("earlier")
    out = run("demo")
    before, after = (float(word) for word in out.split("PSNR")[1].split()[:4:3])
    assert after > before + 10 and "device" in out and (tmp_path / "gpuwave-demo-2.png").stat().st_size > 10_000


def test_help_imports_nothing_heavy_and_names_every_method():
    script = "import sys, gpuwave._cli as cli; cli.parser().format_help(); print({'numpy', 'rich'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "set()\n"
    assert grammar._METHODS.split(", ") == list(BY_NAME)


@pytest.mark.parametrize(
    ("shape", "options"),
    [((300,), {}), ((30, 40, 3), {"channel_axis": -1}), ((2, 9, 30, 40), {"axes": (1, 2, 3)})],
    ids=str,
)
def test_the_report_is_one_call(shape, options):
    x = noisy_scene(shape)
    figure = gw.report(x, x / 2, **options)
    assert len(figure.axes) == {1: 4, 3: 6, 4: 9}[len(shape)] and figure._repr_png_().startswith(b"\x89PNG")
