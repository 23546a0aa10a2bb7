"""Geometry, values and headers of the DICOM that scanners really write."""

import gzip
import subprocess

import nibabel
import numpy as np
import pydicom
import pytest
import tifffile
from pydicom import uid

import gpuwave as gw
from tests.files.dicom_files import (
    AXIAL,
    OBLIQUE,
    by_sitk,
    ct_slice,
    errors,
    item,
    pixels,
    position,
    read_all,
    save_enhanced,
    save_series,
)
from tests.support import need_program

CLASSES = {
    "CT": uid.CTImageStorage,
    "MR": uid.MRImageStorage,
    "PT": uid.PositronEmissionTomographyImageStorage,
    "NM": uid.NuclearMedicineImageStorage,
    "CR": uid.ComputedRadiographyImageStorage,
    "DX": uid.DigitalXRayImageStorageForPresentation,
    "US": uid.UltrasoundImageStorage,
}
MR = {"SOPClassUID": uid.MRImageStorage, "Modality": "MR", "RescaleIntercept": 0}
PLACING = "ImagePositionPatient", "ImageOrientationPatient", "PixelSpacing", "SliceThickness"


def save(path, stored, without=(), **tags):
    dataset = ct_slice(stored, **({"NumberOfFrames": len(stored)} if stored.ndim == 3 else {}), **tags)
    for keyword in without:
        del dataset[keyword]
    path.parent.mkdir(exist_ok=True)
    dataset.save_as(path, enforce_file_format=True)
    return path


def rewritten(path, name):
    gw.io.write(path.parent / name, gw.io.read(path))
    return path.parent / name


def by_dcm2niix(folder):
    (out := folder.parent / "converted").mkdir()
    subprocess.run([need_program("dcm2niix"), "-f", "a", "-b", "n", "-o", out, folder], capture_output=True, check=True)
    return nibabel.as_closest_canonical(nibabel.load(out / "a.nii"))


def assert_same_in_space(ours, theirs):
    ours = nibabel.as_closest_canonical(nibabel.load(ours))
    np.testing.assert_array_equal(ours.get_fdata(), theirs.get_fdata())
    np.testing.assert_allclose(ours.affine, theirs.affine, atol=1e-3)


@pytest.mark.parametrize("modality", ["CT", "MR", "PT"])
@pytest.mark.parametrize("orientation", [AXIAL, OBLIQUE], ids=str)
def test_dcm2niix_places_a_series_alike(tmp_path, modality, orientation):
    tags = {"SOPClassUID": CLASSES[modality], "Modality": modality, "orientation": orientation}
    save_series(tmp_path / "in", pixels(), lambda dataset, i: dataset.update({"InstanceNumber": i + 1}), **tags)
    assert_same_in_space(rewritten(tmp_path / "in", "a.nii"), by_dcm2niix(tmp_path / "in"))


@pytest.mark.parametrize("step", [4, -4])
@pytest.mark.parametrize("place", ["detector", "top level"])
def test_a_multi_frame_file_is_placed_from_its_first_frame(tmp_path, sitk, place, step):
    stored, geometry = pixels(6), {"ImagePositionPatient": [-60, -70, 100], "ImageOrientationPatient": list(OBLIQUE)}
    tags = {
        "SOPClassUID": CLASSES["NM"],
        "Modality": "NM",
        "ImageType": ["ORIGINAL", "PRIMARY", "RECON TOMO", "EMISSION"],
    }
    tags |= {"DetectorInformationSequence": item(**geometry)} if place == "detector" else geometry
    path = save(tmp_path / "a.dcm", stored, PLACING[:2] * (place == "detector"), SpacingBetweenSlices=step, **tags)
    volume, normal = gw.io.read(path), np.cross(OBLIQUE[:3], OBLIQUE[3:])
    np.testing.assert_array_equal(volume.data, stored[:: np.sign(step)] - 1024)
    first = volume.affine @ [0, 0, 0 if step > 0 else 5, 1], volume.affine @ [0, 0, 5 if step > 0 else 0, 1]
    np.testing.assert_allclose(
        np.array(first)[:, :3] * [-1, -1, 1], np.add([-60, -70, 100], np.outer([0, 5 * step], normal))
    )
    if place == "detector" and step > 0:
        assert by_sitk(sitk, rewritten(path, "a.nii"))[1] == pytest.approx(by_sitk(sitk, path)[1], abs=1e-4)
    (written,) = read_all(rewritten(path, "out"))
    assert (written.SOPClassUID, list(written.ImageType[:3])) == (CLASSES["NM"], ["DERIVED", "PRIMARY", "RECON TOMO"])
    np.testing.assert_array_equal(written.pixel_array, stored)


def test_a_tilted_gantry_keeps_its_shear_and_opens_in_itk(tmp_path, sitk):
    def tilt(dataset, index):
        dataset.ImagePositionPatient, dataset.InstanceNumber = [0, 0, 2.5 * index], index + 1

    save_series(tmp_path / "in", pixels(), tilt, orientation=(1, 0, 0, 0, 0.96, -0.28))
    path = rewritten(tmp_path / "in", "a.nii")
    np.testing.assert_allclose(nibabel.load(path).affine @ [0, 2, 4, 1], [0, -0.96, 9.72, 1], atol=1e-5)
    assert by_sitk(sitk, path)[0].shape == (5, 24, 32)


def test_spacing_at_the_detector_and_in_ultrasound_regions(tmp_path, sitk):
    tags = {"SOPClassUID": CLASSES["DX"], "Modality": "DX", "ImagerPixelSpacing": [0.15, 0.2]}
    path = save(tmp_path / "dx.dcm", pixels(1)[0], PLACING, **tags)
    assert gw.io.read(path).spacing == (0.15, 0.2) == by_sitk(sitk, path)[1][3:5][::-1]
    region = item(PhysicalUnitsXDirection=3, PhysicalUnitsYDirection=3, PhysicalDeltaX=0.02, PhysicalDeltaY=0.03)
    path = save(
        tmp_path / "us.dcm", pixels(1)[0], PLACING, SOPClassUID=CLASSES["US"], SequenceOfUltrasoundRegions=region
    )
    assert gw.io.read(path).spacing == pytest.approx((0.3, 0.2))


def test_low_values_stay_white_or_the_loss_is_named(tmp_path):
    path = save(tmp_path / "a.dcm", pixels(1)[0], PhotometricInterpretation="MONOCHROME1", RescaleIntercept=0)
    assert read_all(rewritten(path, "out"))[0].PhotometricInterpretation == "MONOCHROME1"
    with tifffile.TiffFile(rewritten(path, "a.tif")) as file:
        assert file.pages[0].photometric == tifffile.PHOTOMETRIC.MINISWHITE
    with pytest.warns(UserWarning, match="PNG does not keep that low values are white"):
        rewritten(path, "a.png")


def test_a_real_world_value_map_is_applied_and_undone(tmp_path):
    stored, mapping = pixels(1)[0], item(RealWorldValueSlope=2.5, RealWorldValueIntercept=-100.0)
    path = save(tmp_path / "a.dcm", stored, RealWorldValueMappingSequence=mapping, **MR)
    np.testing.assert_array_equal(gw.io.read(path).data, stored * 2.5 - 100)
    np.testing.assert_array_equal(read_all(rewritten(path, "out"))[0].pixel_array, stored)


@pytest.mark.parametrize(
    "varying",
    [
        {"EchoTime": (90, 15)},
        {"TemporalPositionIdentifier": (2, 1)},
        {"TriggerTime": (300, 40)},
        {"InstanceNumber": (7, 1)},
    ],
    ids=str,
)
def test_frames_at_one_position_are_separate_items(tmp_path, varying):
    ((keyword, values),), stored = varying.items(), np.array([pixels(4), pixels(4) + 500])
    for i in (0, 1):
        save_series(tmp_path / "in", stored[i], prefix=str(i), **MR, **{keyword: values[i]}, RepetitionTime=2000)
    volume = gw.io.read(tmp_path / "in")
    np.testing.assert_array_equal(volume.data, stored[::-1])
    assert (volume.axes, volume.spacing) == ((1, 2, 3), (2.5, 0.5, 0.75))
    written = read_all(rewritten(tmp_path / "in", "out"))
    assert len(written) == 8 and all((d.pixel_array.mean() > 1400) == (d[keyword].value == values[1]) for d in written)
    seconds = {"EchoTime": 1, "TriggerTime": 0.26}.get(keyword, 2)
    assert nibabel.load(rewritten(tmp_path / "in", "a.nii")).header.get_zooms()[3] == np.float32(seconds)


@pytest.mark.parametrize("maker", ["Siemens", "UIH"])
def test_mosaics_are_cut_into_slices_and_put_back(tmp_path, maker):
    stored = np.array([pixels(7, 12, 12), pixels(7, 12, 12) + 300])
    for time, slices in enumerate(stored):
        picture = np.pad(slices, ((0, 2), (0, 0), (0, 0))).reshape(3, 3, 12, 12).swapaxes(1, 2).reshape(36, 36)
        kind = ["ORIGINAL", "PRIMARY", "M", "MOSAIC" if maker == "Siemens" else "VFRAME"]
        dataset = ct_slice(picture, ImageType=kind, InstanceNumber=time + 1, SpacingBetweenSlices=2.5, **MR)
        if maker == "Siemens":
            dataset.private_block(0x19, "SIEMENS MR HEADER", create=True).add_new(0x0A, "US", 7)
            dataset.ImagePositionPatient = [-20 - 12 * 0.75, 35 - 12 * 0.5, 100]
        else:
            block = dataset.private_block(0x65, "Image Private Header", create=True)
            block.add_new(0x50, "DS", 7)
            block.add_new(0x51, "SQ", [item(ImagePositionPatient=position(i, AXIAL))[0] for i in range(7)])
        (tmp_path / "in").mkdir(exist_ok=True)
        dataset.save_as(tmp_path / "in" / str(time), enforce_file_format=True)
    volume = gw.io.read(tmp_path / "in")
    np.testing.assert_array_equal(volume.data, stored)
    np.testing.assert_allclose(volume.affine @ [0, 0, 2, 1], [20, -35, 105, 1])
    np.testing.assert_array_equal(read_all(rewritten(tmp_path / "in", "out"))[1].pixel_array, picture)


def test_a_real_gzipped_mosaic_is_placed_as_dcm2niix_places_it(tmp_path):
    packed = next(path for path in map(type(tmp_path), nibabel.__path__) if path).joinpath(
        "nicom/tests/data/siemens_dwi_0.dcm.gz"
    )
    (tmp_path / "in").mkdir()
    (tmp_path / "in/a.dcm").write_bytes(gzip.decompress(packed.read_bytes()))
    gw.io.write(tmp_path / "a.nii", gw.io.read(packed))
    assert_same_in_space(tmp_path / "a.nii", by_dcm2niix(tmp_path / "in"))


@pytest.mark.parametrize("heights", [(0, 4, 8, 12, 19, 26), (0, 2, 4, 8, 10), (0, 5, 10, 15, 21, 27, 33)], ids=str)
def test_uneven_slices_keep_their_positions_in_dicom_and_warn_elsewhere(tmp_path, heights):
    paths = save_series(
        tmp_path / "in", pixels(len(heights)), lambda d, i: d.update({"ImagePositionPatient": [0, 0, heights[i]]})
    )
    with pytest.warns(UserWarning, match="uneven") as caught:
        volume = gw.io.read(tmp_path / "in")
    assert sum(path.name + " " in str(caught[0].message) for path in paths) == 2
    gw.io.write(tmp_path / "out", volume)
    assert tuple(dataset.ImagePositionPatient[2] for dataset in read_all(tmp_path / "out")) == heights
    with pytest.warns(UserWarning, match="out of place; only DICOM"):
        gw.io.write(tmp_path / "a.nii", volume)


@pytest.mark.parametrize("thickness", [5, 2.5])
def test_passes_that_overlap_are_not_interleaved(tmp_path, thickness):
    """Thin slices that fill each other's gaps, as in MR, are one stack."""
    save_series(tmp_path, pixels(8), lambda d, i: d.update({"AcquisitionNumber": 1 + i % 2}), SliceThickness=thickness)
    if thickness == 2.5:
        assert gw.io.read(tmp_path).data.shape == (8, 24, 32)
        return
    with pytest.warns(UserWarning, match="different passes, which lie 2.5 mm apart"):
        np.testing.assert_array_equal(gw.io.read(tmp_path).data, [pixels(8)[::2] - 1024, pixels(8)[1::2] - 1024])


def test_copies_gzip_and_missing_tags_are_taken(tmp_path):
    paths = save_series(tmp_path, stored := pixels(), lambda dataset, _: dataset.pop("PhotometricInterpretation"))
    paths[0].write_bytes(gzip.compress(paths[0].read_bytes()))
    (tmp_path / "zz").write_bytes(paths[2].read_bytes())
    with pytest.warns(UserWarning, match=f"zz is a copy of {paths[2].name}"):
        np.testing.assert_array_equal(gw.io.read(tmp_path).data, stored - 1024)


def test_a_series_keeps_its_number_when_others_share_theirs(tmp_path):
    save_series(tmp_path, pixels(4), SeriesNumber=201)
    save_series(
        tmp_path, pixels(3), prefix="other way", SeriesInstanceUID="1.2.3", SeriesNumber=401, orientation=OBLIQUE
    )
    save_series(tmp_path, pixels(2), prefix="summary", SeriesInstanceUID="1.2.3", SeriesNumber=401)
    assert [len(gw.io.read(tmp_path, series=number).data) for number in (201, 2, 3)] == [4, 3, 2]


def test_enhanced_mr_becomes_classic_with_its_tags_and_other_classes_stay_whole(tmp_path):
    save_enhanced(path := tmp_path / "a.dcm", stored := pixels(4), [1] * 4)
    source = pydicom.dcmread(path)
    source.update({"SOPClassUID": uid.EnhancedMRImageStorage, "Modality": "MR", "MagneticFieldStrength": 1.5})
    source.SharedFunctionalGroupsSequence[0].MRTimingAndRelatedParametersSequence = item(RepetitionTime=1000)
    for groups in source.PerFrameFunctionalGroupsSequence:
        groups.MREchoSequence = item(EffectiveEchoTime=20.0)
        groups.MRImageFrameTypeSequence = item(FrameType=["ORIGINAL", "PRIMARY", "T1", "NONE"])
    source.save_as(path, enforce_file_format=True)
    first = read_all(rewritten(path, "out"))[0]
    assert (first.SOPClassUID, first.EchoTime, first.RepetitionTime, first.MagneticFieldStrength) == (
        CLASSES["MR"],
        20,
        1000,
        1.5,
    )
    assert errors(first.filename) == set()
    whole = pydicom.dcmread(rewritten(path, "whole.dcm"))
    assert whole.PerFrameFunctionalGroupsSequence[0].MRImageFrameTypeSequence[0].FrameType[0] == "DERIVED"
    assert errors(whole.filename) <= errors(path)
    source.update({"SOPClassUID": uid.EnhancedPETImageStorage, "Modality": "PT"})
    source.save_as(path, enforce_file_format=True)
    (whole,) = read_all(rewritten(path, "pet"))
    np.testing.assert_array_equal(whole.pixel_array, stored[::-1])
    assert whole.SOPClassUID == uid.EnhancedPETImageStorage and errors(whole.filename) <= errors(path)


@pytest.mark.parametrize("modality", CLASSES)
def test_no_modality_gains_an_error(tmp_path, modality):
    tags = {"SOPClassUID": CLASSES[modality], "Modality": modality, "RescaleIntercept": 0}
    stored = pixels(1)[0].view(np.uint16)
    if modality == "US":
        stored, table = stored // 8, (np.arange(256) * 257).astype("<u2").tobytes()
        tags["PhotometricInterpretation"] = "PALETTE COLOR"
        for colour in ("Red", "Green", "Blue"):
            tags |= {
                f"{colour}PaletteColorLookupTableDescriptor": [256, 0, 16],
                f"{colour}PaletteColorLookupTableData": table,
            }
    path = save(tmp_path / "a.dcm", stored, **tags)
    written = pydicom.dcmread(rewritten(path, "b.dcm"))
    assert errors(written.filename) <= errors(path) and written.SOPClassUID == CLASSES[modality]
    np.testing.assert_array_equal(np.atleast_3d(written.pixel_array)[..., 0], stored)
