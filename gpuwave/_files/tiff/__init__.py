"""TIFF: multi-page, ImageJ, OME and BigTIFF."""

from gpuwave._files.tiff.reading import images
from gpuwave._files.tiff.writing import check, kept, stored_type, write

__all__ = ["check", "images", "kept", "stored_type", "write"]
