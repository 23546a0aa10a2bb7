"""Many scans in one command, the method's options, and the stored type."""

import os
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import tifffile
from PIL import Image

import gpuwave as gw
from gpuwave._cli import main
from tests.files.dicom_files import pixels, read_all, save_series
from tests.files.test_more_formats import linked_ome
from tests.support import assert_close, noise, noisy_scene, scene

STACK = noisy_scene((6, 40, 48)).astype(np.float32)


def files_under(folder):
    return sorted(path.relative_to(folder).as_posix() for path in Path(folder).rglob("*") if path.is_file())


def save_pictures(folder, shapes):
    Path(folder).mkdir(parents=True)
    for name, shape in shapes.items():
        Image.fromarray((128 + noise((*shape, 3), 10)).astype(np.uint8)).save(Path(folder, name))


def test_each_mirrors_the_tree_goes_on_after_a_failure_and_resumes(run, tmp_path, capsys):
    save_series(tmp_path / "in/ct", pixels(2))
    save_series(tmp_path / "in/two", pixels(2), SeriesInstanceUID="1.2.3", SeriesNumber=4)
    save_series(tmp_path / "in/two", pixels(2), prefix="b", SeriesInstanceUID="1.2.4", SeriesNumber=9)
    save_pictures("in/photos/old", {"a.jpg": (20, 30), "a.png": (30, 20), "b.JPG": (9, 9)})
    nib.save(nib.AnalyzeImage(STACK, np.eye(4)), "in/pair.hdr")
    gw.io.write("in/store.zarr", STACK)
    linked_ome(tmp_path / "in", ["z0.ome.tif", "z1.ome.tif"])
    Path("in/broken.nii").write_bytes(b"\0" * 99)
    Path("in/notes.txt").write_text("not a scan")

    assert main(["denoise", "in", "out", "--each"]) == 1
    out, err = capsys.readouterr()
    assert (
        out.endswith("9 denoised, 0 skipped as finished, 1 failed\n") and err.count("\n") == 1 and "broken.nii" in err
    )
    assert [name for name in files_under("out") if not name.startswith("store.zarr/")] == [
        *(f"ct/000{i}.dcm" for i in (1, 2)),
        "pair.nii.gz",
        *(f"photos/old/{name}.png" for name in ("a.jpg", "a", "b")),
        *(f"two/series-{number}/000{i}.dcm" for number in (4, 9) for i in (1, 2)),
        "z0.ome.tif",
    ]
    assert_close(gw.io.read("out/store.zarr").data, gw.denoise(STACK), 1e-6)
    gw.io.write("in/broken.nii", STACK, overwrite=True)
    assert run("denoise", "in", "out", "--each").endswith("1 denoised, 9 skipped as finished, 0 failed\n")
    assert run("denoise", "in", "out", "--each", "--overwrite").endswith(
        "10 denoised, 0 skipped as finished, 0 failed\n"
    )


def test_each_finishes_no_series_that_has_a_damaged_slice(run, tmp_path, capsys):
    path = save_series(tmp_path / "in/ct", pixels())[4]
    path.write_bytes(path.read_bytes()[:500])
    assert main(["denoise", "in", "out", "--each"]) == 1
    assert path.name in capsys.readouterr().err and not files_under("out")


@pytest.mark.parametrize(
    ("words", "cause"),
    [("in in/out", "is the input"), ("in out --report a.png", "for one scan"), ("in/a.png out", "one scan")],
)
def test_each_refuses(run, words, cause):
    save_pictures("in", {"a.png": (9, 9)})
    assert cause in run("denoise", *words.split(), "--each", status=1)


def test_slices_takes_pictures_of_mixed_sizes_and_formats(run):
    shapes = {"a1.jpg": (48, 64), "a2.jpg": (64, 48), "a3.png": (48, 64), "other.tif": (20, 20)}
    save_pictures("in", shapes)
    assert "4 pictures" in run("denoise", "in", "out", "--slices", "--report", "check.png")
    assert files_under("out") == ["a1.png", "a2.png", "a3.png", "other.tif"]
    assert [gw.io.read(f"out/{name}").data.shape[:2] for name in files_under("out")] == list(shapes.values())
    run("denoise", "in", "out", "--slices", "--overwrite")


def test_a_stack_of_mixed_formats_drops_none(run):
    save_pictures("in", dict.fromkeys(["a1.jpg", "a2.jpg", "a3.png"], (20, 24)))
    run("denoise", "in", "out")
    assert files_under("out") == ["a1.png", "a2.png", "a3.png"]


def test_the_methods_options_are_passed_on(run):
    np.save("in.npy", STACK)
    run("denoise", "in.npy", "out.npy", *"--method bayes --wavelet db2 --level 1,2,2 --rule hard --noise auto".split())  # noqa: SIM905
    expected = gw.denoise(STACK, "bayes", wavelet="db2", level=(1, 2, 2), rule="hard", noise="auto")
    np.testing.assert_array_equal(np.load("out.npy"), expected)
    assert "db99" in run("denoise", "missing.npy", "b.npy", "--wavelet", "db99", status=1)


@pytest.mark.parametrize(
    "words", ["out.nii", "out.zarr --max-memory 30MB", "out.tif --dtype same", "out.h5 --dtype uint8 --max-memory 30MB"]
)
def test_unsigned_data_never_come_back_negative_and_give_no_warning(run, words):
    data = np.abs(np.clip(scene((14, 330, 330)), 0, 90) * 2 + noise((14, 330, 330), 12) - 5).astype(np.uint16)
    data[:, ::7] = 0
    tifffile.imwrite("in.tif", data)
    run("denoise", "in.tif", *words.split())
    result = gw.io.read(words.split()[0]).data
    assert gw.denoise(data).min() < 0 == result.min()
    assert result.dtype == ("f4" if "dtype" not in words else "u2" if "same" in words else "u1")


def test_a_plain_ct_with_an_odd_uid_gives_no_warning(run, tmp_path):
    stored = (pixels(4, 48, 48) - 1100).clip(0).view(np.uint16)
    with pytest.warns(UserWarning, match="Invalid value"):
        save_series(tmp_path / "in", stored, SeriesInstanceUID="1.2.826.07.1")
    run("denoise", "in", "out")
    assert min(dataset.pixel_array.min() for dataset in read_all(tmp_path / "out")) == 0
    assert "keeps its source's type" in run("denoise", "in", "other", "--dtype", "float32", status=1)
    assert not os.path.exists("other")


def test_the_view_across_a_thin_stack_is_tall_enough_to_read():
    x = noisy_scene((6, 200, 200))
    figure = gw.report(x, x / 2)
    figure.draw_without_rendering()
    box = figure.axes[3].get_window_extent()
    assert box.height > 0.45 * box.width and "stretched" in figure.axes[3].get_ylabel()
