"""Compile all the CPU's kernels before they are needed."""

from collections.abc import Callable, Sequence
from itertools import product

import numpy as np

from gpuwave._engines import self_check
from gpuwave._engines.cpu import kernel_cache
from gpuwave._engines.cpu.compiled import KERNELS
from gpuwave._engines.cpu.engine import CpuEngine
from gpuwave._engines.cpu.target import Target
from gpuwave._engines.portable.noise import BlockPlan
from gpuwave._types import DType

_PRECISIONS = np.float32, np.float64


def compile_all(targets: Sequence[Target], progress: Callable[[float], object]) -> int:
    """Put every kernel into the cache, in both precisions and for each of the `targets`. Returns how many that is.

    Raises RuntimeError if those for this machine disagree with NumPy. `progress` gets the fraction that is done.
    """
    engine = CpuEngine(workers=1)
    for done, dtype in enumerate(_PRECISIONS, 1):
        _run_every_kernel(engine, dtype)
        progress(done / len(_PRECISIONS) / len(targets))
    variants = [(kernel, signature) for kernel in KERNELS for signature in kernel.entries]
    jobs = list(product(targets, variants))
    for done, (target, (kernel, signature)) in enumerate(jobs, 1):
        name = kernel.file_name(signature, target)
        if kernel_cache.read(name) is None:
            kernel_cache.write(name, kernel.compile(signature, target))
        progress(max(done, len(variants)) / len(jobs))
    return len(jobs)


def _run_every_kernel(engine: CpuEngine, dtype: DType) -> None:
    """Call each kernel on floats of `dtype`, which compiles it for this machine, and shows its signature."""
    errors = self_check.differences(engine, dtype=dtype)
    if wrong := [name for name, error in errors.items() if not error < self_check.TOLERANCE]:
        raise RuntimeError(f"the kernels disagree with NumPy on this CPU, in {', '.join(wrong)}; please report this")

    # The check leaves out the one that describes blocks.
    one = np.ones((1, 1))
    plan = BlockPlan((one,) * 3, one, one, (one,) * 2, one, np.ones((2, 1)))
    block = np.ones((1,) * 5, dtype)
    engine.describe_blocks(block, block, None, np.ones((1, 2)), plan)
