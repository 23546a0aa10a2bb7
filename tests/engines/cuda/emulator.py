"""Record launches with their arrays, and build the kernels' source for the CPU to replay them."""

import subprocess
from contextlib import contextmanager
from pathlib import Path
from unittest.mock import patch

import numpy as np

from gpuwave._engines.cuda import variants
from tests.support import need_program


def _numbers(*numbers):
    return np.array(numbers, np.int64).tobytes()


def _sized(parts):
    return _numbers(len(parts)) + b"".join(_numbers(len(part)) + part for part in parts)


def _extent(x):
    reaches = [(length - 1) * stride for length, stride in zip(x.shape, x.strides, strict=True)]
    return x.data.ptr + sum(min(r, 0) for r in reaches), x.data.ptr + sum(max(r, 0) for r in reaches) + x.itemsize


def _recording(cupy, variant, blocks, arguments, tables):
    """Its size, its arrays, its arguments, and which of those point where. `tables` may be pointed to by structs."""
    given = [x for one in arguments.values() for x in (one if isinstance(one, list) else [one])]
    arrays = [x for x in (*given, *tables) if isinstance(x, cupy.ndarray) and x.size]
    raw = [(np.uintp(x.data.ptr) if isinstance(x, cupy.ndarray) else x).tobytes() for x in variant.bind(arguments)]
    extents, contents, pointers = {x.data.ptr: _extent(x) for x in sorted(arrays, key=_extent)}, {}, []
    for number, argument in enumerate(raw):
        for place in range(0, len(argument) - 7, 8):
            if (address := int.from_bytes(argument[place : place + 8], "little")) in extents:
                start, stop = extents[address]
                cupy.cuda.runtime.memcpy((copy := np.empty(stop - start, np.uint8)).ctypes.data, start, len(copy), 2)
                contents[address] = copy.tobytes()
                pointers.append(_numbers(number, place, list(contents).index(address), address - start))
    sizes = _numbers(blocks, variant.threads)
    return sizes + _sized(contents.values()) + _sized(raw) + _numbers(len(pointers)) + b"".join(pointers)


@contextmanager
def recording(engine):
    """Collect each variant's launches."""
    found, start = {}, engine.start

    def record(variant, blocks, arguments):
        found.setdefault(variant, []).append(
            _recording(engine.cupy, variant, blocks, arguments, engine._tables.values())
        )
        start(variant, blocks, arguments)

    with patch.object(engine, "start", record):
        yield found


def build(launches, flags, folder, edit=str):
    """The program that replays them, and its argument. `edit` may change the kernels' source."""
    kernels = "".join(f"namespace v{i} {{\n{variant.body}\n}}\n" for i, variant in enumerate(launches))
    cases = "".join(
        f"case {i}: return bound(v{i}::{variant.kernel}, arguments);\n" for i, variant in enumerate(launches)
    )
    source = Path(__file__).with_name("emulator.hpp").read_text() + edit(variants.text_of("common.cuh") + kernels)
    source += "std::function<void()> kernel_numbered(long long number, const Arguments& arguments) {\n"
    source += f"switch (number) {{ {cases} }} std::abort(); }}"
    command = [need_program("g++"), "-std=c++17", "-pthread", "-w", *flags, "-x", "c++", "-", "-o", folder / "replay"]
    subprocess.run(command, input=source, text=True, check=True)
    (folder / "launches").write_bytes(b"".join(_numbers(i) + x for i, own in enumerate(launches.values()) for x in own))
    return folder / "replay", folder / "launches"
