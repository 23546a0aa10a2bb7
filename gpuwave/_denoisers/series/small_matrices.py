"""Eigenvectors and inverses of the frames' covariance, on one thread."""

import numpy as np

from gpuwave._engines.cpu.blas import one_blas_thread


def eigh(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rising eigenvalues of a symmetric `matrix`, and its eigenvectors as columns."""
    with one_blas_thread():
        return np.linalg.eigh(matrix)


def inverse(matrix: np.ndarray) -> np.ndarray:
    """The inverse of a square `matrix`."""
    with one_blas_thread():
        return np.linalg.inv(matrix)
