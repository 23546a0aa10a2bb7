"""The tuned engines, for NumPy's and CuPy's arrays. Numba and CuPy are imported only when one is asked for."""

from functools import lru_cache

from gpuwave._engines.portable.engine import Engine


@lru_cache(maxsize=16)
def cpu_engine(workers: int | None = None) -> Engine:
    """The Numba engine, on `workers` threads; None is all the cores."""
    from gpuwave._engines.cpu.engine import CpuEngine

    return CpuEngine(workers)


def cupy_engine(device: int) -> Engine:
    """The engine for arrays on a CUDA device: our kernels if they pass their check there, and else plain CuPy."""
    from gpuwave._engines import gpus

    return gpus.check_device(device).engine or gpus.CupyEngine(device)
