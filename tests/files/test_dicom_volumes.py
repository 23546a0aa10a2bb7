"""How frames at one position go into volumes, and the time between those."""

import numpy as np
import pydicom
import pytest
from pydicom import uid

import gpuwave as gw
from tests.files.dicom_files import ct_slice, item, pixels, save_series
from tests.files.test_dicom_series import MR, PLACING, rewritten, save

# Each position has its frames numbered in another order.
SHUFFLED = [(0, 1, 2, 3), (2, 0, 3, 1), (3, 2, 1, 0)]
WEIGHTINGS = [(1000, [0.0, 1.0, 0.0]), (0, [0.0, 0.0, 0.0]), (1000, [1.0, 0.0, 0.0]), (2000, [1.0, 0.0, 0.0])]


def save_volumes(folder, describe, orders=SHUFFLED, syntax=uid.ExplicitVRLittleEndian):
    """Each frame's pixels are the number of its volume. ``describe(dataset, volume, slice)`` gives it its tags."""
    folder.mkdir(exist_ok=True)
    for z, order in enumerate(orders):
        for number, volume in enumerate(order):
            dataset = ct_slice(np.full((4, 4), volume, "i2"), z, InstanceNumber=4 * z + number, **MR)
            describe(dataset, volume, z)
            dataset.file_meta.TransferSyntaxUID = syntax
            dataset.save_as(folder / f"{z}_{number}.dcm", enforce_file_format=True)
    return folder


def assert_sorted(path):
    volume = gw.io.read(path)
    assert volume.data[..., 0, 0].tolist() == [[number] * 3 for number in range(4)]
    return volume.metadata["interval"]


def add_weighting(maker, dataset, b_value, direction):
    def block(group, creator):
        return dataset.private_block(group, creator, create=True)

    if maker == "standard":
        dataset.update({"DiffusionBValue": b_value, "DiffusionGradientOrientation": direction})
    elif maker == "Siemens":
        block(0x19, "SIEMENS MR HEADER").add_new(0x0C, "IS", b_value)
        block(0x19, "SIEMENS MR HEADER").add_new(0x0E, "FD", direction)
    elif maker == "GE":
        block(0x43, "GEMS_PARM_01").add_new(0x39, "IS", [10**9 + b_value, 8, 0, 0])
        for element, part in enumerate(direction, 0xBB):
            block(0x19, "GEMS_ACQU_01").add_new(element, "DS", part)
    else:
        block(0x2001, "Philips Imaging DD 001").add_new(0x03, "FL", b_value)
        for element, part in enumerate(direction, 0xB0):
            block(0x2005, "Philips MR Imaging DD 001").add_new(element, "FL", part)


@pytest.mark.parametrize("maker", ["standard", "Siemens", "GE", "Philips"])
@pytest.mark.parametrize("syntax", [uid.ExplicitVRLittleEndian, uid.ImplicitVRLittleEndian], ids=lambda u: u.keyword)
def test_each_volume_has_one_weighting_and_they_stay_in_the_scanners_order(tmp_path, maker, syntax):
    def describe(dataset, volume, z):
        b_value, direction = WEIGHTINGS[volume]
        add_weighting(maker, dataset, b_value + 2 * z, direction)

    assert_sorted(save_volumes(tmp_path, describe, syntax=syntax))


def test_low_b_values_are_told_apart_and_repeats_keep_their_order(tmp_path):
    orders = [(0, 1, 2, 3), (2, 1, 0, 3), (0, 3, 2, 1)]
    assert_sorted(
        save_volumes(tmp_path, lambda d, volume, _: d.update({"DiffusionBValue": [0, 2, 10, 0][volume]}), orders)
    )


def test_positions_with_different_weightings_make_no_volumes(tmp_path):
    save_volumes(tmp_path, lambda dataset, volume, z: dataset.update({"DiffusionBValue": 1000 * (volume > z)}))
    with pytest.warns(UserWarning, match="differ in their echoes or b-values"):
        assert gw.io.read(tmp_path).data.shape == (12, 4, 4)


@pytest.mark.parametrize(
    ("tags", "seconds"),
    [
        (lambda t, z: {"AcquisitionTime": f"10{15 + t}0{z}", "RepetitionTime": 4.5}, 60),
        (lambda t, z: {"AcquisitionTime": ["235958", "235959", "000000", "000001"][t]}, 1),
        (lambda t, z: {"AcquisitionDateTime": f"2020010{t + 1}120000+0100"}, 86400),
        (lambda t, z: {"AcquisitionTime": f"10150{t}", "TriggerTime": 300 + (7 * t + 3 * z) % 5}, 1),
        (lambda t, z: {"TriggerTime": 35 * t, "AcquisitionTime": f"1015{z}0", "RepetitionTime": 2.9}, 0.035),
        (lambda t, z: {"TriggerTime": 35 * t, "AcquisitionTime": f"10150{9 - t}", "CardiacNumberOfImages": 4}, 0.035),
        (
            lambda t, z: {
                "AcquisitionNumber": t,
                "TriggerTime": 9 - t,
                "ScanningSequence": "EP",
                "RepetitionTime": 800,
            },
            0.8,
        ),
        (lambda t, z: {"AcquisitionTime": f"1015{2.0025 * t:07.4f}", "RepetitionTime": 2000}, 2),
        (lambda t, z: {"TemporalPositionIdentifier": t, "TemporalResolution": 9000, "RepetitionTime": 5}, 9),
        (lambda t, z: {"TemporalPositionIdentifier": t, "ScanningSequence": "SE", "RepetitionTime": 500}, None),
        (lambda t, z: {"FrameReferenceTime": 30000 * t}, 30),
        (lambda t, z: {"EchoTime": 10 * t + 10, "RepetitionTime": 2000}, None),
    ],
    ids="dynamic midnight days gated cine retrospective echo-planar ticks stated spin-echo PET echoes".split(),  # noqa: SIM905
)
def test_volumes_follow_in_time_and_the_step_is_that_between_them(tmp_path, tags, seconds):
    assert assert_sorted(save_volumes(tmp_path, lambda dataset, t, z: dataset.update(tags(t, z)))) == pytest.approx(
        seconds
    )


def test_uneven_times_have_no_step_and_their_loss_is_named(tmp_path):
    save_volumes(tmp_path / "in", lambda dataset, t, _: dataset.update({"FrameReferenceTime": 1000 * t**2}))
    assert assert_sorted(tmp_path / "in") is None
    with pytest.warns(UserWarning, match="uneven times"):
        rewritten(tmp_path / "in", "a.nii")


@pytest.mark.parametrize("told_by", ["DimensionIndexValues", "FrameAcquisitionDateTime"])
def test_enhanced_frames_are_sorted_and_their_classic_images_too(tmp_path, told_by):
    places = [(volume, z) for z, order in enumerate(SHUFFLED) for volume in order]
    groups = [
        item(
            PlanePositionSequence=item(ImagePositionPatient=[0, 0, z]),
            FrameContentSequence=item(**{told_by: [1, z + 1, t + 1] if "Index" in told_by else f"2020010110150{t}"}),
        )[0]
        for t, z in places
    ]
    stored = np.array([np.full((4, 4), volume, "i2") for volume, _ in places])
    tags = MR | {"SOPClassUID": uid.EnhancedMRImageStorage, "PerFrameFunctionalGroupsSequence": groups}
    path = save(tmp_path / "a.dcm", stored, **tags)
    assert assert_sorted(path) == assert_sorted(rewritten(path, "out")) == (None if "Index" in told_by else 1)


def test_a_cine_loop_is_no_stack_of_slices(tmp_path):
    tags = {"SOPClassUID": uid.UltrasoundMultiFrameImageStorage, "FrameIncrementPointer": 0x00181063, "FrameTime": 40}
    volume = gw.io.read(save(tmp_path / "a.dcm", pixels(), PLACING[:2], **tags))
    assert (volume.axes, volume.spacing, volume.metadata["interval"]) == ((1, 2), (0.5, 0.75), 0.04)


def test_slices_that_give_no_distance_say_so(tmp_path):
    path = save(tmp_path / "a.dcm", pixels(), ("ImagePositionPatient", "SliceThickness"))
    with pytest.warns(UserWarning, match="distance between slices is unknown, and is written as 1 mm"):
        assert gw.io.read(rewritten(path, "a.nii")).spacing == (1, 0.5, 0.75)


@pytest.mark.parametrize("syntax", [uid.ExplicitVRLittleEndian, uid.ImplicitVRLittleEndian], ids=lambda u: u.keyword)
def test_a_series_that_was_exported_twice_is_read_once(tmp_path, syntax):
    for path in save_series(tmp_path, pixels()):
        dataset = pydicom.dcmread(path)
        dataset.file_meta.update({"SourceApplicationEntityTitle": "ARCHIVE", "TransferSyntaxUID": syntax})
        dataset.save_as(path.with_suffix(".again"), enforce_file_format=True)
    with pytest.warns(UserWarning, match="is a copy of"):
        volume = gw.io.read(tmp_path)
    np.testing.assert_array_equal(volume.data, pixels() - 1024)
    gw.io.write(tmp_path / "out", volume)


def test_frames_that_share_only_their_uid_are_no_copies(tmp_path):
    save_volumes(tmp_path, lambda dataset, *_: dataset.update({"SOPInstanceUID": "1.2.3", "InstanceNumber": 1}))
    assert gw.io.read(tmp_path).data.shape == (4, 3, 4, 4)


@pytest.mark.parametrize("syntax", [uid.ExplicitVRLittleEndian, uid.ImplicitVRLittleEndian], ids=lambda u: u.keyword)
def test_a_decimal_comma_is_understood_and_a_slope_that_is_no_number_is_refused(tmp_path, syntax):
    dataset = ct_slice(stored := pixels(1)[0], RescaleSlope="1.25", RescaleIntercept="-10.5")
    dataset.file_meta.TransferSyntaxUID = syntax
    dataset.save_as(path := tmp_path / "a.dcm", enforce_file_format=True)
    content = path.read_bytes()
    path.write_bytes(content.replace(b"1.25", b"1,25").replace(b"-10.5", b"-10,5").replace(b"0.5\\0.75", b"0,5\\0,75"))
    for source in (path, rewritten(path, "b.dcm")):
        volume = gw.io.read(source)
        np.testing.assert_array_equal(volume.data, 1.25 * stored - 10.5)
        assert volume.spacing == (0.5, 0.75)
    assert pydicom.dcmread(tmp_path / "b.dcm").RescaleSlope == 1.25
    path.write_bytes(content.replace(b"1.25", b"high"))
    with pytest.raises(ValueError, match=r"RescaleSlope of a\.dcm is 'high'"):
        gw.io.read(path)
