"""TIFF: multi-page, ImageJ, OME and BigTIFF."""

from gpuwave._files.tiff.reader import images, software_of
from gpuwave._files.tiff.writer import check, kept, stored_type, write

__all__ = ["check", "images", "kept", "software_of", "stored_type", "write"]
