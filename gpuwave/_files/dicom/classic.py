"""One frame of Enhanced CT or MR as a classic single-frame image, which every viewer opens."""

from typing import Any

import numpy as np
from pydicom import Dataset, uid
from pydicom.datadict import dictionary_VR, keyword_for_tag
from pydicom.tag import Tag
from pydicom.valuerep import DSfloat

from gpuwave._files.dicom import elements, headers
from gpuwave._files.dicom.frames import Frame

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
# The attributes that a classic image must have, with the values that stand in for missing ones.
_CT_AND_MR = dict.fromkeys(("PositionReferenceIndicator", "PatientPosition", "SliceThickness"))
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
# The classic terms for an MR sequence, by what an enhanced image says of it.
_SCANNING_SEQUENCES = {
    "SE": ("EchoPulseSequence", ("SPIN", "BOTH")),
    "GR": ("EchoPulseSequence", ("GRADIENT",)),
    "IR": ("InversionRecovery", ("YES",)),
    "EP": ("EchoPlanarPulseSequence", ("YES",)),
}
_PHASE_DIRECTIONS = {"ROW": "ROW", "COL": "COL", "COLUMN": "COL"}


def has_classic_form(frame: Frame) -> bool:
    """Whether this frame of a multi-frame file can stand alone. A map with a palette of its own cannot."""
    source = frame.dataset
    is_multi_frame = frame.count > 1 or "PerFrameFunctionalGroupsSequence" in source
    is_placed = frame.position is not None and frame.orientation is not None and source.BitsAllocated == 16
    is_grey = "RedPaletteColorLookupTableDescriptor" not in source
    return is_multi_frame and is_placed and is_grey and source.get("SOPClassUID") in _CLASSIC


def header_of(frame: Frame, number: int) -> Dataset:
    """The header of one frame as a single-frame CT or MR image with that instance `number`.

    It has the elements of the file, and over them those of the frame's functional groups, private ones included.
    """
    dataset = headers.copied(frame.dataset, _OF_ALL_FRAMES)
    for tag, holder in frame.grouped.items():
        if keyword_for_tag(tag) not in _OF_ALL_FRAMES:
            elements.add_copy(dataset, holder, tag)
    for item in frame.group_items:
        elements.add_private(dataset, item)
    for enhanced, keyword in _RENAMED.items():
        if (value := frame.get(enhanced)) is not None and frame.get(keyword) is None:
            setattr(dataset, keyword, _for_tag(keyword, np.ravel(value)[0].item()))
    dataset.SOPClassUID, required = _CLASSIC[frame.dataset.SOPClassUID]
    if dataset.SOPClassUID == uid.CTImageStorage:
        dataset.setdefault("RescaleSlope", 1)
        dataset.setdefault("RescaleIntercept", 0)
    else:
        _describe_sequence(dataset, frame)
    headers.add_required(dataset, _CT_AND_MR | required)
    assert frame.position is not None
    dataset.ImagePositionPatient = list(map(_decimal, frame.position))
    dataset.InstanceNumber = number
    dataset.ImageType = ["DERIVED", "SECONDARY", "AXIAL" if dataset.SOPClassUID == uid.CTImageStorage else "OTHER"]
    return dataset


def _describe_sequence(dataset: Dataset, frame: Frame) -> None:
    """Say in a classic MR image's terms how the frame was acquired."""
    terms = [term for term, (keyword, values) in _SCANNING_SEQUENCES.items() if frame.get(keyword) in values]
    if "InversionTime" in dataset and "IR" not in terms:
        terms.append("IR")
    if terms and not dataset.get("ScanningSequence"):
        dataset.ScanningSequence = terms
    if "IR" in (dataset.get("ScanningSequence") or ()):
        dataset.setdefault("InversionTime", None)
    if "SequenceName" not in dataset and "PulseSequenceName" in frame.dataset:
        elements.add_copy(dataset, frame.dataset, Tag("PulseSequenceName"), Tag("SequenceName"))
    if direction := dataset.get("InPlanePhaseEncodingDirection"):
        dataset.InPlanePhaseEncodingDirection = _PHASE_DIRECTIONS.get(direction)


def _for_tag(keyword: str, value: Any) -> Any:
    """`value` in the value representation of a tag: a decimal string, an integer string, or text."""
    representation = dictionary_VR(keyword)
    if representation == "DS":
        return _decimal(value)
    return round(value) if representation == "IS" else str(value)


def _decimal(value: float) -> DSfloat:
    """A number as DICOM's decimal string, which has at most 16 characters."""
    return DSfloat(float(value), auto_format=True)
