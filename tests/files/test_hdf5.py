"""HDF5 as a container: what its links, references and attributes mean is kept, and nothing missing is read as zeros."""

import os
import pickle
import subprocess
import sys

import h5py
import numpy as np
import pytest

import gpuwave as gw
from gpuwave._cli import main
from gpuwave._files import reader
from tests.files.hdf5_files import nexus_data, save_array, save_linked_scan
from tests.files.test_formats import RGB, STACK, assert_reads, rewritten
from tests.support import need_module, noise


def virtual(path, *sources):
    """A file whose dataset "data" takes the first 3 frames and the last 2 from these (file, name)."""
    layout = h5py.VirtualLayout(STACK.shape, STACK.dtype)
    for frames, source in zip((np.s_[:3], np.s_[3:]), sources, strict=False):
        layout[frames] = h5py.VirtualSource(*source, STACK[frames].shape)
    with h5py.File(path, "a") as file:
        file.create_virtual_dataset("data", layout)
    return path


def test_scales_and_references_lead_where_they_did(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w", track_order=True) as file:
        image = file.create_dataset("image", data=STACK, maxshape=(None, 12, 14))
        for axis, (name, step, unit) in enumerate((("time", 2, "min"), ("y", 0.5, "µm"), ("x", 250, "nm"))):
            file[name] = step * np.arange(STACK.shape[axis])
            file[name].attrs["units"] = unit
            file[name].make_scale(name)
            image.dims[axis].attach_scale(file[name])
        file.attrs.update(main=image.ref, corner=image.regionref[0, :2, :2])
        file["index"] = np.array([(image.ref, 1), (file["x"].ref, 2)], [("to", h5py.ref_dtype), ("number", "i4")])
        file.create_group("loop")["back"] = file["/"]
    for path in (tmp_path / "a.h5", rewritten(tmp_path / "a.h5", "b.h5")):
        assert assert_reads(path, STACK, axes=(1, 2), spacing=(500, 250), unit="nm").metadata["interval"] == 120
    with h5py.File(tmp_path / "b.h5") as file:
        image = file["image"]
        assert list(file) == ["image", "time", "y", "x", "index", "loop"] and file["loop/back"] == file["/"]
        assert [[scale.name for scale in axis.values()] for axis in image.dims] == [["/time"], ["/y"], ["/x"]]
        assert all(h5py.h5ds.is_attached(image.id, file[name].id, i) for i, name in enumerate(("time", "y", "x")))
        assert [file[to].name for to in (file.attrs["main"], *file["index"]["to"])] == ["/image", "/image", "/x"]
        assert (image.dtype, image.maxshape) == (np.float32, (None, 12, 14))
        np.testing.assert_array_equal(image[file.attrs["corner"]].squeeze(), STACK[0, :2, :2])


def test_attributes_keep_their_types_and_bytes(tmp_path):
    latin = "µm".encode("latin-1")
    with h5py.File(tmp_path / "a.h5", "w", libver="latest") as file:
        file["image"] = STACK
        file[b"gr\xf6\xdfe"] = 3
        file["type"] = np.dtype("i2")
        for node in (file["/"], file["image"], file[b"gr\xf6\xdfe"]):
            node.attrs.create("free", latin, dtype=h5py.string_dtype("ascii"))
            node.attrs.create("state", 1, dtype=h5py.enum_dtype({"off": 0, "on": 1}, "u1"))
            node.attrs.update(fixed=np.bytes_(latin), utf8=["試料", "é"], nothing=h5py.Empty("f4"), none=np.zeros(0))
            node.attrs.update(SHOPPING_LIST=np.arange(20000.0), big_endian=np.array([1, 2], ">i2"))
            node.attrs[b"l\xe4nge"] = 1
    with h5py.File(tmp_path / "a.h5") as old, h5py.File(rewritten(tmp_path / "a.h5", "b.h5")) as new:
        assert new["type"].dtype == "i2"
        for name in ("/", "image", b"gr\xf6\xdfe"):
            np.testing.assert_equal(dict(new[name].attrs), dict(old[name].attrs))
            assert all(
                new[name].attrs.get_id(key).get_type() == old[name].attrs.get_id(key).get_type()
                for key in old[name].attrs
            )


def test_what_links_led_to_is_still_reached_from_another_folder(tmp_path):
    (raw := tmp_path / "raw").mkdir()
    save_linked_scan(path := raw / "scan.nxs", STACK)
    save_array(raw / "dark.h5", "group/frames", STACK[:3])
    save_array(raw / "other.h5", "frames", STACK[3:])
    STACK.tofile(raw / "flat.raw")
    virtual(path, ("dark.h5", "group/frames"), ("other.h5", "frames"))
    with h5py.File(raw / "dark.h5", "r+") as file:
        file["exposure"] = 0.5
        file["group/alias"] = h5py.SoftLink("/group/frames")
        file["group"].attrs["exposure"] = file["exposure"].ref
    with h5py.File(path, "r+") as file:
        file["linked"] = h5py.ExternalLink("dark.h5", "/group")
        file["through"] = h5py.SoftLink("/linked/alias")
        file.create_dataset("flat", STACK.shape, STACK.dtype, external=[("flat.raw", 0, STACK.nbytes)])
    gw.io.write(tmp_path / "out.nxs", gw.io.read(path))
    raw.rename(tmp_path / "gone")
    with h5py.File(tmp_path / "out.nxs") as file:
        for name, expected in {
            "entry/data/theta": np.arange(5),
            "data": STACK,
            "flat": STACK,
            "through": STACK[:3],
        }.items():
            np.testing.assert_array_equal(file[name], expected)
        assert file[file["linked"].attrs["exposure"]][()] == 0.5


@pytest.mark.parametrize("name", ["gone.h5", "../outside.h5"])
def test_a_link_that_is_not_followed_is_named_and_leads_where_it_did(tmp_path, name):
    (raw := tmp_path / "raw").mkdir()
    save_array(tmp_path / "outside.h5", "x", 7)
    save_array(raw / "a.h5", "image", STACK)
    with h5py.File(raw / "a.h5", "r+") as file:
        file["link"] = h5py.ExternalLink(name, "x")
    with pytest.warns(UserWarning, match=name):
        volume = gw.io.read(raw / "a.h5")
    with pytest.raises(ValueError, match="is the input"):
        gw.io.write(raw / name, volume, overwrite=True)
    gw.io.write(tmp_path / "b.h5", volume)
    save_array(raw / "gone.h5", "x", 7)
    with h5py.File(tmp_path / "b.h5") as file:
        assert file["link"][()] == 7


@pytest.mark.parametrize("fault", ["deleted", "renamed", "shortened", "truncated", "behind a link"])
def test_missing_frames_are_named_and_never_read_as_zeros(tmp_path, fault):
    save_array(tmp_path / "first.h5", "frames", STACK[:3])
    save_array(second := tmp_path / "second.h5", "frames", STACK[3:])
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["linked"] = h5py.ExternalLink("second.h5", "frames")
    path = virtual(
        tmp_path / "a.h5", ("first.h5", "frames"), (".", "linked") if "link" in fault else ("second.h5", "frames")
    )
    np.testing.assert_array_equal(gw.io.read(path, dataset="data").data, STACK)
    second.unlink()
    if fault in ("renamed", "shortened"):
        save_array(second, "old" if fault == "renamed" else "frames", STACK[4:])
    elif fault == "truncated":
        second.write_bytes(b"\x89HDF")
    with pytest.raises(ValueError, match=r"second\.h5"):
        gw.io.read(path, dataset="data")
    with h5py.File(path, "r+") as file:
        file["other"] = STACK
    with pytest.warns(UserWarning, match=r"second\.h5"):
        gw.io.read(path, dataset="other")


def test_a_link_by_a_whole_path_finds_its_file_after_both_have_moved(tmp_path):
    save_array(tmp_path / "frames.h5", "x", STACK)
    save_array(tmp_path / "a.h5", "x", h5py.ExternalLink("/beamline/visit/frames.h5", "x"))
    assert_reads(tmp_path / "a.h5", STACK)


@pytest.mark.parametrize("is_virtual", [False, True])
def test_raw_samples_are_those_beside_the_file(tmp_path, monkeypatch, is_virtual):
    for name, data in (("first", 0 * STACK), ("second", STACK)):
        (tmp_path / name).mkdir()
        data[:3].tofile(tmp_path / name / "frames.raw")
    with h5py.File(path := tmp_path / "second/a.h5", "w") as file:
        file.create_dataset("data", STACK[:3].shape, STACK.dtype, external=[("frames.raw", 0, h5py.h5f.UNLIMITED)])
    path = virtual(tmp_path / "second/b.h5", ("a.h5", "data")) if is_virtual else path
    monkeypatch.chdir(tmp_path / "first")
    if is_virtual:
        with pytest.raises(ValueError, match=r"only from within .*second"):
            gw.io.read(path)
        monkeypatch.chdir(tmp_path / "second")
    np.testing.assert_array_equal(gw.io.read(path).data[:3], STACK[:3])
    os.truncate(tmp_path / "second/frames.raw", 100)
    with pytest.raises(ValueError, match=r"frames\.raw, which is truncated"):
        gw.io.read(path)


@pytest.mark.parametrize("how", ["fill value", "unwritten", "_FillValue", "missing_value", "virtual"])
@pytest.mark.parametrize("words", ["", "--dtype same", "--max-memory 3MB --slices"])
def test_missing_samples_stay_and_are_still_declared(tmp_path, monkeypatch, how, words):
    monkeypatch.chdir(tmp_path)
    noisy = (100 + noise((40, 64, 64), 10)).astype(np.int16)
    missing = np.zeros(noisy.shape, bool)
    missing[31:] = True
    fill = 0 if how in ("unwritten", "virtual") else -1
    with h5py.File("a.h5", "w") as file:
        if how == "virtual":
            save_array("part.h5", "x", noisy[:31])
            (layout := h5py.VirtualLayout(noisy.shape, noisy.dtype))[:31] = h5py.VirtualSource(
                "part.h5", "x", noisy[:31].shape
            )
            file.create_virtual_dataset("data", layout)
        elif how in ("fill value", "unwritten"):
            chunks = (4 if fill else 1, 64, 64)
            file.create_dataset("data", noisy.shape, noisy.dtype, chunks=chunks, fillvalue=fill or None)[:31] = noisy[
                :31
            ]
        else:
            missing = np.random.default_rng(0).random(noisy.shape) < 0.03
            file["data"] = np.where(missing, fill, noisy).astype(np.int16)
            file["data"].attrs[how] = np.int16(fill)
    np.testing.assert_array_equal(gw.io.read("a.h5").mask, ~missing)
    assert main(["denoise", "a.h5", "b.h5", *words.split()]) == 0
    with h5py.File("b.h5") as file:
        result, declared = file["data"][...], file["data"].attrs.get(how, file["data"].fillvalue)
    assert (declared, declared.dtype) == (fill, result.dtype) and (result[missing] == fill).all()
    assert np.std(result[~missing] - 100.0) < 3


def test_netcdf_scaling_is_applied_and_not_applied_twice(tmp_path):
    stored = np.where(STACK > 1500, -999, STACK.astype("i2"))
    with h5py.File(tmp_path / "a.nc", "w") as file:
        file["t"] = stored
        file["t"].attrs.update(scale_factor=0.5, add_offset=273.0, _FillValue=[-999], valid_range=[0, 4000])
    real = np.where(stored == -999, np.nan, 0.5 * stored + 273)
    for path in (tmp_path / "a.nc", rewritten(tmp_path / "a.nc", "b.h5")):
        assert_reads(path, real)
    with h5py.File(tmp_path / "b.h5") as file:
        np.testing.assert_equal(dict(file["t"].attrs), {"_FillValue": [np.nan], "valid_range": [273, 2273]})


def test_a_flat_field_by_itself_is_an_image(tmp_path):
    save_array(tmp_path / "a.h5", "flatfield", STACK)
    assert_reads(tmp_path / "a.h5", STACK)


def test_text_is_no_image(tmp_path):
    text = np.frombuffer(b'{"detector": "HAADF"}'.ljust(4000, b"\0"), "u1")
    save_array(tmp_path / "a.h5", "header", np.stack([text, text], axis=1))
    with pytest.raises(ValueError, match="no image, only text"):
        gw.io.read(tmp_path / "a.h5")
    with h5py.File(tmp_path / "a.h5", "r+") as file:
        file["picture"] = RGB
    assert_reads(tmp_path / "a.h5", RGB, channel_axis=2)


@pytest.mark.parametrize("name", ["a.png", "a.mrc", "a.mha", "a.mgz", "a.ome.zarr", "a.tif"])
def test_axes_of_length_one_do_not_stand_in_the_way(tmp_path, name):
    save_array(tmp_path / "in.h5", "picture", STACK[0].reshape(1, 1, 12, 14, 1))
    gw.io.write(tmp_path / name, gw.io.read(tmp_path / "in.h5"))
    np.testing.assert_array_equal(gw.io.read(tmp_path / name).data.squeeze(), STACK[0])


@pytest.mark.parametrize("name", ["Bitshuffle", "LZ4", "Blosc"])
def test_a_filter_is_used_or_its_extra_is_named(tmp_path, name):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("data", data=np.tile(STACK, 8), compression=getattr(need_module("hdf5plugin"), name)())
    assert_reads(tmp_path / "a.h5", np.tile(STACK, 8))
    script = "import sys; sys.modules['hdf5plugin'] = None; import gpuwave; gpuwave.io.read('a.h5')"
    said = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True).stderr
    assert f"filter {name.lower()}" in said.lower() and "gpuwave[formats]" in said


def test_nesting_and_loops_end_quickly(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        group = file["/"]
        for _ in range(40):  # 2**40 paths
            group["b"] = group.create_group("a")
            group = group["a"]
        group["image"] = STACK
        file.update(one=h5py.SoftLink("/two"), two=h5py.SoftLink("/one"), own=h5py.ExternalLink("a.h5", "/"))
    assert_reads(rewritten(tmp_path / "a.h5", "b.h5"), STACK)
    np.testing.assert_array_equal(gw.io.read(tmp_path / "b.h5", dataset="b/" * 40 + "image").data, STACK)
    save_array(tmp_path / "deep.h5", "a/" * 2000 + "image", STACK)
    with pytest.raises(ValueError, match="nested past the limit of 64"):
        gw.io.read(tmp_path / "deep.h5")


def test_data_and_mask_can_be_sent_to_another_process(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        nexus_data(file).create_dataset("data", STACK.shape, STACK.dtype, chunks=(1, 12, 14), fillvalue=9)[:3] = STACK[
            :3
        ]
        file["entry/data/image_key"] = [0, 1, 0, 0, 0]
    volume = reader.open_volume(tmp_path / "a.h5")
    data, mask = pickle.loads(pickle.dumps((volume.data, volume.mask)))
    np.testing.assert_array_equal(data[1:2], STACK[2:3])
    assert mask[...].any(axis=(1, 2)).tolist() == [True, True, False, False]
