"""BMP, WebP, PNM, JPEG 2000, NPZ, MAT, FITS, and what BioIO reads; and the formats that we know only by sight."""

import gzip
import subprocess
import sys
import warnings
from pathlib import Path

import h5py
import imagecodecs
import numpy as np
import pytest
import scipy.io
from PIL import Image

import gpuwave as gw
from gpuwave._cli import main
from gpuwave._files import bioio, mat
from gpuwave.io import Volume
from tests.files.hdf5_files import save_matlab
from tests.files.test_formats import RGB, STACK, assert_reads, rewritten
from tests.support import need_module

GREY = RGB[..., 0]
DEEP_RGB = np.moveaxis(STACK[:3], 0, -1)


@pytest.mark.parametrize("name", ["a.bmp", "a.webp", "a.ppm", "a.JP2", "a.j2k"])
def test_pictures_as_pillow_writes_them(tmp_path, name):
    Image.fromarray(RGB).save(tmp_path / name, lossless=True)
    assert assert_reads(tmp_path / name, RGB, channel_axis=2).data.dtype == np.uint8
    if name != "a.webp":  # It has no grey.
        Image.fromarray(GREY).save(tmp_path / name)
        assert_reads(tmp_path / name, GREY, channel_axis=None)
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:100])
    with pytest.raises(ValueError, match="truncated"):
        gw.io.read(tmp_path / name)


def test_palettes_alpha_and_single_bits(tmp_path):
    (inverted := Image.fromarray(GREY)).putpalette(np.repeat(np.arange(256, dtype="u1")[::-1], 3).tobytes())
    inverted.save(tmp_path / "a.bmp")
    assert_reads(tmp_path / "a.bmp", 255 - GREY)
    Image.fromarray(rgba := np.dstack([RGB, GREY | 1])).save(tmp_path / "a.webp", lossless=True)
    assert assert_reads(tmp_path / "a.webp", rgba).mask.tolist() == [True, True, True, False]
    Image.fromarray(GREY > 99).save(tmp_path / "a.pbm")
    assert_reads(tmp_path / "a.pbm", 255 * (GREY > 99))


@pytest.mark.parametrize("data", [STACK[0], DEEP_RGB], ids=["grey", "colour"])
def test_deep_pictures_keep_their_counts(tmp_path, data):
    header = "P{}\n# a 12-bit camera\n14 12\n4095\n".format
    (tmp_path / "a.pnm").write_bytes(header(3 + data.ndim).encode() + data.astype(">u2").tobytes())
    (tmp_path / "b.pnm").write_text(header(data.ndim) + " ".join(map(str, data.flat)))
    (tmp_path / "a.jp2").write_bytes(imagecodecs.jpeg2k_encode(data, bitspersample=12))
    for name in ("a.pnm", "b.pnm", "a.jp2"):
        assert assert_reads(tmp_path / name, data).data.dtype == np.uint16


@pytest.mark.parametrize(("slices", "preview"), [("bmp", "bmp"), ("bmp", "png"), ("jp2", "tif")])
def test_slices_are_read_without_their_preview(tmp_path, slices, preview):
    for i, plane in enumerate(STACK.astype("u1")):
        Image.fromarray(plane).save(tmp_path / f"rec{i:04}.{slices}")
    Image.fromarray(GREY[:5]).save(tmp_path / f"rec_spr.{preview}")
    with pytest.warns(UserWarning, match="skipped rec_spr"):
        assert_reads(tmp_path, STACK.astype("u1"))


def test_what_lies_beside_a_scan_does_not_hide_it(tmp_path):
    gw.io.write(tmp_path / "scan.nii", STACK)
    Image.fromarray(GREY).save(tmp_path / "preview.bmp")
    np.savez(tmp_path / "parameters.npz", angles=np.arange(3))
    assert_reads(tmp_path, STACK)


def test_npz_keeps_its_other_arrays_and_is_never_unpickled(tmp_path):
    np.savez_compressed(
        tmp_path / "a.npz", angles=np.arange(5), scan=np.asfortranarray(STACK), mask=STACK > 9, notes={}
    )
    with np.load(rewritten(tmp_path / "a.npz", "b.npz")) as result:
        assert result.files == ["angles", "scan", "mask", "notes"] and result["angles"].tolist() == [0, 1, 2, 3, 4]
        np.testing.assert_array_equal(result["scan"], STACK.astype("f4"), strict=True)
    with pytest.raises(ValueError, match="no dataset 'notes'"):
        gw.io.read(tmp_path / "a.npz", dataset="notes")
    with pytest.warns(UserWarning, match="other arrays"):
        rewritten(tmp_path / "a.npz", "b.npy")


@pytest.mark.parametrize("version", ["4", "5", "7", "7.3"])
@pytest.mark.parametrize("dtype", ["f8", "c16"])
def test_a_mat_array_has_matlabs_shape_in_every_version(tmp_path, version, dtype):
    data = (STACK[0] if version == "4" else STACK) * np.array(1j if dtype == "c16" else 1, dtype)
    if version == "7.3":
        save_matlab(tmp_path / "a.mat", scan=data)
    else:
        scipy.io.savemat(tmp_path / "a.mat", {"scan": data}, format=min(version, "5"), do_compression=version == "7")
    gw.io.write(tmp_path / "b.mat", assert_reads(tmp_path / "a.mat", data))
    assert assert_reads(tmp_path / "b.mat", data).data.dtype == dtype
    if version != "7.3":
        np.testing.assert_array_equal(scipy.io.loadmat(tmp_path / "b.mat")["scan"], data)


def test_matlabs_own_files_agree_across_versions():
    folder = Path(scipy.io.__file__).parent / "matlab/tests/data"
    assert_reads(
        folder / "testhdf5_7.4_GLNX86.mat", scipy.io.loadmat(folder / "testdouble_7.4_GLNX86.mat")["testdouble"]
    )
    for name in ("6.1_SOL2", "6.5.1_GLNX86", "7.4_GLNX86"):  # Their doubles are stored as bytes.
        volume = assert_reads(folder / f"test3dmatrix_{name}.mat", np.arange(1, 25).reshape((2, 3, 4), order="F"))
        assert volume.data.dtype == np.float64


def test_other_variables_stay_and_time_comes_last(tmp_path):
    series = np.stack([STACK, STACK], axis=-1)
    scipy.io.savemat(tmp_path / "a.mat", {"about": {"name": "é"}, "series": series, "tr": 2.0}, do_compression=True)
    assert_reads(tmp_path / "a.mat", series, axes=(0, 1, 2))
    result = scipy.io.loadmat(rewritten(tmp_path / "a.mat", "b.mat"), simplify_cells=True)
    assert (result["about"], result["tr"], result["series"].dtype) == ({"name": "é"}, 2, np.float32)


def test_version_7_3_keeps_its_block_cells_and_structures(tmp_path):
    save_matlab(tmp_path / "a.mat", **{"scan": STACK, "#refs#/a": STACK[0], "about/tr": np.array(2.0)})
    with h5py.File(tmp_path / "a.mat", "r+") as file:
        file["cell"] = np.array([[file["#refs#/a"].ref]], h5py.ref_dtype)
        fields = np.empty(1, h5py.vlen_dtype(np.dtype("S1")))
        fields[0] = np.array([b"t", b"r"])
        file["about"].attrs["MATLAB_fields"] = fields
    result = rewritten(tmp_path / "a.mat", "b.mat")
    assert result.read_bytes()[:512] == (tmp_path / "a.mat").read_bytes()[:512]
    with h5py.File(result) as file:
        assert file["scan"].attrs["MATLAB_class"] == b"single" and file[file["cell"][0, 0]].name == "/#refs#/a"
        assert file["about"].attrs["MATLAB_fields"][0].tobytes() == b"tr"
        np.testing.assert_array_equal(file["scan"], STACK.T)


def test_data_too_large_for_version_5_are_written_as_7_3(tmp_path, monkeypatch):
    monkeypatch.setattr(mat, "_LARGEST_IN_5", 100)
    gw.io.write(tmp_path / "a.mat", STACK)
    assert scipy.io.matlab.matfile_version(tmp_path / "a.mat") == (2, 0)
    assert_reads(tmp_path / "a.mat", STACK)


@pytest.mark.parametrize("form", ["primary", "extension", "tiles", "gzip"])
def test_fits_keeps_its_header_and_its_other_extensions(tmp_path, form):
    fits = need_module("astropy.io.fits")
    header = fits.Header(
        {"OBJECT": "M 31", "CRVAL1": 10.68, "CDELT1": 1e-4, "CUNIT1": "deg", "HISTORY": "flat-fielded"}
    )
    kind = {"extension": fits.ImageHDU, "tiles": fits.CompImageHDU}.get(form)
    units = [fits.PrimaryHDU(), kind(STACK, header, name="SCI")] if kind else [fits.PrimaryHDU(STACK, header)]
    others = [fits.ImageHDU(STACK[0, 0], name="WAVE"), fits.TableHDU.from_columns([fits.Column("x", "I4", array=[7])])]
    fits.HDUList(units + others).writeto(path := tmp_path / f"a.fits{'.gz' * (form == 'gzip')}", checksum=True)
    assert assert_reads(path, STACK, spacing=None).data.dtype == np.uint16
    with fits.open(rewritten(path, "b.fits"), checksum=True) as result:
        result.verify("exception")
        image = result[len(units) - 1]
        np.testing.assert_array_equal(image.data, STACK.astype(">f4"), strict=True)
        np.testing.assert_array_equal(result["WAVE"].data, STACK[0, 0])
        assert all(image.header[key] == header[key] for key in header) and result[-1].data["x"][0] == 7


def test_fits_scaling_blanks_and_lengths(tmp_path):
    fits = need_module("astropy.io.fits")
    (unit := fits.PrimaryHDU(STACK.astype("i2"))).header.update(BSCALE=0.5, BZERO=10, BLANK=int(STACK[0, 0, 0]))
    unit.writeto(tmp_path / "a.fits")
    for path in (tmp_path / "a.fits", rewritten(tmp_path / "a.fits", "b.fits")):
        assert_reads(path, np.where(STACK[0, 0, 0] == STACK, np.nan, STACK / 2 + 10))
    gw.io.write(tmp_path / "c.fits", Volume(STACK, (3, 2, 1), unit="um"))
    assert_reads(tmp_path / "c.fits", STACK, spacing=(3, 2, 1), unit="um")
    (tmp_path / "c.fits").write_bytes((tmp_path / "c.fits").read_bytes()[:3500])
    with pytest.raises(ValueError, match="truncated"):
        gw.io.read(tmp_path / "c.fits")


def test_fits_names_its_extra(tmp_path):
    np.save(tmp_path / "a.npy", STACK)
    script = (
        "import sys; sys.modules['astropy'] = None; from gpuwave._cli import main; main(['denoise', 'a.npy', 'b.fits'])"
    )
    said = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True).stderr
    assert said.count("\n") == 1 and "gpuwave[formats]" in said


def test_a_real_plug_in_reads_czi_with_its_axes_and_pixel_sizes(tmp_path, monkeypatch, capsys):
    with warnings.catch_warnings(action="ignore"):
        need_module("bioio_czi")
    monkeypatch.chdir(tmp_path)
    Path("in").mkdir()
    data = np.stack([STACK, STACK + 1])
    with need_module("pylibCZIrw.czi").create_czi("in/cells.czi") as file:
        for channel, z in np.ndindex(data.shape[:2]):
            file.write(data[channel, z, ..., None], plane={"C": channel, "Z": z})
        file.write_metadata(channel_names={0: "DAPI", 1: "GFP"}, scale_x=2e-7, scale_y=3e-7, scale_z=1e-6)
    volume = assert_reads("in/cells.czi", data, axes=(1, 2, 3), spacing=(1, 0.3, 0.2), unit="um")
    assert [name for name, _ in volume.metadata["channels"]] == ["DAPI", "GFP"]
    assert main(["denoise", "in", "out", "--each", "--strength", "0"]) == 0
    assert "does not keep the rest of the microscope's header" in capsys.readouterr().err
    assert_reads("out/cells.ome.tif", data, axes=(1, 2, 3), spacing=(1, 0.3, 0.2), unit="um")


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("a.czi", b"", "Zeiss CZI.*formats extra.*bioio-czi"),
        ("a.ND2", b"", "bioio-nd2"),
        ("no suffix", b"OLYMPUSRAWFORMAT", "Olympus.*bioio-bioformats"),
        ("a.dm4", b"", "Gatan.*export it as MRC"),
        ("a.mnc", b"CDF\1", "MINC1.*mincconvert"),
        ("a.hdf", b"\x0e\3\x13\1", "HDF4.*h4toh5"),
        ("a.hdr", b"ENVI\n", "ENVI.*--raw-shape"),
        ("scan.REC", b"", "PAR/REC.*dcm2niix"),
        ("a.tif.gz", gzip.compress(b"II*\0", mtime=0), "unpack it"),
    ],
)
def test_a_format_that_we_know_by_sight_is_named_with_its_remedy(tmp_path, monkeypatch, name, content, words):
    monkeypatch.setattr(bioio, "_suffixes", tuple)
    (tmp_path / "scan.PAR").write_text("# === DATA DESCRIPTION FILE")
    (tmp_path / name).write_bytes(content + bytes(300))
    with pytest.raises(ValueError, match=words):
        gw.io.read(tmp_path / name)


@pytest.mark.parametrize("position", [145, 184], ids=["called complex", "unknown type"])
def test_a_damaged_mat_file_is_refused_before_scipy_can_crash_on_it(tmp_path, position):
    scipy.io.savemat(tmp_path / "a.mat", {"scan": STACK, "z": 1})
    content = bytearray((tmp_path / "a.mat").read_bytes())
    content[position] = 0x78
    (tmp_path / "a.mat").write_bytes(content)
    with pytest.raises(ValueError, match="damaged"):
        gw.io.read(tmp_path / "a.mat")
