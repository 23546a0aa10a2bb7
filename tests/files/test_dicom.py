import warnings
from pathlib import Path

import imagecodecs
import nibabel
import numpy as np
import pydicom
import pytest
from pydicom import uid
from pydicom.encaps import encapsulate

import gpuwave as gw
from tests.files.dicom_files import (
    AXIAL,
    OBLIQUE,
    by_sitk,
    ct_slice,
    errors,
    pixels,
    read_all,
    save_enhanced,
    save_series,
)
from tests.support import data_path


def test_slices_are_sorted_by_position_and_rescaled_each_by_its_own(tmp_path):
    stored, slopes = pixels(), [1, 2, 0.5, 1, 1.25]
    save_series(
        tmp_path,
        stored,
        lambda d, i: d.update({"RescaleSlope": slopes[i], "RescaleIntercept": -i}),
        orientation=OBLIQUE,
    )
    volume = gw.io.read(tmp_path)
    np.testing.assert_array_equal(volume.data, stored * np.c_[slopes][..., None] - np.c_[:5][..., None])
    assert volume.spacing == pytest.approx((2.5, 0.5, 0.75)) and volume.mask is None


def test_enhanced_frames_are_read_and_written_as_a_classic_series(tmp_path, sitk):
    stored, slopes = pixels(4), [1, 2, 0.5, 1]
    save_enhanced(tmp_path / "in.dcm", stored, slopes)
    save_series(tmp_path / "classic", stored, orientation=OBLIQUE)
    volume = gw.io.read(tmp_path / "in.dcm")
    np.testing.assert_array_equal(volume.data, stored * np.c_[slopes][..., None] - 1000)
    gw.io.write(tmp_path / "out", volume)
    np.testing.assert_array_equal(gw.io.read(tmp_path / "out").data, volume.data)
    assert by_sitk(sitk, tmp_path / "out")[1] == pytest.approx(by_sitk(sitk, tmp_path / "classic")[1])
    assert [d.SourceImageSequence[0].ReferencedFrameNumber for d in read_all(tmp_path / "out")] == [
        4,
        3,
        2,
        1,
    ]
    assert errors(tmp_path / "out" / "0001.dcm") == set()


@pytest.mark.parametrize("tag", [None, ("SS", -2000), ("US", 63536), ("SS", -1500), ("SS", 1100)], ids=str)
def test_padding_is_found_whatever_the_tag_says(tmp_path, tag):
    stored, outside = pixels(3, 48, 48), np.hypot(*np.mgrid[-1:1:48j, -1:1:48j]) > 1
    stored[:, outside] = -2000
    save_series(tmp_path, stored, lambda dataset, _: tag and dataset.add_new("PixelPaddingValue", *tag))
    np.testing.assert_array_equal(gw.io.read(tmp_path).mask, np.broadcast_to(~outside, stored.shape))


def test_padding_is_found_slice_by_slice_in_a_long_series(tmp_path):
    stored = pixels(10, 512, 512)
    radii = np.array([2] * 8 + [1, 0.8])[:, None, None]  # The first slices have none.
    outside = np.hypot(*np.mgrid[-1:1:512j, -1:1:512j]) > radii
    outside[2] = outside[9]
    stored[outside] = -2000
    save_series(tmp_path, stored)
    np.testing.assert_array_equal(gw.io.read(tmp_path).mask, ~outside)


def test_clutter_is_skipped_and_several_series_are_listed(tmp_path):
    save_series(tmp_path / "a" / "b", stored := pixels())
    save_series(tmp_path, pixels(1, 40, 40), prefix="scout", ImageType=["ORIGINAL", "PRIMARY", "LOCALIZER"])
    for name in ("reportsi.dcm", "dicomdirtests/DICOMDIR"):
        (tmp_path / Path(name).name).write_bytes(
            (Path(pydicom.__file__).parent / "data/test_files" / name).read_bytes()
        )
    (tmp_path / ".DS_Store").write_bytes(b"\0\0\0\1Bud1")
    (tmp_path / "notes.txt").write_text("contrast at 70 s")
    np.testing.assert_array_equal(gw.io.read(tmp_path).data, stored - 1024)
    save_series(tmp_path / "c", pixels(3), SeriesInstanceUID="1.2.3", SeriesNumber=9, SeriesDescription="Lung")
    with pytest.raises(ValueError, match=r"2 series.*--series.*4 \(CT, 5 x 24 x 32\), 9 \(CT Lung, 3 x"):
        gw.io.read(tmp_path)
    assert len(gw.io.read(tmp_path, series=9).data) == 3
    with pytest.raises(ValueError, match="no series 7"):
        gw.io.read(tmp_path, series=7)


@pytest.mark.parametrize("fault", ["cut pixels", "cut header", "absurd"])
def test_a_broken_series_is_refused_with_the_names_of_its_files(tmp_path, fault):
    paths = save_series(tmp_path, pixels(6))
    named = [paths[5]]
    if fault == "absurd":
        ct_slice(pixels(1)[0], Rows=30000, Columns=30000).save_as(named[0], enforce_file_format=True)
    else:
        paths[5].write_bytes(paths[5].read_bytes()[: -100 if fault == "cut pixels" else 500])
    with pytest.raises(ValueError, match="cannot read") as refusal:
        gw.io.read(paths[5] if fault == "absurd" else tmp_path)
    assert all(path.name in str(refusal.value) for path in named)


ENCODERS = {
    uid.JPEGLosslessSV1: lambda plane: imagecodecs.jpeg8_encode(plane, lossless=True, predictor=1, bitspersample=16),
    uid.JPEGLSLossless: imagecodecs.jpegls_encode,
    uid.JPEG2000Lossless: lambda plane: imagecodecs.jpeg2k_encode(plane, codecformat="j2k"),
}


@pytest.mark.parametrize(
    "syntax",
    [*ENCODERS, uid.RLELossless, uid.ImplicitVRLittleEndian, uid.DeflatedExplicitVRLittleEndian],
    ids=lambda u: u.keyword,
)
@pytest.mark.parametrize("signed", [False, True])
def test_transfer_syntaxes_are_read_and_written_back_plain(tmp_path, syntax, signed):
    stored = pixels(2) - 1100 if signed else pixels(2).view(np.uint16)

    def encode(dataset, index):
        if syntax in ENCODERS:
            plane = stored[index] if syntax == uid.JPEG2000Lossless else stored[index].view(np.uint16)
            dataset.PixelData = encapsulate([bytes(ENCODERS[syntax](plane))])
        elif syntax == uid.RLELossless:
            dataset.compress(syntax)
        dataset.file_meta.TransferSyntaxUID = syntax

    save_series(tmp_path / "in", stored, encode)
    gw.io.write(tmp_path / "out", gw.io.read(tmp_path / "in"))
    written = read_all(tmp_path / "out")
    assert written[0].file_meta.TransferSyntaxUID == uid.ExplicitVRLittleEndian
    np.testing.assert_array_equal([dataset.pixel_array for dataset in written], stored)


@pytest.mark.parametrize("orientation", [AXIAL, OBLIQUE, (0, 1, 0, 0, 0, -1)], ids=str)
@pytest.mark.parametrize("name", ["out.nii.gz", "out"])
def test_simpleitk_finds_the_same_geometry_in_what_is_written(tmp_path, sitk, orientation, name):
    save_series(tmp_path / "in", pixels(), orientation=orientation)
    gw.io.write(tmp_path / name, gw.io.read(tmp_path / "in"))
    (ours, our_geometry), (theirs, geometry) = by_sitk(sitk, tmp_path / name), by_sitk(sitk, tmp_path / "in")
    np.testing.assert_array_equal(ours, theirs)
    assert our_geometry == pytest.approx(geometry, abs=1e-4)


def test_the_written_series_is_properly_derived(tmp_path):
    stored = pixels()
    stored[:, :8, :8] = -2000
    paths = save_series(
        tmp_path / "in", stored, lambda d, _: d.add_new("LargestImagePixelValue", "SS", 1300), RescaleSlope=2
    )
    volume = gw.io.read(tmp_path / "in")
    volume.data = gw.denoise(volume.data, **volume.options)
    gw.io.write(tmp_path / "out", volume)
    written, sources = read_all(tmp_path / "out"), list(map(pydicom.dcmread, paths))
    assert (
        len({d.SeriesInstanceUID for d in written + sources}) == 2
        and len({d.SOPInstanceUID for d in written + sources}) == 10
    )
    for ours, source, plane in zip(written, sources, volume.data, strict=True):
        assert ours.ImageType == ["DERIVED", "SECONDARY", "AXIAL"] and gw.__version__ in ours.DerivationDescription
        assert ours.SourceImageSequence[0].ReferencedSOPInstanceUID == source.SOPInstanceUID
        assert ours.file_meta.MediaStorageSOPInstanceUID == ours.SOPInstanceUID and "LargestImagePixelValue" not in ours
        assert all(ours[key] == source[key] for key in ("PatientName", "StudyInstanceUID", "ImagePositionPatient"))
        assert np.abs(ours.pixel_array * 2.0 - 1024 - plane).max() <= 1 and (ours.pixel_array[:8, :8] == -2000).all()


def test_values_saturate_with_a_warning(tmp_path):
    save_series(tmp_path / "in", pixels(2).view(np.uint16), BitsStored=12, HighBit=11)
    volume = gw.io.read(tmp_path / "in")
    volume.data[0, 0, :2] = -5000, 5000
    with pytest.warns(UserWarning, match="2 samples.*saturated"):
        gw.io.write(tmp_path / "out", volume)
    assert read_all(tmp_path / "out")[0].pixel_array[0, :2].tolist() == [0, 4095]


@pytest.mark.parametrize(("name", "padding"), [("chest_1.25mm", -3024), ("chest_2.5mm", -2048)])
def test_real_series(tmp_path, sitk, name, padding):
    volume = gw.io.read(folder := data_path(f"ct/{name}"))
    np.testing.assert_array_equal(volume.data, by_sitk(sitk, folder)[0])
    np.testing.assert_array_equal(volume.mask, volume.data != padding)
    gw.io.write(tmp_path / "out", volume)
    assert errors(tmp_path / "out" / "0001.dcm") <= errors(volume.metadata["dicom_frames"][0].path)


def sample_files():
    folders = (
        Path(pydicom.__file__).parent / "data",
        Path(nibabel.__file__).parent / "tests/data",
        Path(nibabel.__file__).parent / "nicom/tests/data",
    )
    return [
        path for folder in folders for path in sorted(folder.rglob("*")) if path.is_file() and ".py" not in path.suffix
    ]


def reference_values(path, sitk):
    """By an independent decoder where there is one; None if there is none."""
    if ".nii" in path.suffixes:
        return nibabel.load(path).get_fdata().T
    if path.suffix in (".gz", ".npy", ".png", ".jpg", ".hdr", ".img", ".mgz", ".mnc") or "MOSAIC" in str(
        pydicom.dcmread(path, force=True).get("ImageType")
    ):
        return None
    dataset = pydicom.dcmread(path, force=True)
    if "JPEG" in dataset.file_meta.TransferSyntaxUID.name and dataset.SamplesPerPixel == 1 and "lossy" not in path.name:
        return sitk.GetArrayFromImage(sitk.ReadImage(str(path)))[0]
    if dataset.PhotometricInterpretation == "PALETTE COLOR":
        return pydicom.pixels.apply_color_lut(dataset.pixel_array, dataset)
    return pydicom.pixels.apply_modality_lut(dataset.pixel_array, dataset) * float(dataset.get("DoseGridScaling", 1))


def test_every_installed_sample_is_read_correctly_or_refused_in_one_line(sitk):
    compared = 0
    for path in sample_files():
        try:
            volume = gw.io.read(path)
        except ValueError as refusal:
            assert path.name in str(refusal) and "\n" not in str(refusal)
            continue
        with warnings.catch_warnings(action="ignore"):
            expected = reference_values(path, sitk)
        if expected is not None:
            np.testing.assert_allclose(
                volume.data,
                expected,
                rtol=1e-5,
                atol=1 if "JPGExtended" in path.name else 0,
                err_msg=path.name,
            )
            compared += 1
    assert compared > 80
