"""The header of a derived image: its source's, as a whole or for one frame."""

from copy import copy, deepcopy
from datetime import datetime
from typing import Any

import numpy as np
from pydicom import Dataset, uid
from pydicom.datadict import dictionary_VR, keyword_for_tag
from pydicom.dataset import FileMetaDataset
from pydicom.valuerep import DSfloat

from gpuwave._files.dicom.frames import Frame
from gpuwave._files.ownership import IMPLEMENTATION, stack_mark
from gpuwave._version import __version__

_OUR_UID = uid.UID("2.25.46263249112991077478139681731827512264")  # from a UUID, as PS3.5 B.2 has it
_SERIES_OFFSET = 1000  # added to the source's series number, so that the result sorts after the scanner's own
# Attributes that would be wrong for new pixels.
_STALE = """SmallestImagePixelValue LargestImagePixelValue SmallestPixelValueInSeries LargestPixelValueInSeries
SmallestImagePixelValueInPlane LargestImagePixelValueInPlane SmallestValidPixelValue LargestValidPixelValue
IconImageSequence HistogramSequence ExtendedOffsetTable ExtendedOffsetTableLengths EncapsulatedPixelDataValueTotalLength
DigitalSignaturesSequence MACParametersSequence DataSetTrailingPadding DerivationCodeSequence ModalityLUTSequence
InstanceCreatorUID PlanarConfiguration PaletteColorLookupTableUID""".split()  # noqa: SIM905
# Attributes that a classic image must have, though they may be empty.
_EVEN_IF_EMPTY = """PatientName PatientID PatientBirthDate PatientSex StudyDate StudyTime StudyID AccessionNumber
ReferringPhysicianName Manufacturer PositionReferenceIndicator PatientPosition SliceThickness""".split()  # noqa: SIM905
# Attributes of a multi-frame file that mean nothing in a single frame's.
_OF_ALL_FRAMES = """NumberOfFrames SharedFunctionalGroupsSequence PerFrameFunctionalGroupsSequence FrameIncrementPointer
DimensionOrganizationSequence DimensionIndexSequence DimensionOrganizationType DimensionIndexValues ConcatenationUID
InConcatenationNumber InConcatenationTotalNumber ConcatenationFrameOffsetNumber SOPInstanceUIDOfConcatenationSource
RepresentativeFrameNumber SliceLocationVector GridFrameOffsetVector DerivationImageSequence FrameType
UnassignedSharedConvertedAttributesSequence SourceImageEvidenceSequence""".split()  # noqa: SIM905
# The classic names of what an enhanced image says.
_RENAMED = {
    "EffectiveEchoTime": "EchoTime",
    "InversionTimes": "InversionTime",
    "TransmitterFrequency": "ImagingFrequency",
    "XRayTubeCurrentInmA": "XRayTubeCurrent",
    "ExposureTimeInms": "ExposureTime",
    "ExposureInmAs": "Exposure",
    "TemporalPositionIndex": "TemporalPositionIdentifier",
    "FrameAcquisitionNumber": "AcquisitionNumber",
    "FrameAcquisitionDateTime": "AcquisitionDateTime",
    "FrameLaterality": "ImageLaterality",
}
_CT: dict[str, str | None] = {"KVP": None, "AcquisitionNumber": None}
_MR = {"ScanningSequence": "RM", "SequenceVariant": "NONE"} | dict.fromkeys(
    ("ScanOptions", "MRAcquisitionType", "RepetitionTime", "EchoTime", "EchoTrainLength")
)
# The classes whose frames have a single-frame form that loses nothing, with what that form requires.
_CLASSIC = {
    **dict.fromkeys(
        (uid.CTImageStorage, uid.EnhancedCTImageStorage, uid.LegacyConvertedEnhancedCTImageStorage),
        (uid.CTImageStorage, _CT),
    ),
    **dict.fromkeys(
        (uid.MRImageStorage, uid.EnhancedMRImageStorage, uid.LegacyConvertedEnhancedMRImageStorage),
        (uid.MRImageStorage, _MR),
    ),
}
_ALWAYS_PRIMARY = uid.PositronEmissionTomographyImageStorage, uid.NuclearMedicineImageStorage
_PALETTE_TAGS = range(0x00281100, 0x00281224)  # the palette's descriptors and tables
# The most characters in the value representations of DerivationDescription (ST) and SeriesDescription (LO).
_LONGEST_TEXT = 1024
_LONGEST_DESCRIPTION = 64
_OUR_SUFFIX = " (gpuwave)"
_LOSSY = (uid.JPEGBaseline8Bit, uid.JPEGExtended12Bit, uid.JPEGLSNearLossless)


def has_classic_form(frame: Frame) -> bool:
    """Whether this frame of a multi-frame file can stand alone as a CT or MR image, which every viewer opens."""
    is_multi_frame = frame.count > 1 or "PerFrameFunctionalGroupsSequence" in frame.dataset
    is_placed = frame.position is not None and frame.orientation is not None and frame.dataset.BitsAllocated == 16
    return is_multi_frame and is_placed and frame.dataset.get("SOPClassUID") in _CLASSIC


def copied(source: Dataset, left_out: list[str] | None = None) -> Dataset:
    """A copy of a header, without what new pixels make stale and the keywords `left_out`.

    It is made element by element, which frees them from the source's byte order.
    """
    dataset = Dataset()
    little = source.original_encoding[1] is not False
    for tag in list(source.keys()):
        if left_out and keyword_for_tag(tag) in left_out:
            continue
        try:
            element = (deepcopy if source[tag].VR == "SQ" else copy)(source[tag])
        except Exception:  # An element that cannot be parsed cannot be written either.
            continue
        is_palette = int(tag) in _PALETTE_TAGS
        if tag.element and element.keyword not in _STALE and not is_palette:
            if element.VR == "OW" and not little and element.value:
                element.value = np.frombuffer(element.value, ">u2").astype("<u2").tobytes()
            dataset.add(element)
    return dataset


def _for_tag(keyword: str, value: Any) -> Any:
    """`value` in the value representation of a tag: a decimal string, an integer string, or text."""
    representation = dictionary_VR(keyword)
    if representation == "DS":
        return _decimal(value)
    return round(value) if representation == "IS" else str(value)


def classic(frame: Frame, number: int) -> Dataset:
    """The header of one frame as a single-frame CT or MR image with that instance `number`.

    It has the tags of the file, and over them those of the frame's functional groups.
    """
    dataset = copied(frame.dataset, _OF_ALL_FRAMES)
    for element in frame.grouped.values():
        if element.keyword not in _OF_ALL_FRAMES and not element.is_private:
            dataset.add(deepcopy(element))
    for enhanced, keyword in _RENAMED.items():
        if (value := frame.get(enhanced)) is not None and frame.get(keyword) is None:
            setattr(dataset, keyword, _for_tag(keyword, np.ravel(value)[0].item()))
    dataset.SOPClassUID, required = _CLASSIC[frame.dataset.SOPClassUID]
    for keyword, value in (dict.fromkeys(_EVEN_IF_EMPTY) | required).items():
        dataset.setdefault(keyword, value)
    assert frame.position is not None
    dataset.ImagePositionPatient = list(map(_decimal, frame.position))
    dataset.InstanceNumber = number
    if dataset.SOPClassUID == uid.CTImageStorage:
        dataset.setdefault("RescaleSlope", 1)
        dataset.setdefault("RescaleIntercept", 0)
    if not {"BodyPartExamined", "ImageLaterality"} & set(dataset.dir()):
        dataset.setdefault("Laterality", None)
    dataset.ImageType = ["DERIVED", "SECONDARY", "AXIAL" if dataset.SOPClassUID == uid.CTImageStorage else "OTHER"]
    return dataset


def _decimal(value: float) -> DSfloat:
    """A number as DICOM's decimal string, which has at most 16 characters."""
    return DSfloat(float(value), auto_format=True)


def mark_derived(dataset: Dataset, frame: Frame, series: str, now: datetime, derivation: str) -> None:
    """Make `dataset` a new image of the series with the UID `series`, derived from `frame`, and uncompressed."""
    source = frame.dataset
    reference = Dataset()
    dataset.SeriesInstanceUID = series
    dataset.SOPInstanceUID = uid.generate_uid()
    dataset.SOPClassUID = dataset.get("SOPClassUID") or uid.SecondaryCaptureImageStorage
    groups = [*dataset.get("SharedFunctionalGroupsSequence", ()), *dataset.get("PerFrameFunctionalGroupsSequence", ())]
    kinds = dataset.get("ImageType") or []
    is_primary = bool(groups) or dataset.SOPClassUID in _ALWAYS_PRIMARY
    dataset.ImageType = [
        "DERIVED",
        "PRIMARY" if is_primary else "SECONDARY",
        *([] if isinstance(kinds, str) else kinds)[2:],
    ]
    for item in (item for frame_groups in groups for group in frame_groups if group.VR == "SQ" for item in group.value):
        if not isinstance(item.get("FrameType", ""), str):
            item.FrameType = ["DERIVED", *item.FrameType[1:]]
    dataset.DerivationDescription = f"{derivation} by gpuwave {__version__}"[:_LONGEST_TEXT]
    description = str(source.get("SeriesDescription") or "")[: _LONGEST_DESCRIPTION - len(_OUR_SUFFIX)]
    dataset.SeriesDescription = (description + _OUR_SUFFIX).strip()
    dataset.SeriesNumber = (_SERIES_OFFSET + int(frame.number("SeriesNumber") or 0)) % 2**31
    dataset.InstanceCreationDate = now.strftime("%Y%m%d")
    dataset.InstanceCreationTime = now.strftime("%H%M%S")
    reference.ReferencedSOPClassUID = source.get("SOPClassUID")
    reference.ReferencedSOPInstanceUID = source.get("SOPInstanceUID")
    if frame.count > 1 and "NumberOfFrames" not in dataset:
        reference.ReferencedFrameNumber = frame.index + 1
    dataset.SourceImageSequence = [reference]
    if source.file_meta.TransferSyntaxUID in _LOSSY:
        dataset.LossyImageCompression = "01"
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    dataset.file_meta.ImplementationVersionName = IMPLEMENTATION
    dataset.file_meta.PrivateInformationCreatorUID = _OUR_UID
    dataset.file_meta.PrivateInformation = series_mark(frame).encode()


def series_mark(frame: Frame) -> str:
    """The text by which files that are derived from a frame's series are known again."""
    return stack_mark(str(frame.dataset.get("SeriesInstanceUID")))
