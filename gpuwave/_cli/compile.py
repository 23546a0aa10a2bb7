"""``gpuwave compile``: compile the CPU's kernels ahead of time."""

import sys
import time
from argparse import Namespace

from gpuwave._cli.terminal import show
from gpuwave._engines import waiting
from gpuwave._engines.cpu import kernel_cache
from gpuwave._engines.cpu.ahead_of_time import compile_all
from gpuwave._engines.cpu.target import host_target, portable_targets
from gpuwave._pieces.progress import reporting


def compile(options: Namespace) -> None:
    """Run the command, and show where the kernels are."""
    started = time.perf_counter()
    folder = kernel_cache.folder_to_fill()
    targets = portable_targets() if options.portable else [host_target()]
    with waiting.unannounced(), reporting(sys.stderr.isatty(), "Compiling") as progress:
        count = compile_all(targets, progress)
    cpus = " and ".join(target.cpu for target in targets)
    show({"kernels": f"{count}, for {cpus}", "time": f"{time.perf_counter() - started:.1f} s", "kept in": folder})
