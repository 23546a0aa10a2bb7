"""What a derived series keeps of its source's header, and that it gains no error."""

import gzip
import io
import struct
import warnings
from pathlib import Path

import nibabel
import numpy as np
import pydicom
import pytest
from pydicom import DataElement, uid

import gpuwave as gw
from tests.files.dicom_files import ct_slice, errors, item, pixels, read_all, save_enhanced
from tests.files.test_dicom_series import rewritten

SYNTAXES = [uid.ExplicitVRLittleEndian, uid.ImplicitVRLittleEndian]


def enhanced_mr(path, shared=(), **tags):
    save_enhanced(path, pixels(3), [1, 1, 1])
    source = pydicom.dcmread(path)
    source.update({"SOPClassUID": uid.EnhancedMRImageStorage, "Modality": "MR", **tags})
    source.SharedFunctionalGroupsSequence[0].update(dict(shared))
    return source


@pytest.mark.parametrize("syntax", SYNTAXES, ids=lambda u: u.keyword)
@pytest.mark.parametrize(
    ("character_set", "text"),
    [
        (None, "Müller 頭部".encode()),
        ("ISO_IR 100", "Größe".encode("cp1252") + b"\x81"),
        ("ISO_IR 192", "Größe".encode("latin-1")),
        ("GB18030", "王癨明".encode("gb18030")),
        (["", "ISO 2022 IR 87"], b"\x1b(B" + "山".encode("iso2022_jp") + b"\x1b(B"),
        (["", "ISO 2022 IR 149"], b"a\x1b$)C" + "홍".encode("euc_kr") + b" \x1b$)C" + "길".encode("euc_kr")),
        ("ISO_IR 999", b"\xff\xfe"),
    ],
    ids=["unstated", "Latin-1", "wrong", "Chinese", "Japanese", "Korean", "unknown"],
)
@pytest.mark.parametrize("name", ["out", "out.dcm"])
def test_text_is_kept_byte_for_byte(tmp_path, character_set, text, syntax, name):
    source = enhanced_mr(path := tmp_path / "a.dcm", {"MRReceiveCoilSequence": item(ReceiveCoilName="3" * len(text))})
    source.update({"PatientName": "1" * len(text) + "^A", "SeriesDescription": "2" * len(text) + "B"})
    source.ProcedureCodeSequence = item(CodeMeaning="4" * len(text) + "C")
    source.SharedFunctionalGroupsSequence[0].MRReceiveCoilSequence[0].ReceiveCoilName += "D"
    source.update({"SpecificCharacterSet": character_set} if character_set else {})
    source.file_meta.TransferSyntaxUID = syntax
    with warnings.catch_warnings(action="ignore"):
        source.save_as(path, enforce_file_format=True)
    content, endings = path.read_bytes(), [b"^A", b"B", b"D", b"C"]
    for digit, ending in zip(b"1234", endings, strict=True):
        content = content.replace(bytes([digit]) * len(text) + ending, text + ending)
    path.write_bytes(content)
    result = rewritten(path, name)
    written = (min(result.iterdir()) if result.is_dir() else result).read_bytes()
    assert all(text + ending in written for ending in (*endings, b"B (gpuwave)"))


def test_a_description_with_no_room_stays_whole(tmp_path):
    ct_slice(pixels(1)[0], SeriesDescription="x" * 60).save_as(tmp_path / "a.dcm", enforce_file_format=True)
    assert pydicom.dcmread(rewritten(tmp_path / "a.dcm", "b.dcm")).SeriesDescription == "x" * 60


def test_private_functional_groups_stay_with_their_frames_and_their_creators(tmp_path):
    source = enhanced_mr(path := tmp_path / "a.dcm")
    holders = {"FILE": source, "SHARED": source.SharedFunctionalGroupsSequence[0]}
    for creator, holder in holders.items():  # All take the first block of the group.
        holder.private_block(0x21, creator, create=True).add_new(1, "LO", creator.lower())
    for time, groups in enumerate(source.PerFrameFunctionalGroupsSequence[::-1]):
        groups.private_block(0x21, "FRAME", create=True).add_new(0xFE, "SQ", item(FrameTime=time))
        groups.PlanePositionSequence[0].private_block(0x29, "NESTED", create=True).add_new(2, "US", time)
    source.save_as(path, enforce_file_format=True)
    for time, result in enumerate(read_all(rewritten(path, "out"))):
        assert [result.private_block(0x21, creator)[1].value for creator in holders] == ["file", "shared"]
        assert result.private_block(0x21, "FRAME")[0xFE][0].FrameTime == result[0x00291002].value == time


@pytest.mark.parametrize("echo", ["SPIN", "GRADIENT", "BOTH"])
@pytest.mark.parametrize("direction", ["COLUMN", "OTHER"])
def test_classic_mr_speaks_of_its_sequence_in_classic_terms(tmp_path, echo, direction):
    shared = {
        "MRFOVGeometrySequence": item(InPlanePhaseEncodingDirection=direction),
        "MRModifierSequence": item(InversionRecovery="YES", InversionTimes=[900.0]),
        "MRTimingAndRelatedParametersSequence": item(RepetitionTime=2000),
    }
    tags = {"EchoPulseSequence": echo, "EchoPlanarPulseSequence": "YES", "PulseSequenceName": "epi"}
    enhanced_mr(path := tmp_path / "a.dcm", shared, **tags).save_as(path, enforce_file_format=True)
    first = read_all(rewritten(path, "out"))[0]
    assert first.ScanningSequence == ["GR" if echo == "GRADIENT" else "SE", "IR", "EP"] and first.SequenceName == "epi"
    assert (first.InversionTime, first.InPlanePhaseEncodingDirection) == (900, "COL" if direction == "COLUMN" else "")
    assert errors(first.filename) == set()


def test_a_map_in_colour_keeps_its_palette(tmp_path):
    source = enhanced_mr(path := tmp_path / "a.dcm", PixelPresentation="COLOR")
    for offset in range(3):
        source.add_new(0x00281101 + offset, "SS", [4, 200, 16])
        source.add_new(0x00281201 + offset, "OW", bytes(range(8)))
    source.save_as(path, enforce_file_format=True)
    (result,) = read_all(rewritten(path, "out"))
    assert result.BluePaletteColorLookupTableData == bytes(range(8)) and errors(result.filename) <= errors(path)


def test_a_scanners_enhanced_mr_gains_no_error_and_loses_no_attribute(tmp_path):
    packed = Path(nibabel.__file__).parent / "nicom/tests/data/philips_mprage.dcm.gz"
    source = pydicom.dcmread(io.BytesIO(gzip.decompress(packed.read_bytes())))
    source.update({"NumberOfFrames": 3, "PixelData": bytes(3 * 2 * source.Rows * source.Columns)})
    del source.PerFrameFunctionalGroupsSequence[3:]
    source.save_as(path := tmp_path / "a.dcm")
    whole, first = pydicom.dcmread(rewritten(path, "b.dcm")), read_all(rewritten(path, "out"))[0]
    assert errors(whole.filename) | errors(first.filename) <= errors(path)
    assert (
        whole.OriginalAttributesSequence[0].ModifiedAttributesSequence[0].PulseSequenceName == source.PulseSequenceName
    )
    assert (
        first[0x2005140F][0][0x2005100E].value
        == source.PerFrameFunctionalGroupsSequence[0][0x2005140F][0][0x2005100E].value
    )


def test_command_elements_and_curves_do_not_stop_the_writing(tmp_path):
    dataset = ct_slice(stored := pixels(1)[0])
    dataset.add(DataElement(0x50003000, "OW", curve := bytes(range(8))))
    dataset.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian
    dataset.save_as(path := tmp_path / "a.dcm", enforce_file_format=True)
    content, image_type = path.read_bytes(), struct.pack("<HH", 8, 8)
    path.write_bytes(content.replace(image_type, struct.pack("<HHIH", 0, 0x100, 2, 1) + image_type, 1))
    gw.io.write(tmp_path / "b.dcm", gw.io.read(path))
    result = pydicom.dcmread(tmp_path / "b.dcm")
    assert result[0x50003000].value == curve and np.array_equal(result.pixel_array, stored)


@pytest.mark.parametrize("syntax", [*SYNTAXES, uid.ExplicitVRBigEndian], ids=lambda u: u.keyword)
def test_numbers_and_codes_keep_their_values_in_every_encoding(tmp_path, syntax):
    tags = {
        "KVP": "120.50",
        "StudyDate": "20240229",
        "PatientAge": "042Y",
        "ScanOptions": ["HELICAL", "AXIAL"],
        "AcquisitionMatrix": [0, 258, 3, 0],
        "RevolutionTime": 0.375,
        "TagAngleSecondAxis": -45,
    }
    source = ct_slice(pixels()[0], **tags)
    source.file_meta.TransferSyntaxUID = syntax
    pydicom.dcmwrite(tmp_path / "in.dcm", source, enforce_file_format=True)
    gw.io.write(tmp_path / "out.dcm", gw.io.read(tmp_path / "in.dcm"))
    written = pydicom.dcmread(tmp_path / "out.dcm")
    assert {name: written[name].value for name in tags} == {name: source[name].value for name in tags}
    assert all(written[name].VR == source[name].VR for name in tags)


@pytest.mark.parametrize("intercept", [-1024, -1023, 0.5])
def test_values_are_rounded_as_in_double_precision_with_ties_to_even(tmp_path, intercept):
    ct_slice(pixels()[0], RescaleIntercept=intercept).save_as(tmp_path / "in.dcm", enforce_file_format=True)
    volume = gw.io.read(tmp_path / "in.dcm")
    halves = np.arange(256, dtype=np.float32) / 2 - 64
    volume.data = np.stack([halves, np.nextafter(halves, 99), np.nextafter(halves, -99)]).reshape(volume.data.shape)
    gw.io.write(tmp_path / "out.dcm", volume)
    expected = np.rint(volume.data.astype(float) - intercept)
    assert np.array_equal(pydicom.dcmread(tmp_path / "out.dcm").pixel_array, expected.squeeze())
