"""Numbers to bytes and back. Reading past the end, or a value out of range, is a damaged file."""

import struct
from math import isfinite


class Damaged(ValueError):
    """The error for a .gwz file that cannot be decoded."""

    def __init__(self, fault: str) -> None:
        super().__init__(f"the .gwz data are damaged: {fault}; use an intact copy")


class Writer(bytearray):
    """Bytes to which counts, floats and blocks are appended."""

    def counts(self, *values: int) -> None:
        """Append whole numbers from zero, as unsigned LEB128."""
        for value in values:
            while value > 127:
                self.append(128 | value & 127)
                value >>= 7
            self.append(value)

    def real(self, kind: str, *values: float) -> None:
        """Append little-endian floats. `kind` is the `struct` code: "e", "f" or "d", for 2, 4 or 8 bytes."""
        self += struct.pack(f"<{len(values)}{kind}", *values)

    def block(self, data: bytes) -> None:
        """Append bytes, after their count."""
        self.counts(len(data))
        self += data


class Reader:
    """A cursor over what a `Writer` wrote."""

    def __init__(self, data: bytes | memoryview) -> None:
        self._data = memoryview(data)
        self._position = 0

    def raw(self, size: int) -> memoryview:
        """The next `size` bytes."""
        start = self._position
        self._position = self._position + size
        if self._position > len(self._data):
            raise Damaged("they end too soon")
        return self._data[start : self._position]

    def count(self, most: int = 1 << 62, least: int = 0) -> int:
        """The next whole number, which must lie from `least` to `most`."""
        value = 0
        for shift in range(0, 63, 7):
            (byte,) = self.raw(1)
            value |= (byte & 127) << shift
            if byte < 128 and least <= value <= most:
                return value
            if byte < 128:
                break
        raise Damaged("a count is out of range")

    def real(self, kind: str, least: float = -1e308, most: float = 1e308) -> float:
        """The next float of that `kind`, which must lie from `least` to `most`."""
        (value,) = struct.unpack(f"<{kind}", self.raw(struct.calcsize(kind)))
        if not (isfinite(value) and least <= value <= most):
            raise Damaged("a number is out of range")
        return value

    def block(self) -> memoryview:
        """The next block of bytes."""
        return self.raw(self.count())

    def finish(self) -> None:
        """Check that everything has been read."""
        if self._position != len(self._data):
            raise Damaged("there are bytes left over")
