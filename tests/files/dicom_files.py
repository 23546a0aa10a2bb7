"""Small DICOM files for the tests."""

import subprocess

import numpy as np
import pydicom
from pydicom import Dataset, uid
from pydicom.dataset import FileMetaDataset

from tests.support import need_program, noisy_scene

OBLIQUE = (0.8, 0.6, 0, -0.36, 0.48, 0.8)
AXIAL = (1, 0, 0, 0, 1, 0)


def pixels(slices=5, rows=24, columns=32):
    return (noisy_scene((slices, rows, columns)) + 1100).astype(np.int16)


def position(index, orientation):
    return [round(x, 6) for x in np.array([-20, 35, 100]) + 2.5 * index * np.cross(orientation[:3], orientation[3:])]


def ct_slice(plane, index=0, orientation=AXIAL, **extra):
    dataset = Dataset()
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    dataset.update(
        {
            "SOPClassUID": uid.CTImageStorage,
            "SOPInstanceUID": uid.generate_uid(),
            "StudyInstanceUID": "1.2.826.0.1.3680043.8.498.1",
            "SeriesInstanceUID": "1.2.826.0.1.3680043.8.498.2",
            "FrameOfReferenceUID": "1.2.826.0.1.3680043.8.498.3",
            "PatientName": "Test^Phantom",
            "PatientID": "phantom-1",
            "Modality": "CT",
            "ImageType": ["ORIGINAL", "PRIMARY", "AXIAL"],
            "SeriesNumber": 4,
            "InstanceNumber": 1,
            "ImageOrientationPatient": list(orientation),
            "ImagePositionPatient": position(index, orientation),
            "PixelSpacing": [0.5, 0.75],
            "SliceThickness": 3,
            "RescaleSlope": 1,
            "RescaleIntercept": -1024,
            "Rows": plane.shape[-2],
            "Columns": plane.shape[-1],
            "SamplesPerPixel": 1,
            "PhotometricInterpretation": "MONOCHROME2",
            "BitsAllocated": 16,
            "BitsStored": 16,
            "HighBit": 15,
            "PixelRepresentation": int(plane.dtype.kind == "i"),
            "PixelData": plane.tobytes(),
        }
        | extra
    )
    return dataset


def save_series(folder, stored, change=lambda dataset, index: None, prefix="", **extra):
    """Under names that are out of order and have no suffix. Returns the paths in slice order."""
    folder.mkdir(exist_ok=True, parents=True)
    paths = [folder / f"{prefix}IM{7 * (i + 1) % 11}" for i in range(len(stored))]
    for index, (plane, path) in enumerate(zip(stored, paths, strict=True)):
        change(dataset := ct_slice(plane, index, **extra), index)
        dataset.save_as(path, enforce_file_format=True)
    return paths


def item(**values):
    dataset = Dataset()
    dataset.update(values)
    return [dataset]


def save_enhanced(path, stored, slopes):
    """With the frames in reverse order."""
    dataset = ct_slice(stored[::-1], SOPClassUID=uid.EnhancedCTImageStorage, NumberOfFrames=len(stored))
    for keyword in (
        "ImageOrientationPatient",
        "ImagePositionPatient",
        "PixelSpacing",
        "RescaleSlope",
        "RescaleIntercept",
    ):
        del dataset[keyword]
    dataset.SharedFunctionalGroupsSequence = item(
        PlaneOrientationSequence=item(ImageOrientationPatient=list(OBLIQUE)),
        PixelMeasuresSequence=item(PixelSpacing=[0.5, 0.75], SliceThickness=3),
    )
    dataset.PerFrameFunctionalGroupsSequence = [
        item(
            PlanePositionSequence=item(ImagePositionPatient=position(index, OBLIQUE)),
            PixelValueTransformationSequence=item(RescaleSlope=slopes[index], RescaleIntercept=-1000),
        )[0]
        for index in reversed(range(len(stored)))
    ]
    dataset.save_as(path, enforce_file_format=True)


def read_all(folder):
    return [pydicom.dcmread(path) for path in sorted(folder.iterdir())]


def by_sitk(sitk, path):
    image = sitk.ReadImage(sitk.ImageSeriesReader.GetGDCMSeriesFileNames(str(path)) if path.is_dir() else str(path))
    return sitk.GetArrayFromImage(image), (*image.GetOrigin(), *image.GetSpacing(), *image.GetDirection())


def errors(path):
    report = subprocess.run([need_program("dciodvfy"), path], capture_output=True, text=True).stderr
    return {line for line in report.splitlines() if line.startswith("Error")}
