"""Build the product's CUDA source for the CPU, and launch it as CuPy would."""

import ctypes
import hashlib
import os
import subprocess
import tempfile
import threading
from functools import cache
from pathlib import Path

import numpy as np

from gpuwave._engines.cuda import variants
from tests.support import need_program

VARIANTS = list(variants.all_variants())
INDEX = {variant.name: i for i, variant in enumerate(VARIANTS)}
_HEADER = Path(__file__).with_name("emulator.hpp").read_text()
_one_at_a_time = threading.Lock()


def cooperates(variant):
    body = variants.source().partition(f"__device__ void {variant.kernel}(")[2].partition("\n}\n")[0]
    return "__shared__" in body


def build(source, flags, chosen=VARIANTS):
    """Compile, or find what an earlier run compiled from the same text."""
    cases = "".join(
        f"case {INDEX[v.name]}: return run({v.name}, blocks, threads, {int(cooperates(v))}, args);\n" for v in chosen
    )
    text = _HEADER + source + "".join(variant.entry_point for variant in chosen)
    text += "bool launch(unsigned variant, unsigned blocks, unsigned threads, const long long* args) {\n"
    text += f"switch (variant) {{ {cases} }} std::abort(); }}"
    name = hashlib.sha256(repr((text, flags)).encode()).hexdigest()[:20]
    path = _folder() / name
    if not path.exists():
        partial = path.with_suffix(f".{os.getpid()}")
        command = [
            need_program("g++"),
            "-std=c++17",
            "-U_FORTIFY_SOURCE",
            *flags,
            "-x",
            "c++",
            "-",
            "-o",
            partial,
        ]
        subprocess.run(command, input=text, text=True, check=True)
        partial.replace(path)
    return path


@cache
def _folder():
    folder = Path(__file__).with_name("__pycache__")
    folder.mkdir(exist_ok=True)
    return folder if os.access(folder, os.W_OK) else Path(tempfile.mkdtemp())


@cache
def _library():
    library = ctypes.CDLL(str(build(variants.source(), ("-O2", "-shared", "-fPIC", "-ftls-model=initial-exec"))))
    library.launch.restype = ctypes.c_bool
    return library


def launch(name, blocks, threads, arguments):
    """`arguments` are NumPy arrays and int64 numbers."""
    values = (ctypes.c_longlong * len(arguments))(*(x.ctypes.data if x.ndim else int(x) for x in arguments))
    with _one_at_a_time:
        assert _library().launch(INDEX[name], blocks, threads, values), f"{name} has a divergent barrier"


def recording(name, blocks, threads, arguments):
    """A launch as the sanitized executable replays it."""
    parts = [np.array([INDEX[name], blocks, threads, len(arguments)], np.int64).tobytes()]
    parts += [np.int64(x.nbytes if x.ndim else -1).tobytes() + x.tobytes() for x in arguments]
    return b"".join(parts)
