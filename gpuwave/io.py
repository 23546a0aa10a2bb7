"""Read and write scans: DICOM, NIfTI, TIFF, PNG, JPEG, NumPy, Zarr and .gwz. docs/files.md has the details."""

from gpuwave._files.reader import read
from gpuwave._files.volume import Volume
from gpuwave._files.writer import write

__all__ = ["Volume", "read", "write"]
