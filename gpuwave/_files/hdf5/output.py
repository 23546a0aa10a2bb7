"""A new HDF5 file that a full disk or a signal cannot crash.

The library does not survive a failed write: it cannot close the file, and faults when it tries again at exit. So it
is never told of one. Errors and signals wait until it has finished a step.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from gpuwave._files import signals
from gpuwave._files.checked import CheckedFile
from gpuwave._files.stored import Stored

_LARGEST_KEPT = 1 << 20  # bytes of one failed write. Larger ones are samples, which the library does not read back.


class _SilentFile(CheckedFile):
    """A file that only remembers its errors. What did not fit is kept in memory, for the library to read back."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._unwritten: list[tuple[int, bytes]] = []

    def write(self, content: Any) -> int:
        start = self.tell()
        size = memoryview(content).nbytes
        if self.error is None:
            super().write(content)
        if self.error is not None:
            self._unwritten.append((start, bytes(content) if size <= _LARGEST_KEPT else b""))
            self.seek(start + size)
        return size

    def readinto(self, buffer: Any) -> int:
        start = self.tell()
        target = np.frombuffer(buffer, np.uint8)
        target[super().readinto(buffer) :] = 0
        for position, content in self._unwritten:
            first = max(position, start)
            last = min(position + len(content), start + len(target))
            if first < last:
                target[first - start : last - start] = np.frombuffer(content, np.uint8, last - first, first - position)
        return len(target)

    def _fail(self, error: OSError) -> None:
        self.error = self.error or error


class Output:
    """An HDF5 `file` that is being written. All work on it is done inside a `step`."""

    def __init__(self, raw: _SilentFile, file: h5py.File) -> None:
        self._raw = raw
        self.file = file

    @contextmanager
    def step(self) -> Iterator[None]:
        """A context at whose end any failed write or any signal takes effect."""
        with signals.held():
            yield
        self.check()

    def check(self) -> None:
        """Raise the error of any failed write, or KeyboardInterrupt for any signal."""
        self._raw.raise_any_error()
        signals.check()

    def array(self, dataset: h5py.Dataset) -> Stored:
        """One of the file's datasets, as an array whose every read and write is a step."""
        return _Guarded(self, dataset)


class _Guarded(Stored):
    """See `Output.array`."""

    def __init__(self, output: Output, dataset: h5py.Dataset) -> None:
        super().__init__(dataset.shape, dataset.dtype)
        self._output = output
        self._dataset = dataset
        self.chunks = dataset.chunks

    def __getitem__(self, index: Any) -> np.ndarray:
        with self._output.step():
            return self._dataset[self._window(index)]

    def __setitem__(self, index: Any, values: np.ndarray) -> None:
        with self._output.step():
            self._dataset[self._window(index)] = values


@contextmanager
def new_output(path: Path, **options: Any) -> Iterator[Output]:
    """Make an HDF5 file with h5py's `options`, and close it whatever happens."""
    with _SilentFile(path) as raw:
        file = None
        try:
            with signals.held():
                # Version 1.8 of the format, of 2008, is the first that holds attributes of any size.
                file = h5py.File(raw, "w", libver=("v108", "latest"), **options)
            yield Output(raw, file)
        finally:
            with signals.held():
                if file is not None:
                    file.close()
            raw.raise_any_error()
