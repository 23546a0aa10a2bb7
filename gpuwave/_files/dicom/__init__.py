"""DICOM series."""

from gpuwave._files.dicom.reading import images, images_or_errors
from gpuwave._files.dicom.writing import check, kept, stored_type, write

__all__ = ["check", "images", "images_or_errors", "kept", "stored_type", "write"]
