"""A derived series, one uncompressed file per slice."""

import warnings
from copy import copy, deepcopy
from datetime import datetime
from pathlib import Path

import numpy as np
from pydicom import DataElement, Dataset, uid
from pydicom.dataset import FileMetaDataset
from pydicom.valuerep import DSfloat

from gpuwave._files.dicom.frames import GROUPED, Frame
from gpuwave._files.integers import Rounder
from gpuwave._files.volume import Volume
from gpuwave._version import __version__

IMPLEMENTATION = "GPUWAVE"
_SERIES_OFFSET = 1000
_STALE = """SmallestImagePixelValue LargestImagePixelValue SmallestPixelValueInSeries LargestPixelValueInSeries
SmallestImagePixelValueInPlane LargestImagePixelValueInPlane SmallestValidPixelValue LargestValidPixelValue
IconImageSequence HistogramSequence ExtendedOffsetTable ExtendedOffsetTableLengths EncapsulatedPixelDataValueTotalLength
DigitalSignaturesSequence MACParametersSequence DataSetTrailingPadding DerivationCodeSequence ModalityLUTSequence
InstanceCreatorUID PlanarConfiguration PaletteColorLookupTableUID""".split()  # noqa: SIM905
# What a classic image takes over from a multi-frame one, besides the patient group.
_CARRIED = """SpecificCharacterSet StudyInstanceUID StudyDescription FrameOfReferenceUID Modality InstitutionName
ManufacturerModelName SeriesDescription BodyPartExamined ContentDate ContentTime LossyImageCompression Rows Columns
SamplesPerPixel PhotometricInterpretation BitsAllocated BitsStored HighBit PixelRepresentation PixelPaddingValue
PixelPaddingRangeLimit PatientIdentityRemoved DeidentificationMethod BurnedInAnnotation""".split()  # noqa: SIM905
_EVEN_IF_EMPTY = """PatientName PatientID PatientBirthDate PatientSex StudyDate StudyTime StudyID AccessionNumber
ReferringPhysicianName Manufacturer PositionReferenceIndicator PatientPosition SliceThickness""".split()  # noqa: SIM905
_CLASSIC: dict[str, tuple[str, dict[str, str | None]]] = {
    "CT": (uid.CTImageStorage, {"KVP": None, "AcquisitionNumber": None}),
    "MR": (
        uid.MRImageStorage,
        {"ScanningSequence": "RM", "SequenceVariant": "NONE"}
        | dict.fromkeys(("ScanOptions", "MRAcquisitionType", "RepetitionTime", "EchoTime", "EchoTrainLength")),
    ),
}
_OTHER: tuple[str, dict[str, str | None]] = (
    uid.SecondaryCaptureImageStorage,
    {"ConversionType": "WSD", "PatientOrientation": None},
)
_LOSSY = (uid.JPEGBaseline8Bit, uid.JPEGExtended12Bit, uid.JPEGLSNearLossless)


def check(volume: Volume, single_file: bool) -> None:
    frames = volume.metadata.get("dicom_frames")
    if not frames:
        raise ValueError("DICOM takes its patient and study from a DICOM source, and there is none; write .nii or .tif")
    header, shape = frames[0].dataset, tuple(volume.data.shape)[: volume.channel_axis]
    if (1, *shape)[-3:] != (len(frames), header.Rows, header.Columns) or len(shape) > 3:
        raise ValueError(f"data of shape {shape} no longer match their DICOM source; write .nii or .tif")
    if single_file and len(frames) > 1:
        raise ValueError(f"a series of {len(frames)} slices is a folder of files; give a name with no suffix")
    if header.BitsAllocated not in (8, 16, 32) or "BitsStored" not in header:
        raise ValueError(
            "the source has 1-bit or floating-point pixels, which gpuwave does not write; write .nii or .tif"
        )


def write(path: Path, volume: Volume, single_file: bool) -> None:
    frames, series, now = volume.metadata["dicom_frames"], uid.generate_uid(), datetime.now()
    planes = np.asarray(volume.data[...]).reshape(len(frames), *volume.data.shape[volume.axes[-2] :])
    with Rounder() as rounded, warnings.catch_warnings(action="ignore"):
        for number, (frame, plane) in enumerate(zip(frames, planes, strict=True), 1):
            dataset = (
                _copied(frame.dataset)
                if frame.count == 1 and "PerFrameFunctionalGroupsSequence" not in frame.dataset
                else _classic(frame, number)
            )
            _mark_derived(dataset, frame, series, now, volume.metadata.get("derivation", "Processed"))
            _set_pixels(dataset, frame, plane, rounded)
            name = f"{number:0{max(4, len(str(len(frames))))}}.dcm"
            dataset.save_as(path if single_file else path / name, enforce_file_format=True)


def _copied(source: Dataset) -> Dataset:
    """Element by element, which frees them from the source's byte order."""
    dataset, little = Dataset(), source.original_encoding[1] is not False
    for tag in list(source.keys()):
        try:
            element = (deepcopy if source[tag].VR == "SQ" else copy)(source[tag])
        except Exception:  # An element that cannot be parsed cannot be written either.
            continue
        is_palette = 0x00281100 <= tag <= 0x00281223
        if tag.element and element.keyword not in _STALE and not is_palette:
            if element.VR == "OW" and not little and element.value:
                element.value = np.frombuffer(element.value, ">u2").astype("<u2").tobytes()
            dataset.add(element)
    return dataset


def _classic(frame: Frame, number: int) -> Dataset:
    """One frame of a multi-frame file as a classic image, which every viewer opens."""
    source, dataset = frame.dataset, Dataset()
    for element in source:
        if element.tag.group == 0x0010 or element.keyword in (*_CARRIED, *_EVEN_IF_EMPTY):
            dataset.add(deepcopy(element))
    dataset.SOPClassUID, required = (
        _CLASSIC.get(source.get("Modality"), _OTHER) if frame.position is not None else _OTHER
    )
    for keyword, value in (dict.fromkeys(_EVEN_IF_EMPTY) | required).items():
        dataset.setdefault(keyword, value)
    for keyword in GROUPED:
        if frame.get(keyword) is not None:
            setattr(dataset, keyword, frame.get(keyword))
    if frame.position is not None:
        dataset.ImagePositionPatient = [DSfloat(x, auto_format=True) for x in frame.position]
    if frame.rescale != (1, 0) or dataset.SOPClassUID == uid.CTImageStorage:
        dataset.RescaleSlope, dataset.RescaleIntercept = (DSfloat(x, auto_format=True) for x in frame.rescale)
    if "BodyPartExamined" not in dataset:
        dataset.Laterality = source.get("Laterality")
    dataset.InstanceNumber = number
    return dataset


def _mark_derived(dataset: Dataset, frame: Frame, series: str, now: datetime, derivation: str) -> None:
    source, reference = frame.dataset, Dataset()
    dataset.SeriesInstanceUID, dataset.SOPInstanceUID = series, uid.generate_uid()
    dataset.SOPClassUID = dataset.get("SOPClassUID") or uid.SecondaryCaptureImageStorage
    kinds = source.get("ImageType") or []
    rest = [] if isinstance(kinds, str) else list(kinds)[2:]
    if dataset.SOPClassUID != source.get("SOPClassUID"):
        rest = ["AXIAL" if dataset.SOPClassUID == uid.CTImageStorage else "OTHER"]
    dataset.ImageType = ["DERIVED", "SECONDARY", *rest]
    dataset.DerivationDescription = f"{derivation} by gpuwave {__version__}"[:1024]
    dataset.SeriesDescription = f"{str(source.get('SeriesDescription') or '')[:54]} (gpuwave)".strip()
    number = frame.numbers("SeriesNumber", 1)
    dataset.SeriesNumber = (_SERIES_OFFSET + (0 if number is None else int(number[0]))) % 2**31
    dataset.InstanceCreationDate, dataset.InstanceCreationTime = (
        now.strftime("%Y%m%d"),
        now.strftime("%H%M%S"),
    )
    reference.ReferencedSOPClassUID, reference.ReferencedSOPInstanceUID = (
        source.get("SOPClassUID"),
        source.get("SOPInstanceUID"),
    )
    if frame.count > 1:
        reference.ReferencedFrameNumber = frame.index + 1
    dataset.SourceImageSequence = [reference]
    if source.file_meta.TransferSyntaxUID in _LOSSY:
        dataset.LossyImageCompression = "01"
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    dataset.file_meta.ImplementationVersionName = IMPLEMENTATION


def _set_pixels(dataset: Dataset, frame: Frame, plane: np.ndarray, rounded: Rounder) -> None:
    """In the source's own scaling and depth."""
    source, (slope, intercept) = frame.dataset, frame.rescale
    tables = source.get("ModalityLUTSequence")
    descriptor = tables[0].LUTDescriptor if tables else source.get("RedPaletteColorLookupTableDescriptor")
    if descriptor and (tables or plane.ndim == 3):  # The values have been through a table.
        bits = 8 if descriptor[2] == 8 and plane.max() < 256 else 16
        dataset.BitsAllocated, dataset.BitsStored, dataset.PixelRepresentation = bits, bits, 0
    if plane.ndim == 3:
        dataset.SamplesPerPixel, dataset.PhotometricInterpretation, dataset.PlanarConfiguration = 3, "RGB", 0
    bits, signed = dataset.BitsStored, bool(dataset.PixelRepresentation)
    dataset.HighBit, limits = (
        bits - 1,
        (-(2 ** (bits - 1)), 2 ** (bits - 1) - 1) if signed else (0, 2**bits - 1),
    )
    stored = rounded(
        (plane.astype(float) - intercept) / slope,
        np.dtype(f"<{'ui'[signed]}{dataset.BitsAllocated // 8}"),
        limits,
    )
    dataset.add(DataElement("PixelData", "OB" if dataset.BitsAllocated == 8 else "OW", stored.tobytes()))
