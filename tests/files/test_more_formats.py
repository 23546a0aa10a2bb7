"""NRRD, MetaImage, MGZ, MRC, HDF5, Analyze and zipped Zarr; and what microscopes keep in their headers."""

import shutil
import warnings

import h5py
import mrcfile
import nibabel as nib
import numpy as np
import pytest
import tifffile
import zarr

import gpuwave as gw
from gpuwave._files import reader
from gpuwave.io import Volume
from tests.files.dicom_files import OBLIQUE, by_sitk, pixels, save_series
from tests.files.test_formats import RGB, STACK, assert_reads, rewritten
from tests.support import need_module

NEW = ["a.nrrd", "a.mha", "a.mgz", "a.mrc", "a.h5", "a.nxs"]
IN_MM = {"mm": 1, "um": 1e-3, "Å": 1e-7}


@pytest.mark.parametrize("name", NEW)
@pytest.mark.parametrize(
    "data", [STACK, STACK.astype("f4") / 3, STACK[0], np.stack([STACK] * 2)], ids=lambda x: str(x.shape)
)
def test_values_and_spacing_survive(tmp_path, name, data):
    spacing = (2.5, 0.5, 0.25)[-data.ndim :]
    gw.io.write(tmp_path / name, Volume(data, spacing, unit="um"))
    volume = gw.io.read(tmp_path / name)
    np.testing.assert_array_equal(volume.data.squeeze(), data, strict=True)
    assert np.multiply(volume.spacing[-len(spacing) :], IN_MM[volume.unit] * 1e3) == pytest.approx(spacing)


@pytest.mark.parametrize("name", ["a.nrrd", "a.mha", "a.h5", "a.ome.zarr"])
def test_colour_survives(tmp_path, name):
    gw.io.write(tmp_path / name, Volume(RGB, channel_axis=2))
    assert_reads(tmp_path / name, np.moveaxis(RGB, 2, 0) if "zarr" in name else RGB)


@pytest.mark.parametrize("name", ["a.nrrd", "a.nhdr", "a.mha", "a.mhd", "a.img.gz"])
@pytest.mark.parametrize("packed", [False, True])
def test_geometry_is_simpleitks_both_ways(tmp_path, sitk, name, packed):
    save_series(tmp_path / "scan", pixels(), orientation=OBLIQUE)
    source = gw.io.read(tmp_path / "scan")
    sitk.WriteImage(
        sitk.ReadImage(sitk.ImageSeriesReader.GetGDCMSeriesFileNames(str(tmp_path / "scan"))), tmp_path / name, packed
    )
    np.testing.assert_allclose(
        assert_reads(tmp_path / name, source.data, spacing=source.spacing).affine, source.affine, atol=1e-4
    )
    for path in (tmp_path / "scan", tmp_path / name):
        written = rewritten(path, f"{path.name}.{'mha' if 'm' in name else 'nrrd'}")
        assert by_sitk(sitk, written)[1] == pytest.approx(by_sitk(sitk, tmp_path / "scan")[1], abs=1e-4)


def test_mgz_analyze_and_mrc_as_their_own_libraries_write_them(tmp_path):
    affine = np.array([[0, -2, 0, 9], [1, 0, 0, 8], [0, 0, 3, 7], [0, 0, 0, 1.0]])
    nib.save(nib.MGHImage(STACK.T.astype("i2"), affine), tmp_path / "a.mgz")
    nib.save(nib.AnalyzeImage(STACK.T.astype("i2"), np.diag([1, 2, 3, 1])), tmp_path / "a.hdr")
    with mrcfile.new(tmp_path / "a.mrc", STACK) as file:
        file.voxel_size, file.header.origin = (1, 2, 3), (4, 5, 6)
    for name in ("a.mgz", "a.hdr", "a.img", "a.mrc"):
        assert_reads(tmp_path / name, STACK, spacing=(3, 2, 1))
    np.testing.assert_allclose(nib.load(rewritten(tmp_path / "a.mgz", "b.mgz")).affine, affine, atol=1e-5)
    assert mrcfile.validate(rewritten(tmp_path / "a.mrc", "b.mrc"))
    with mrcfile.open(tmp_path / "b.mrc") as file:
        assert file.header.origin.item() == (4, 5, 6)


def test_hdf5_datasets_are_chosen_streamed_and_keep_their_company(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file["exchange/data"], file["exchange/white"], file["exchange/theta"] = STACK, STACK[:2], np.arange(5.0)
        file["exchange/data"].attrs["units"], file["title"], file["link"] = (
            "counts",
            "a scan",
            h5py.SoftLink("/exchange/data"),
        )
    with pytest.raises(ValueError, match=r"2 series.*--dataset.*/exchange/data, 5 x 12 x 14"):
        gw.io.read(path)
    assert len(gw.io.read(path, series=2).data) == 2 and gw.io.read(path, dataset="exchange/theta").data.shape == (5,)
    assert not isinstance(reader.open_volume(path, dataset="exchange/data").data, np.ndarray)
    with h5py.File(path, "r+") as file:
        file["exchange"].attrs["signal"] = "data"
    with h5py.File(rewritten(path, "b.h5")) as file:
        assert (file["link"].dtype, file["exchange/data"].attrs["units"], file["title"][()]) == (
            "f4",
            "counts",
            b"a scan",
        )
        np.testing.assert_array_equal(file["exchange/white"], STACK[:2], strict=True)
    with pytest.warns(UserWarning, match="TIFF does not keep the rest of the HDF5 file"):
        rewritten(path, "b.tif")


def linked_ome(folder, names):
    planes = "".join(
        f'<TiffData FirstZ="{z}" IFD="0" PlaneCount="1"><UUID FileName="{name}">urn:uuid:{z}</UUID></TiffData>'
        for z, name in enumerate(names)
    )
    pixels = (
        f'<Pixels DimensionOrder="XYZCT" Type="uint16" SizeX="14" SizeY="12" SizeZ="{len(names)}" SizeC="1" SizeT="1">'
    )
    for z, name in enumerate(names):
        header = f'<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="urn:uuid:{z}">'
        header = f'<?xml version="1.0"?>{header}<Image ID="Image:0">{pixels}'
        header += f'<Channel ID="Channel:0:0" SamplesPerPixel="1"/>{planes}</Pixels></Image></OME>'
        tifffile.imwrite(folder / name, STACK[z], metadata=None, description=header)


def with_samples_in(folder, kind, name):
    """A header in `folder` whose samples are in the file `name`."""
    if kind == "ome":
        linked_ome(folder, ["a.ome.tif", name])
        return folder / "a.ome.tif", STACK[:2]
    if kind in ("link", "virtual"):
        with h5py.File(folder / name, "w") as file, h5py.File(folder / "a.h5", "w") as header:
            file["x"] = STACK
            (layout := h5py.VirtualLayout(STACK.shape, STACK.dtype))[:] = h5py.VirtualSource(name, "x", STACK.shape)
            header.create_virtual_dataset("x", layout) if kind == "virtual" else header.update(
                x=h5py.ExternalLink(name, "x")
            )
        return folder / "a.h5", STACK
    (folder / name).write_bytes(STACK.tobytes())
    text = {
        "nhdr": f"NRRD0004\ntype: ushort\ndimension: 3\nsizes: 14 12 5\nendian: little\nencoding: raw\n"
        f"data file: {name}\n",
        "mhd": f"NDims = 3\nDimSize = 14 12 5\nElementType = MET_USHORT\nElementDataFile = {name}\n",
    }
    (folder / f"a.{kind}").write_text(text[kind])
    return folder / f"a.{kind}", STACK


@pytest.mark.parametrize("kind", ["ome", "link", "virtual", "nhdr", "mhd"])
def test_every_file_that_a_header_names_is_guarded_and_none_lies_outside(tmp_path, kind):
    (folder := tmp_path / "in").mkdir()
    path, data = with_samples_in(folder, kind, "samples.tif")
    with pytest.raises(ValueError, match="is the input"):
        gw.io.write(folder / "samples.tif", assert_reads(path, data), overwrite=True)
    for name in ("../outside.tif", str(tmp_path / "outside.tif")):
        with pytest.raises(ValueError, match=r"outside its own folder|no array"):
            gw.io.read(with_samples_in(folder, kind, name)[0])


@pytest.mark.parametrize("name", NEW[:-1])
@pytest.mark.parametrize("kept", [0, 0.01, 0.6])
def test_truncated_files_are_refused_in_one_line(tmp_path, name, kept, capfd):
    gw.io.write(path := tmp_path / name, np.tile(STACK, (4, 4)))
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(ValueError, match=f"^cannot read .*{name}: .*$"):
        gw.io.read(path)
    assert not capfd.readouterr().err


@pytest.mark.parametrize("name", ["a.nhdr", "a.mhd", "a.mrc", "a.h5"])
def test_absurd_sizes_are_refused(tmp_path, name):
    if name == "a.h5":
        with h5py.File(tmp_path / name, "w") as file:
            file.create_dataset("x", (10**5,) * 3, "u1", chunks=(8, 8, 8))
    elif name == "a.mrc":
        with mrcfile.new(tmp_path / name, STACK) as file:
            file.header.nz = 10**6
    else:
        path, _ = with_samples_in(tmp_path, name[2:], "a.raw")
        path.write_text(path.read_text().replace("14 12 5", "9000 9000 9000"))
    with pytest.raises(ValueError, match="claims shape"):
        gw.io.read(tmp_path / name)


def test_channels_and_intervals_survive_within_and_across_formats(tmp_path):
    data, channels = np.stack([STACK[:2]] * 3), {"Name": ["DAPI <ü>", "GFP"], "Color": [65535, 16711935]}
    fields = {"axes": "TCYX", "Channel": channels, "TimeIncrement": 30.0, "Plane": {"DeltaT": list(range(6))}}
    tifffile.imwrite(tmp_path / "a.ome.tif", data, metadata=fields)
    with tifffile.TiffFile(rewritten(tmp_path / "a.ome.tif", "b.tif")) as file:
        found = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]["Pixels"]
        np.testing.assert_array_equal(file.asarray(), data.astype("f4"), strict=True)
    assert (found["Channel"][0]["Name"], found["TimeIncrement"], found["Plane"][5]["DeltaT"]) == ("DAPI <ü>", 30, 5)
    with pytest.warns(UserWarning, match="Zarr does not keep the rest of the OME header"):
        header = zarr.open(rewritten(tmp_path / "a.ome.tif", "c.ome.zarr")).attrs["ome"]
    assert [(one["label"], one["color"]) for one in header["omero"]["channels"]] == [
        ("DAPI <ü>", "0000FF"),
        ("GFP", "00FF00"),
    ]
    again = assert_reads(rewritten(tmp_path / "c.ome.zarr", "d.tif"), data).metadata
    assert (again["channels"], again["interval"]) == ([("DAPI <ü>", 0xFF), ("GFP", 0xFF00)], 30)
    with pytest.warns(UserWarning, match="NumPy does not keep the channels' names and colours, the frame") as caught:
        rewritten(tmp_path / "d.tif", "e.npy")
    assert len(caught) == 1


def test_imagej_keeps_its_luts_labels_and_interval(tmp_path):
    lut = np.tile(np.arange(256, dtype="u1"), (3, 1))
    fields = {"axes": "TCYX", "finterval": 2.5, "LUTs": [lut, lut[:, ::-1]], "Labels": list("abcd"), "Info": "63x"}
    tifffile.imwrite(tmp_path / "a.tif", STACK[:4].reshape(2, 2, 12, 14), imagej=True, metadata=fields)
    with tifffile.TiffFile(rewritten(tmp_path / "a.tif", "b.tif")) as file:
        np.testing.assert_equal(
            {key: file.imagej_metadata[key] for key in list(fields)[1:]}, {key: fields[key] for key in list(fields)[1:]}
        )


def test_positions_are_chosen_by_number(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as writer:
        for i in range(3):
            writer.write(
                STACK + i, metadata={"axes": "ZYX", "PhysicalSizeX": 1 + i, "PhysicalSizeY": 1, "PhysicalSizeZ": 1}
            )
    root = zarr.create_group(tmp_path / "a.zarr", zarr_format=2, attributes={"bioformats2raw.layout": 3})
    for i in range(3):
        root.create_group(
            str(i), attributes={"multiscales": [{"axes": list("zyx"), "datasets": [{"path": "0"}]}]}
        ).create_array("0", data=STACK + i)
    for name in ("a.ome.tif", "a.zarr"):
        with pytest.raises(ValueError, match="3 series"):
            gw.io.read(tmp_path / name)
        gw.io.write(tmp_path / f"b{name}", gw.io.read(tmp_path / name, series=2))
        assert assert_reads(tmp_path / f"b{name}", STACK + 1).spacing == ((1, 1, 2) if "tif" in name else None)


@pytest.mark.parametrize("version", ["0.4", "0.5", "0.6"])
@pytest.mark.parametrize("zipped", [False, True])
def test_an_ome_zarr_pyramid_is_rebuilt_and_its_labels_are_copied(tmp_path, version, zipped):
    axes = [{"name": "c", "type": "channel"}, *({"name": name, "type": "space", "unit": "micrometer"} for name in "yx")]
    links = [{"input": {"path": f"s{k}"}, "output": {"name": "real"}} if version == "0.6" else {} for k in (0, 1)]
    scales = [{"type": "scale", "scale": [1, 0.5 * 2**k, 0.5 * 2**k]} for k in (0, 1)]
    if version == "0.6":
        scales = [{"type": "sequence", "transformations": [scale]} for scale in scales]
    image = {"datasets": [{"path": f"s{k}", "coordinateTransformations": [scales[k] | links[k]]} for k in (0, 1)]}
    image |= {"coordinateSystems": [{"name": "real", "axes": axes}]} if version == "0.6" else {"axes": axes}
    header = {"multiscales": [image], "omero": {"channels": [{"label": "DAPI", "color": "0000FF"}] * 5}}
    attributes = {"note": "mine"} | (header if version == "0.4" else {"ome": {"version": version, **header}})
    group = zarr.create_group(path := tmp_path / "a.zarr", zarr_format=2 + (version > "0.4"), attributes=attributes)
    for name, data in (("s0", STACK), ("s1", 0 * STACK[:, ::2, ::2]), ("labels/cells/0", STACK > 500)):
        group.create_array(name, data=data)
    path = type(path)(shutil.make_archive(path, "zip", tmp_path, "a.zarr")) if zipped else path
    volume = assert_reads(path, STACK, axes=(1, 2), spacing=(0.5, 0.5), unit="um")
    for _ in range(2):
        gw.io.write(tmp_path / "b.zarr", volume, overwrite=True)
    assert_reads(tmp_path / "b.zarr", STACK, axes=(1, 2), spacing=(0.5, 0.5))
    result = zarr.open(tmp_path / "b.zarr")
    assert np.abs(result["1"][:] - STACK.reshape(5, 6, 2, 7, 2).mean(axis=(2, 4))).max() <= 0.5
    np.testing.assert_array_equal(result["labels/cells/0"], STACK > 500)
    assert result.attrs["note"] == "mine" and result.attrs.get("ome", result.attrs)["omero"] == header["omero"]
    result["labels/cells/0"][0] = True
    with pytest.raises(ValueError, match="labels was not written by gpuwave"):
        gw.io.write(tmp_path / "b.zarr", volume, overwrite=True)


def test_zarr_attributes_and_dimension_names_survive(tmp_path):
    attributes = {"axes": ["as", "I like them"], "sample": 7}
    zarr.create_array(tmp_path / "a.zarr", data=STACK, attributes=attributes, dimension_names=["time", "y", "x"])
    result = zarr.open(rewritten(tmp_path / "a.zarr", "b.zarr"))
    assert attributes.items() <= dict(result.attrs).items() and result.metadata.dimension_names == ("time", "y", "x")
    assert_reads(tmp_path / "b.zarr", STACK, axes=(1, 2))


@pytest.mark.parametrize("name", ["a.tif", "a.nii", "a.npy", "a.zarr", "a.nrrd", "a.mrc", "a.h5", "folder"])
def test_dtype_picks_the_stored_type(tmp_path, name):
    with pytest.warns(UserWarning, match="saturated") as caught:
        gw.io.write(tmp_path / name, STACK - 100.2, dtype="uint16")
    assert len(caught) == 1 and assert_reads(tmp_path / name, STACK.clip(100) - 100).data.dtype == np.uint16
    with pytest.raises(ValueError, match="dtype must be"):
        gw.io.write(tmp_path / "b.npy", STACK, dtype="text")


def test_the_same_type_keeps_a_niftis_scaling(tmp_path):
    (image := nib.Nifti1Image(STACK.T, np.eye(4))).header.set_slope_inter(0.01, -3)
    image.to_filename(tmp_path / "a.nii")
    with warnings.catch_warnings(action="error"):
        gw.io.write(tmp_path / "b.nii", gw.io.read(tmp_path / "a.nii"), dtype="same")
    written = nib.load(tmp_path / "b.nii")
    np.testing.assert_array_equal(written.dataobj.get_unscaled(), STACK.T, strict=True)
    assert (written.dataobj.slope, written.dataobj.inter) == pytest.approx((0.01, -3))


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("scale", [1, 0.5])
def test_zarrs_missing_samples_and_scaling_keep_their_meaning(tmp_path, version, scale):
    attributes = {"scale_factor": scale, "valid_max": 4000}
    array = zarr.create_array(
        tmp_path / "a.zarr", shape=STACK.shape, dtype="i2", fill_value=-1, attributes=attributes, zarr_format=version
    )
    array[:3] = STACK[:3]
    present = np.broadcast_to(np.arange(5)[:, None, None] < 3, STACK.shape)
    real = np.where(present, scale * STACK, -1.0 if scale == 1 else np.nan)
    np.testing.assert_array_equal(assert_reads(tmp_path / "a.zarr", real).mask, present)
    assert_reads(result := rewritten(tmp_path / "a.zarr", "b.zarr"), real)
    np.testing.assert_equal(
        (zarr.open(result).fill_value, zarr.open(result).attrs["valid_max"]), (real[4, 0, 0], 4000 * scale)
    )


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("stored", [{"dtype": "i2", "scale_factor": 0.5}, {"dtype": "i2"}, {"dtype": "f4"}], ids=str)
def test_xarray_finds_its_gaps_again(tmp_path, version, stored):
    xarray = need_module("xarray")
    real = np.where(STACK > 1500, np.nan, STACK)
    options = {"encoding": {"t": {"_FillValue": -9, **stored}}, "zarr_format": version, "consolidated": False}
    xarray.Dataset({"t": (("z", "y", "x"), real)}).to_zarr(tmp_path / "a.zarr", **options)
    np.testing.assert_array_equal(gw.io.read(tmp_path / "a.zarr").mask, STACK <= 1500)
    zarr.create_group(tmp_path / "b.zarr", zarr_format=version)
    rewritten(tmp_path / "a.zarr", "t.zarr").rename(tmp_path / "b.zarr/t")
    np.testing.assert_array_equal(xarray.open_zarr(tmp_path / "b.zarr", consolidated=False)["t"], real)
