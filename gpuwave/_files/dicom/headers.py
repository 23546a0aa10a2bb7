"""The header of a derived image."""

from collections.abc import Iterable
from datetime import datetime
from typing import Any

from pydicom import DataElement, Dataset, uid
from pydicom.charset import convert_encodings, encode_string
from pydicom.dataset import FileMetaDataset

from gpuwave._files.dicom import elements
from gpuwave._files.dicom.frames import Frame
from gpuwave._files.ownership import IMPLEMENTATION, SOFTWARE, stack_mark
from gpuwave._version import __version__

_OUR_UID = uid.UID("2.25.46263249112991077478139681731827512264")  # from a UUID, as PS3.5 B.2 has it
_SERIES_OFFSET = 1000  # added to the source's series number, so that the result sorts after the scanner's own
# Attributes that would be wrong for new pixels.
_STALE = """SmallestImagePixelValue LargestImagePixelValue SmallestPixelValueInSeries LargestPixelValueInSeries
SmallestImagePixelValueInPlane LargestImagePixelValueInPlane SmallestValidPixelValue LargestValidPixelValue
IconImageSequence HistogramSequence ExtendedOffsetTable ExtendedOffsetTableLengths EncapsulatedPixelDataValueTotalLength
DigitalSignaturesSequence MACParametersSequence DataSetTrailingPadding DerivationCodeSequence ModalityLUTSequence
InstanceCreatorUID PlanarConfiguration""".split()  # noqa: SIM905
# Attributes that any image must have, though they may be empty.
_EVEN_IF_EMPTY = """PatientName PatientID PatientBirthDate PatientSex StudyDate StudyTime StudyID AccessionNumber
ReferringPhysicianName Manufacturer""".split()  # noqa: SIM905
# Attributes of an enhanced image that dciodvfy allows only in an original one.
_ONLY_IF_ORIGINAL = """PulseSequenceName MRAcquisitionType EchoPulseSequence MultipleSpinEcho MultiPlanarExcitation
PhaseContrast VelocityEncodingAcquisitionSequence TimeOfFlightContrast SteadyStatePulseSequence EchoPlanarPulseSequence
SaturationRecovery SpectrallySelectedSuppression OversamplingPhase GeometryOfKSpaceTraversal SegmentedKSpaceTraversal
RectilinearPhaseEncodeReordering CoverageOfKSpace NumberOfKSpaceTrajectories CardiacRRIntervalSpecified
IntervalsAcquired IntervalsRejected BulkMotionCompensationTechnique BulkMotionSignalSource""".split()  # noqa: SIM905
_SECONDARY_CAPTURE = {"ConversionType": "WSD", "Modality": "OT", "PatientOrientation": None, "InstanceNumber": None}
_ALWAYS_PRIMARY = uid.PositronEmissionTomographyImageStorage, uid.NuclearMedicineImageStorage
_PALETTE_TAGS = slice(0x00281100, 0x00281224)  # the palette's descriptors and tables
# The most characters in the value representations of DerivationDescription (ST) and SeriesDescription (LO).
_LONGEST_TEXT = 1024
_LONGEST_DESCRIPTION = 64
_OUR_SUFFIX = b" (gpuwave)"
_LOSSY = (uid.JPEGBaseline8Bit, uid.JPEGExtended12Bit, uid.JPEGLSNearLossless)


def copied(source: Dataset, left_out: Iterable[str] = ()) -> Dataset:
    """A copy of a header, without what new pixels make stale and the keywords `left_out`."""
    dataset = elements.copied(source, {*_STALE, *left_out})
    if source.PhotometricInterpretation == "PALETTE COLOR":  # Its pixels become RGB.
        del dataset[_PALETTE_TAGS]
    return dataset


def add_required(dataset: Dataset, of_its_class: dict[str, Any]) -> None:
    """Give an image that has a new class the attributes that it must have, as far as it lacks them."""
    for keyword, value in (dict.fromkeys(_EVEN_IF_EMPTY) | of_its_class).items():
        dataset.setdefault(keyword, value)
    if not {"BodyPartExamined", "ImageLaterality"} & set(dataset.dir()):
        dataset.setdefault("Laterality", None)


def mark_derived(dataset: Dataset, frame: Frame, series: str, now: datetime, derivation: str) -> None:
    """Make `dataset` a new image of the series with the UID `series`, derived from `frame`, and uncompressed."""
    source = frame.dataset
    dataset.SeriesInstanceUID = series
    dataset.SOPInstanceUID = uid.generate_uid()
    if not dataset.get("SOPClassUID"):
        dataset.SOPClassUID = uid.SecondaryCaptureImageStorage
        study = uid.generate_uid(entropy_srcs=[series])
        add_required(dataset, _SECONDARY_CAPTURE | {"StudyInstanceUID": study})
    _set_image_type(dataset, now)
    dataset.DerivationDescription = f"{derivation} by gpuwave {__version__}"[:_LONGEST_TEXT]
    _extend_description(dataset)
    dataset.SeriesNumber = (_SERIES_OFFSET + int(frame.number("SeriesNumber") or 0)) % 2**31
    dataset.InstanceCreationDate = now.strftime("%Y%m%d")
    dataset.InstanceCreationTime = now.strftime("%H%M%S")
    if source.get("SOPClassUID") and source.get("SOPInstanceUID"):
        reference = Dataset()
        reference.ReferencedSOPClassUID = source.SOPClassUID
        reference.ReferencedSOPInstanceUID = source.SOPInstanceUID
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


def _set_image_type(dataset: Dataset, now: datetime) -> None:
    """Call an image and its frames derived. What only an original may say goes among its original attributes."""
    groups = [*dataset.get("SharedFunctionalGroupsSequence", ()), *dataset.get("PerFrameFunctionalGroupsSequence", ())]
    kinds = dataset.get("ImageType") or []
    further_kinds = [] if isinstance(kinds, str) else kinds[2:]
    is_primary = bool(groups) or dataset.SOPClassUID in _ALWAYS_PRIMARY
    dataset.ImageType = ["DERIVED", "PRIMARY" if is_primary else "SECONDARY", *further_kinds]
    for item in (item for frame_groups in groups for group in frame_groups if group.VR == "SQ" for item in group.value):
        if not isinstance(item.get("FrameType", ""), str):
            item.FrameType = ["DERIVED", *item.FrameType[1:]]
    if groups:
        _move_to_original_attributes(dataset, now)


def _move_to_original_attributes(dataset: Dataset, now: datetime) -> None:
    """Move what only an original enhanced image may say into the Original Attributes Sequence."""
    removed = Dataset()
    for keyword in _ONLY_IF_ORIGINAL:
        if keyword in dataset:
            removed.add(dataset[keyword])
            del dataset[keyword]
    if removed:
        change = Dataset()
        change.SourceOfPreviousValues = None
        change.AttributeModificationDateTime = now.strftime("%Y%m%d%H%M%S")
        change.ModifyingSystem = SOFTWARE
        change.ReasonForTheAttributeModification = "CORRECT"
        change.ModifiedAttributesSequence = [removed]
        dataset.OriginalAttributesSequence = [*dataset.get("OriginalAttributesSequence", ()), change]


def _extend_description(dataset: Dataset) -> None:
    """Add our name to the series' description if it has room, and keep its bytes. ASCII is in every character set."""
    description = dataset.get("SeriesDescription") or b""
    if not isinstance(description, bytes):  # Someone has set it, or looked at it.
        description = encode_string(str(description), convert_encodings(dataset.get("SpecificCharacterSet")))
    extended = description.rstrip(b" \0") + _OUR_SUFFIX if description else _OUR_SUFFIX.strip()
    if len(extended) <= _LONGEST_DESCRIPTION:
        dataset.add(DataElement("SeriesDescription", "LO", extended, already_converted=True))


def series_mark(frame: Frame) -> str:
    """The text by which files that are derived from a frame's series are known again."""
    return stack_mark(str(frame.dataset.get("SeriesInstanceUID")))
