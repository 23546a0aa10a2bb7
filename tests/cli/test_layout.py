"""``--axes``, and the options for raw binary."""

import json
import os
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import tifffile

import gpuwave as gw
from tests.support import noisy_scene

STACK = noisy_scene((6, 40, 48)).astype(np.float32)


@pytest.mark.parametrize(
    ("letters", "shape", "options"),
    [
        ("TYX", (6, 40, 48), {"axes": (1, 2)}),
        ("zyx", (40, 48, 3), {"axes": (0, 1, 2)}),
        ("YXC", (40, 48, 2), {"axes": (0, 1)}),
        ("TYXC", (2, 40, 48, 3), {"axes": (1, 2), "channel_axis": 3}),
        ("SYX", (3, 40, 48), {"channel_axis": 0}),
        ("ZTYX", (6, 2, 40, 48), {"axes": (0, 2, 3)}),
        ("YXT", (1, 40, 48, 5), {"axes": (1, 2)}),
        ("QX", (40, 48), {"axes": (1,)}),
    ],
)
def test_axes_say_what_is_denoised(run, letters, shape, options):
    np.save("in.npy", data := noisy_scene(shape).astype(np.float32))
    run("denoise", "in.npy", "out.npy", "--axes", letters, "--method", "bayes")
    np.testing.assert_array_equal(np.load("out.npy"), gw.denoise(data, "bayes", **options))


@pytest.mark.parametrize("name", ["a.tif", "a.ome.tif", "a.nii", "a.nrrd", "a.h5", "a.zarr", "a.ome.zarr"])
def test_a_wrong_header_is_corrected_in_the_result(run, name):
    gw.io.write(name, gw.io.Volume(STACK, (2, 0.5, 0.25), unit="um"))
    run("denoise", name, "b" + name, "--axes", "TYX")
    result = gw.io.read("b" + name)
    assert [result.data.shape[axis] for axis in result.axes if result.data.shape[axis] > 1] == [40, 48]
    assert (result.spacing[-2:], result.unit) == ((0.5, 0.25), "um")
    np.testing.assert_array_equal(result.data.squeeze(), gw.denoise(STACK, axes=(1, 2), spacing=(0.5, 0.25)))


def test_frames_that_are_really_slices_keep_their_pixel_size(run):
    fields = {"axes": "TYX", "unit": "um", "finterval": 3}
    tifffile.imwrite("in.tif", STACK, imagej=True, resolution=(2, 2), metadata=fields)
    found = json.loads(run("info", "in.tif", "--axes", "ZYX", "--json"))
    assert (found["axes"], found["spacing"][1:], found["slice_distance_assumed"]) == ("ZYX", [0.5, 0.5], True)
    assert found["interval"] is None and "time step    3 s" in run("info", "in.tif")


@pytest.mark.parametrize("name", ["out.tif", "out.nii", "out.mrc", "out.ome.zarr", "out.mha"])
def test_slices_that_are_stored_last_come_first_where_a_format_needs_that(run, name):
    np.save("in.npy", np.moveaxis(STACK, 0, -1))
    run("denoise", "in.npy", name, "--axes", "YXZ", "--strength", 0)
    np.testing.assert_array_equal(gw.io.read(name).data, STACK)


def test_reordered_axes_keep_each_voxel_in_its_place(tmp_path):
    affine = np.array([[0, -2, 0, 9], [3, 0, 0, 8], [0, 0, 4, 7], [0, 0, 0, 1.0]])
    nib.save(nib.Nifti1Image(STACK.T, affine), tmp_path / "a.nii")
    gw.io.write(tmp_path / "b.nii", gw.io.read(tmp_path / "a.nii", axes="XYZ"))
    a, b = (nib.as_closest_canonical(nib.load(tmp_path / name)) for name in ("a.nii", "b.nii"))
    np.testing.assert_array_equal(a.get_fdata(), b.get_fdata())
    np.testing.assert_allclose(a.affine, b.affine)


@pytest.mark.parametrize(
    ("letters", "cause"),
    [("YX", "names 2 axes"), ("ZZX", "at most once"), ("TCQ", "for space"), ("0,1,2", "such as TZYX")],
)
def test_axes_that_make_no_sense_are_refused(run, letters, cause):
    np.save("in.npy", STACK)
    assert cause in run("denoise", "in.npy", "out.npy", "--axes", letters, status=1)


@pytest.mark.parametrize(
    ("dtype", "offset", "words"),
    [("<f4", 0, "float32"), (">u2", 0, "uint16 --raw-byte-order big"), (">i2", 7, ">i2 --raw-offset 7")],
)
def test_raw_binary_is_read_as_it_is_described(run, dtype, offset, words):
    data = (STACK + 200).astype(dtype)
    os.mkdir("in")
    Path("in/scan.vol").write_bytes(bytes(offset) + data.tobytes())
    layout = "--raw-shape", "6x40x48", "--raw-dtype", *words.split()
    run("denoise", "in/scan.vol", "out.tif", *layout)
    run("denoise", "in", "out", "--each", *layout)
    for result in (tifffile.imread("out.tif"), np.load("out/scan.npy")):
        np.testing.assert_array_equal(result, gw.denoise(data))
    assert "6 x 40 x 48" in run("info", "in/scan.vol", *layout)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("", "describe it with --raw-shape and --raw-dtype"),
        ("--raw-shape 6,40,48", "needs both"),
        ("--raw-shape 6,40,48 --raw-dtype text", "type of numbers"),
        ("--raw-shape 6,40,48 --raw-dtype float64", "has 46,080 bytes, but shape (6, 40, 48) of float64 needs 92,160"),
        ("--raw-shape 5,40,48 --raw-dtype float32", "--raw-offset 7680"),
    ],
)
def test_a_raw_layout_that_does_not_fit_is_refused(run, words, cause):
    STACK.tofile("scan.raw")
    assert cause in run("denoise", "scan.raw", "out.npy", *words.split(), status=1)
