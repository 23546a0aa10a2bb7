import gzip
import struct
import zlib

import imagecodecs
import nibabel as nib
import numpy as np
import pytest
import tifffile
import zarr
from PIL import Image

import gpuwave as gw
from gpuwave._files import reader, stored
from gpuwave.io import Volume
from tests.support import noise

STACK = np.abs(noise((5, 12, 14), 900)).astype(np.uint16)
RGB = np.random.default_rng(0).integers(0, 256, (12, 14, 3), np.uint8)


def assert_reads(path, data, **fields):
    volume = gw.io.read(path)
    np.testing.assert_array_equal(volume.data, data)
    for name, value in fields.items():
        assert getattr(volume, name) == (pytest.approx(value) if name == "spacing" else value)
    return volume


def rewritten(path, name):
    volume = gw.io.read(path)
    volume.data = volume.data.astype(np.float32)
    gw.io.write(path.parent / name, volume)
    return path.parent / name


@pytest.mark.parametrize(
    "name", ["a.nii", "a.nii.gz", "a.tif", "a.ome.tif", "a.zarr", "a.ome.zarr", "é x.TIFF", "folder"]
)
@pytest.mark.parametrize("dtype", [np.uint16, np.float32, np.float64])
def test_values_and_spacing_survive(tmp_path, name, dtype):
    gw.io.write(tmp_path / name, Volume(STACK.astype(dtype), spacing=(2.5, 0.5, 0.25), unit="um"))
    assert assert_reads(tmp_path / name, STACK, spacing=(2.5, 0.5, 0.25), unit="um").data.dtype == dtype


@pytest.mark.parametrize("kind", [nib.Nifti1Image, nib.Nifti2Image])
def test_nifti_scaling_affine_codes_and_time(tmp_path, kind):
    affine, stored = (
        np.array([[0, -2, 0, 9], [3, 0, 0, 8], [0, 0, 4, 7], [0, 0, 0, 1.0]]),
        np.stack([STACK.T] * 2, -1),
    )
    image = kind(stored, affine)
    image.header.set_slope_inter(0.5, -100)
    image.set_qform(np.diag([3, 2, 4, 1]), 1)
    image.set_sform(affine, 4)
    image.to_filename(tmp_path / "in.nii")
    assert_reads(tmp_path / "in.nii", stored.T * 0.5 - 100, axes=(1, 2, 3), spacing=(4, 2, 3))
    result = nib.load(rewritten(tmp_path / "in.nii", "out.nii.gz"))
    np.testing.assert_array_equal(result.get_fdata(), stored * 0.5 - 100)
    np.testing.assert_array_equal([result.affine, result.get_qform()], [affine, image.get_qform()])
    assert (type(result), result.header["qform_code"], result.header["sform_code"]) == (kind, 1, 4)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("slices", [3, 4])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"photometric": "minisblack", "compression": "lzw"},
        {"photometric": "minisblack", "bigtiff": True, "byteorder": ">"},
    ],
    ids=str,
)
def test_a_short_tiff_stack_is_not_colour(tmp_path, slices, options):
    tifffile.imwrite(tmp_path / "a.tif", STACK[:slices], **options)
    for path in (tmp_path / "a.tif", rewritten(tmp_path / "a.tif", "b.tif")):
        assert_reads(path, STACK[:slices], channel_axis=None, axes=(0, 1, 2))


@pytest.mark.parametrize("flavour", ["imagej", "ome"])
def test_hyperstacks_keep_their_axes_and_spacing(tmp_path, flavour):
    data, axes = np.stack([np.stack([STACK, STACK + 1], 1)] * 3), {"axes": "TZCYX"}
    sizes = (
        {"spacing": 3, "unit": "micron"}
        if flavour == "imagej"
        else {"PhysicalSizeZ": 3000, "PhysicalSizeZUnit": "nm", "PhysicalSizeY": 0.25, "PhysicalSizeX": 0.5}
    )
    tifffile.imwrite(tmp_path / "a.tif", data, resolution=(2, 4), metadata=axes | sizes, **{flavour: True})
    for path in (tmp_path / "a.tif", rewritten(tmp_path / "a.tif", "b.tif")):
        assert_reads(path, data, axes=(1, 3, 4), spacing=(3, 0.25, 0.5), unit="um")
        with tifffile.TiffFile(path) as file:
            assert getattr(file, f"is_{flavour}")


def test_tiff_colour_palette_and_appended_pages(tmp_path):
    Image.fromarray(RGB).save(tmp_path / "rgb.tif")
    assert assert_reads(rewritten(tmp_path / "rgb.tif", "out.tif"), RGB, channel_axis=2).data.dtype == np.uint8
    (palette := Image.fromarray(RGB).quantize(16)).save(tmp_path / "palette.tif")
    assert_reads(tmp_path / "palette.tif", palette.convert("RGB"), channel_axis=2)
    for plane in STACK:
        tifffile.imwrite(tmp_path / "appended.tif", plane, append=True)
    assert_reads(tmp_path / "appended.tif", STACK, axes=(0, 1, 2))


def test_slices_come_in_natural_order_and_a_gap_is_reported(tmp_path):
    for name, plane in zip(("slice1.tif", "slice2.TIF", "slice3.tif", "slice4.tif", "slice10.tif"), STACK, strict=True):
        tifffile.imwrite(tmp_path / name, plane)
    (tmp_path / "._slice1.tif").write_bytes(b"resource fork")
    with pytest.warns(UserWarning, match="between slice4.tif and slice10.tif"):
        assert_reads(tmp_path, STACK)
    tifffile.imwrite(tmp_path / "slice3.tif", STACK[0, :5])
    with pytest.warns(UserWarning, match="gap"), pytest.raises(ValueError, match=r"slice3\.tif is \(5, 14\)"):
        gw.io.read(tmp_path)


@pytest.mark.parametrize("channels", [1, 2, 3, 4])
@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_png_keeps_its_depth_and_alpha(tmp_path, channels, dtype):
    data = (100 + noise((40, 44, channels), 10)).astype(dtype).squeeze()
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(data))
    volume = assert_reads(tmp_path / "a.png", data)
    volume.data = gw.denoise(volume.data, **volume.options)
    gw.io.write(tmp_path / "b.png", volume)
    result = np.atleast_3d(imagecodecs.png_decode((tmp_path / "b.png").read_bytes()))
    assert result.dtype == dtype and result[..., 0].std() < 4
    assert np.array_equal(result[..., -1], np.atleast_3d(data)[..., -1]) == (channels % 2 == 0)


def test_palette_png_and_rotated_jpeg(tmp_path):
    (palette := Image.fromarray(RGB).quantize(16)).save(tmp_path / "a.png")
    assert_reads(tmp_path / "a.png", palette.convert("RGB"), channel_axis=2)
    (exif := Image.Exif())[274] = 6
    Image.fromarray(RGB).save(tmp_path / "a.jpg", exif=exif)
    with Image.open(tmp_path / "a.jpg") as image:
        assert_reads(tmp_path / "a.jpg", np.rot90(np.asarray(image), -1))


def test_png_rounds_and_saturates(tmp_path):
    with pytest.warns(UserWarning, match="1 samples.*saturated"):
        gw.io.write(tmp_path / "a.png", np.array([[-7, 1.4], [1.6, 300]]))
    assert_reads(tmp_path / "a.png", [[0, 1], [2, 300]])


@pytest.mark.parametrize("version", [2, 3])
def test_ome_zarr_keeps_its_voxel_size_and_version(tmp_path, version):
    axes = [
        {"name": "c", "type": "channel"},
        *({"name": name, "type": "space", "unit": "micrometer"} for name in "zyx"),
    ]
    transforms = [
        {"type": "scale", "scale": [1, 4, 2, 2]},
        {"type": "translation", "translation": [0, 1, 2, 3]},
    ]
    header = {"multiscales": [{"axes": axes, "datasets": [{"path": "s0", "coordinateTransformations": transforms}]}]}
    group = zarr.create_group(
        tmp_path / "a.zarr", zarr_format=version, attributes={"ome": header} if version == 3 else header
    )
    group.create_array("s0", data=STACK[None])
    assert_reads(
        result := rewritten(tmp_path / "a.zarr", "b.zarr"),
        STACK[None],
        spacing=(4, 2, 2),
        axes=(1, 2, 3),
        unit="um",
    )
    attributes = dict((group := zarr.open_group(result)).attrs)
    (image,) = attributes.get("ome", attributes)["multiscales"]
    assert (group.metadata.zarr_format, image["axes"], image["datasets"][0]["coordinateTransformations"]) == (
        version,
        axes,
        transforms,
    )


@pytest.mark.parametrize("order", "CF")
def test_npy_windows_are_read_and_written_in_runs(tmp_path, order, monkeypatch):
    monkeypatch.setattr(stored, "_MAPPED", 100)
    np.save(tmp_path / "a.npy", np.array(STACK, ">u2", order=order))
    on_disk, window = reader.open_volume(tmp_path / "a.npy").data, np.s_[1:4, 2:, :9]
    np.testing.assert_array_equal(on_disk[window], STACK[window])
    on_disk[window] = STACK[window] * 0
    assert np.load(tmp_path / "a.npy").sum() == STACK.sum() - STACK[window].sum()


def test_npy_is_never_unpickled(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{}]), allow_pickle=True)
    with pytest.raises(ValueError, match="pickled"):
        gw.io.read(tmp_path / "a.npy")


@pytest.mark.parametrize("name", ["a.npy", "a.nii", "a.nii.gz", "a.tif", "a.ome.tif", "a.png", "lzw.tif"])
@pytest.mark.parametrize("kept", [0, 0.01, 0.6])
def test_truncated_files_are_refused_in_one_line(tmp_path, name, kept, capsys):
    path, data = tmp_path / name, np.tile(STACK, (4, 4))
    tifffile.imwrite(path, data, compression="lzw", metadata=None) if name == "lzw.tif" else gw.io.write(
        path, data[0] if "png" in name else data
    )
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(ValueError, match=f"^cannot read .*{name}: .*$"):
        gw.io.read(path)
    assert not capsys.readouterr().err


@pytest.mark.parametrize("name", ["a.npy", "a.nii.gz", "a.png", "a.tif", "a.zarr"])
def test_absurd_sizes_are_refused(tmp_path, name):
    path = tmp_path / name
    if name == "a.npy":
        with path.open("wb") as file:
            np.lib.format.write_array_header_1_0(file, {"descr": "<f4", "fortran_order": False, "shape": (5000,) * 3})
    elif name == "a.nii.gz":
        (header := nib.Nifti1Header()).set_data_shape((3000,) * 3)
        path.write_bytes(gzip.compress(header.binaryblock + bytes(99)))
    elif name == "a.png":
        chunk = b"IHDR" + struct.pack(">IIBBBBB", 30000, 30000, 8, 0, 0, 0, 0)
        path.write_bytes(b"\x89PNG\r\n\x1a\n\0\0\0\r" + chunk + struct.pack(">I", zlib.crc32(chunk)))
    elif name == "a.tif":
        Image.fromarray(RGB).save(path, compression="tiff_lzw")
        with tifffile.TiffFile(path, mode="r+") as file:
            for tag in ("ImageWidth", "ImageLength"):
                file.pages[0].tags[tag].overwrite(60000)
    else:
        zarr.create_array(path, shape=(10**6,) * 3, dtype="u1", chunks=(64,) * 3)
    with pytest.raises(ValueError, match="claims shape"):
        gw.io.read(path)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("a.png", "2-D"),
        ("a.jpg", "cannot write .jpg"),
        ("a.xyz", ".nii"),
        ("a.dcm", "DICOM source"),
        ("a.gwz", "lossy"),
    ],
)
def test_a_format_that_cannot_hold_the_data_is_refused(tmp_path, name, words):
    with pytest.raises(ValueError, match=words):
        gw.io.write(tmp_path / name, STACK)
    assert not list(tmp_path.iterdir())
