"""Read and write scans: DICOM, NIfTI, TIFF, PNG, JPEG, NumPy, Zarr and .gwz. docs/files.md has the details."""

from gpuwave.io._reading import read
from gpuwave.io._volume import Volume
from gpuwave.io._writing import write

__all__ = ["Volume", "read", "write"]
