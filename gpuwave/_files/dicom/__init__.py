"""DICOM series."""

from gpuwave._files.dicom.reader import images, images_or_errors
from gpuwave._files.dicom.writer import check, kept, stack_files, stored_type, write

__all__ = ["check", "images", "images_or_errors", "kept", "stack_files", "stored_type", "write"]
