"""Check the machine, and build shared libraries with gcc in a cache outside the package."""

import hashlib
import os
import platform
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from functools import cache
from pathlib import Path

from tests.gpusim.errors import SimulatorError

C_FOLDER = Path(__file__).parent / "c"

# Integers wrap and nothing is fused, as in PTX. Fortified longjmp would refuse to leave a coroutine's stack.
_FLAGS = ("-shared", "-fPIC", "-fwrapv", "-fno-strict-aliasing", "-ffp-contract=off", "-fno-math-errno")
_FLAGS_FOR_COROUTINES = ("-U_FORTIFY_SOURCE", "-fcf-protection=none")


def check_machine() -> None:
    if sys.platform != "linux" or platform.machine() != "x86_64":
        raise SimulatorError(f"gpusim needs x86-64 Linux, but this is {platform.machine()} {sys.platform}")
    for tool, package in (("gcc", "gcc 12 or later"), ("nm", "binutils")):
        if shutil.which(tool) is None:
            raise SimulatorError(f"gpusim needs '{tool}' on the PATH; install {package}")


@cache
def cache_folder() -> Path:
    """$GPUSIM_CACHE, or else gpusim in the user's cache folder, or else a new temporary folder."""
    user_cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    folder = Path(os.environ.get("GPUSIM_CACHE") or user_cache / "gpusim").absolute()
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        pass
    else:
        if os.access(folder, os.W_OK):
            return folder
    return Path(tempfile.mkdtemp(prefix="gpusim-"))


def build(source: str, options: Sequence[str]) -> Path:
    """A shared library of the C source, which can include the files in `C_FOLDER`."""
    flags = [*_FLAGS, *_FLAGS_FOR_COROUTINES, *_cpu_flags(), *options]
    digest = hashlib.sha256("\0".join([_c_files_digest(), *flags, source]).encode()).hexdigest()
    library = cache_folder() / f"{digest[:32]}.so"
    if not library.exists():
        with tempfile.TemporaryDirectory(dir=cache_folder()) as scratch:
            c_file, built = Path(scratch, "source.c"), Path(scratch, library.name)
            c_file.write_text(source)
            run(["gcc", f"-I{C_FOLDER}", str(c_file), *flags, "-lm", "-o", str(built)])
            built.replace(library)  # in one step, since other processes may be building it too
    return library


def run(command: Sequence[str]) -> str:
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode:
        raise SimulatorError(f"{command[0]} failed: {done.stderr[:2000]}")
    return done.stdout


@cache
def _cpu_flags() -> list[str]:
    """These only add speed."""
    features = Path("/proc/cpuinfo").read_text().split()
    return [f"-m{feature}" for feature in ("fma", "f16c") if feature in features]


@cache
def _c_files_digest() -> str:
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(C_FOLDER.glob("*.[ch]")))).hexdigest()
