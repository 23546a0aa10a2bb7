"""The file object that writers write through, so that no failed write passes unnoticed."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager
from io import BufferedRandom, FileIO, RawIOBase
from pathlib import Path
from typing import Any

from gpuwave._files import signals

NO_ROOM = errno.ENOSPC, errno.EFBIG, errno.EDQUOT  # a full disk, a limit on a file's size, a quota


class CheckedFile(RawIOBase):
    """A file that takes every byte or raises, and remembers its first `error`.

    It has no descriptor to offer. Given one, NumPy's ``tofile`` writes past Python, and drops its last error.
    """

    def __init__(self, path: Path, mode: str = "w+") -> None:
        self._file = FileIO(path, mode)
        self.name = str(path)
        self.mode = "rb+"
        self.error: OSError | None = None

    def readable(self) -> bool:
        return True

    def writable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return self._file.seek(offset, whence)

    def readinto(self, buffer: Any) -> int:
        return self._file.readinto(buffer) or 0

    def write(self, content: Any) -> int:
        """Write all of `content`. The system may take only a part of it at a time."""
        whole = rest = memoryview(content).cast("B")
        try:
            while rest:
                rest = rest[self._file.write(rest) :]
        except OSError as error:
            self._fail(error)
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            self._file.truncate(size)
        except OSError as error:
            self._fail(error)
        return self.tell() if size is None else size

    def close(self) -> None:
        super().close()
        self._file.close()

    def raise_any_error(self) -> None:
        """Raise the first error again, in case a library has caught it."""
        if self.error is not None:
            raise self.error

    def _fail(self, error: OSError) -> None:
        """Remember an error, and raise it."""
        self.error = self.error or error
        raise error


@contextmanager
def new_file(path: Path) -> Iterator[BufferedRandom]:
    """Yield a new file to write. If any byte did not reach it, the context raises that OSError and no other."""
    signals.check()
    raw = CheckedFile(path)
    try:
        with BufferedRandom(raw) as file:
            yield file
    finally:
        raw.raise_any_error()
