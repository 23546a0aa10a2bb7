"""The formats that live in HDF5: NeXus, MINC2, Imaris, Velox and ilastik. MATLAB's is with its other versions."""

import json
import os
from pathlib import Path

import h5py
import nibabel as nib
import numpy as np
import pytest

import gpuwave as gw
from gpuwave._cli import main
from tests.files.hdf5_files import nexus_data, save_array
from tests.files.test_formats import STACK, assert_reads, rewritten
from tests.support import noisy_scene


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save_master(path, links, **attributes):
    with h5py.File(path, "w") as file:
        nexus_data(file, **attributes)
        detector = file.create_group("entry/instrument/detector")
        detector["pixel_mask"] = np.zeros((12, 14), "u4")
        for name in ("x_pixel_size", "y_pixel_size"):
            detector[name] = np.float32(75e-6)
            detector[name].attrs["units"] = np.bytes_("m")
        file.update(links)
    return path


def test_a_signal_is_found_behind_links_and_no_mask_stands_in_for_it(tmp_path):
    own = "/entry/instrument/detector/data"
    links = {own: h5py.ExternalLink("frames.h5", "/x"), "entry/data/data": h5py.SoftLink(own), "entry/white": STACK}
    path = save_master(tmp_path / "a.nxs", links, signal="data")
    with pytest.raises(ValueError, match=r"frames\.h5, which is missing"):
        gw.io.read(path)
    save_array("frames.h5", "x", STACK + 1)
    with h5py.File(rewritten(path, "b.nxs")) as file:
        np.testing.assert_array_equal(file[own], (STACK + 1).astype("f4"), strict=True)


def test_the_default_signal_is_taken_with_its_axes(tmp_path):
    with h5py.File("a.nxs", "w") as file:
        group = nexus_data(file, signal="map", axes=["y", "x", "time"])
        for name, values, unit in (
            ("y", 2 * np.arange(5), "mm"),
            ("x", np.arange(12), "mm"),
            ("time", np.arange(14), "ms"),
        ):
            group[name] = values
            group[name].attrs["units"] = unit
        group["map"], file["entry/other/x"] = STACK, STACK[0]
        file["entry/other"].attrs["signal"] = "x"
        file.attrs["default"], file["entry"].attrs["default"] = "entry", "data"
    assert assert_reads("a.nxs", STACK, axes=(0, 1), spacing=(2, 1), unit="mm").metadata["interval"] == 1e-3
    assert gw.io.read("a.nxs", series=2).data.shape == (12, 14)


def test_a_master_file_is_one_scan_with_its_gaps_masked(tmp_path, capsys):
    frames = STACK.astype("u4")
    frames[:, 6] = 2**32 - 1
    os.mkdir("in")
    for number, part in enumerate((frames[:3], frames[3:]), 1):
        save_array(f"in/e_data_{number:06}.h5", "entry/data/data", part)
    links = {f"entry/data/data_{i:06}": h5py.ExternalLink(f"e_data_{i:06}.h5", "/entry/data/data") for i in (1, 2)}
    volume = assert_reads(save_master(tmp_path / "in/e_master.h5", links), frames, unit="um")
    assert volume.spacing[1:] == (75, 75) and np.array_equal(volume.mask, frames < 2**32 - 1)
    assert main(["denoise", "in", "out", "--each"]) == 0 and os.listdir("out") == ["e_master.h5"]
    assert "e_data_000002.h5: it is a part of e_master.h5" in capsys.readouterr().out
    with h5py.File("out/e_master.h5") as file:
        result = np.concatenate([file[name] for name in links])
    np.testing.assert_array_equal(result, gw.denoise(frames, **volume.options).clip(0))
    os.remove("in/e_data_000002.h5")
    with pytest.raises(ValueError, match=r"e_data_000002\.h5, which is missing"):
        gw.io.read("in/e_master.h5")


@pytest.mark.parametrize("words", ["", "--max-memory 4MB"])
def test_darks_flats_and_projections_are_never_mixed(words):
    keys = np.array([2, 2, 1, 1, *[0] * 20, 1, *[0] * 20, 3, 1])
    frames = (noisy_scene((len(keys), 64, 64)) + 1000 * (keys[:, None, None] == 1) + 200).astype("f4")
    with h5py.File("a.nxs", "w") as file:
        file.update({"entry/instrument/detector/data": frames, "entry/instrument/detector/image_key": keys})
        nexus_data(file, signal="data")["data"] = file["entry/instrument/detector/data"]
    slices = ["--slices"] * bool(words)
    assert main(["denoise", "a.nxs", "b.nxs", *words.split(), *slices]) == 0
    with h5py.File("b.nxs") as file:
        result = file["entry/instrument/detector/data"][...]
    np.testing.assert_array_equal(result[keys != 0], frames[keys != 0])
    np.testing.assert_allclose(
        result[keys == 0], gw.denoise(frames[keys == 0], axes=(1, 2) if slices else None), atol=1e-3
    )
    for kind, key in (("flats", 1), ("darks", 2)):
        np.testing.assert_array_equal(gw.io.read("a.nxs", dataset=f"entry/data/{kind}").data, frames[keys == key])
    with pytest.warns(UserWarning, match="does not keep.*darks and flats"):
        gw.io.write("b.npy", gw.io.read("a.nxs"))


@pytest.mark.parametrize("name", ["small", "minc2_4d", "minc2_1_scale", "minc2-no-att", "minc2-4d-d"])
def test_real_minc_files_are_read_as_nibabel_reads_them(name):
    path = Path(nib.__file__).parent / f"tests/data/{name}.mnc"
    theirs, ours = nib.load(path), gw.io.read(path)
    np.testing.assert_allclose(ours.data, theirs.get_fdata(), rtol=1e-6, atol=1e-6)
    np.testing.assert_allclose(ours.affine, theirs.affine[:, [2, 1, 0, 3]])
    assert ours.metadata["format"] == "minc" and ours.axes == tuple(range(ours.data.ndim))[-3:]


def test_formats_that_are_only_read_say_what_to_write():
    for name, instead in (("a.mnc", ".nii.gz"), ("a.ims", ".ome.tif"), ("a.emd", ".tif")):
        with pytest.raises(ValueError, match=f"cannot write {name[1:]} files; use {instead}"):
            gw.io.write(name, STACK)


def test_imaris_is_one_image_without_its_padding():
    def describe(name, **attributes):
        for key, value in attributes.items():
            file.require_group(name).attrs[key] = np.frombuffer(str(value).encode(), "S1")

    data = STACK + np.arange(22, dtype="u2").reshape(11, 2, 1, 1, 1)
    with h5py.File("a.ims", "w") as file:
        describe("DataSetInfo/Image", Unit="µm", ExtMin0=3, ExtMax0=10, ExtMin1=0, ExtMax1=3, ExtMin2=-5, ExtMax2=5)
        describe("DataSetInfo/TimeInfo", **{f"TimePoint{t + 1}": f"2020-01-01 10:{t:02}:00.000" for t in range(11)})
        describe("DataSetInfo/Channel 0", Name="DAPI", Color="0.000 0.000 1.000")
        for t, c in np.ndindex(data.shape[:2]):
            describe(
                name := f"DataSet/ResolutionLevel 0/TimePoint {t}/Channel {c}",
                ImageSizeX=14,
                ImageSizeY=12,
                ImageSizeZ=5,
            )
            file[name + "/Data"] = np.pad(data[t, c], [(0, 3), (0, 4), (0, 2)])
    volume = assert_reads("a.ims", data, axes=(2, 3, 4), spacing=(2, 0.25, 0.5), unit="um")
    assert (volume.metadata["channels"], volume.metadata["interval"]) == ([("DAPI", 0xFF), (None, None)], 60)
    assert gw.io.read("a.ims", dataset=name + "/Data").data.shape == (8, 16, 16)
    with pytest.warns(UserWarning, match="rest of the Imaris file"):
        gw.io.write("a.ome.tif", volume)
    assert_reads("a.ome.tif", data, axes=(2, 3, 4), spacing=(2, 0.25, 0.5), unit="um")


@pytest.mark.parametrize(("frames", "unit", "spacing"), [(1, "m", (0.3, 0.2)), (5, "m", (0.3, 0.2)), (1, "1/m", None)])
def test_velox_gives_its_frames_and_never_its_text(frames, unit, spacing):
    result = {"PixelSize": {"width": "2e-10", "height": "3e-10"}, "PixelUnitX": unit, "PixelUnitY": unit}
    text = np.frombuffer(json.dumps({"BinaryResult": result}).encode().ljust(9000, b"\0"), "u1")
    with h5py.File("a.emd", "w") as file:
        file["Version"] = [json.dumps({"format": "Velox"})]
        file["Data/Image/0f/Data"] = np.moveaxis(STACK[:frames], 0, -1)
        file["Data/Image/0f/Metadata"] = np.stack([text] * frames, axis=1)
    volume = assert_reads("a.emd", STACK[:frames].squeeze(), axes=(1, 2) if frames > 1 else (0, 1))
    assert (volume.spacing, volume.unit) == (spacing, spacing and "nm")


@pytest.mark.parametrize(
    ("letters", "shape", "axes", "colour"),
    [
        ("yxc", (12, 14, 1), (0, 1), None),
        ("zyxc", (5, 12, 14, 2), (0, 1, 2), None),
        ("tyxc", (2, 12, 14, 3), (1, 2), 3),
        ("xyz", (14, 12, 5), (2, 1, 0), None),
    ],
)
def test_ilastik_names_its_axes(tmp_path, letters, shape, axes, colour):
    save_array("a.h5", "exported_data", data := np.resize(STACK, shape))
    with h5py.File("a.h5", "r+") as file:
        tags = [{"key": key, "resolution": {"z": 3, "y": 2, "x": 1}.get(key, 0)} for key in letters]
        file["exported_data"].attrs["axistags"] = json.dumps({"axes": tags})
    for path in (tmp_path / "a.h5", rewritten(tmp_path / "a.h5", "b.h5")):
        assert_reads(path, data, axes=axes, channel_axis=colour, spacing=(3, 2, 1)[-len(axes) :])
    assert gw.io.read(rewritten(tmp_path / "a.h5", "b.tif")).spacing == (3, 2, 1)[-len(axes) :]
