"""Read and write scans: DICOM, NIfTI, TIFF, HDF5, Zarr and many more. docs/files.md has the table."""

from gpuwave._files.reader import read
from gpuwave._files.volume import Volume
from gpuwave._files.writer import write

__all__ = ["Volume", "read", "write"]
