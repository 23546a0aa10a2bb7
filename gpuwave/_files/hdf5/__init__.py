"""HDF5: the container, and a module for each format that lives in it."""

from gpuwave._files.hdf5.reader import format_of, images
from gpuwave._files.hdf5.writer import create, kept

__all__ = ["create", "format_of", "images", "kept"]
