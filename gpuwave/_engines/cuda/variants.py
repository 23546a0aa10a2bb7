"""Generate the CUDA C++ source of one kernel, and check its arguments, as CuPy's `RawKernel` does not.

The source is common.cuh, the float type `T`, the kernel's constants, and its .cu file without the other kernels. So
each compiles alone, with its sizes known. A kernel is found by its form, ``KERNEL name(parameters) {`` up to the first
``}`` that starts a line. It takes C-ordered arrays, and runs on a one-dimensional grid of blocks.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from importlib.resources import files
from typing import Any

import numpy as np

OPTIONS = ("-std=c++17",)
# As in common.cuh: the threads of a block, and the samples that it takes in an elementwise kernel.
THREADS = 256
PIECE = 2048
# Kernels count in 32 bits, so anything larger takes the portable path. A length needs two bits to spare, for mirroring.
MAX_SIZE = 1 << 31
MAX_LENGTH = 1 << 29

_NEEDING_NETWORK = ("gains.cu", "hidden_layer.cu", "whole_pass.cu")
_NEEDING_BANKS = (*_NEEDING_NETWORK, "low_pass.cu")
_KERNEL = re.compile(r"^KERNEL (\w+)\((.*?)\) {\n.*?^}\n", re.DOTALL | re.MULTILINE)
_TYPES = {"float32": "float", "float64": "double"}
# Threads that must fit in a multiprocessor, which bounds their registers: half of sm_80's, and half of sm_75's.
_RESIDENT_THREADS = {"float32": 1024, "float64": 512}
_NUMBERS = {"int": np.int32, "u32": np.uint32, "i64": np.int64, "double": np.float64}
_ELEMENTS = {"bool": np.bool_} | _NUMBERS
_NULL = np.uintp(0)


@cache
def text_of(file: str) -> str:
    """The text of a file in the folder of kernels."""
    return files(__package__).joinpath("kernels", file).read_text()


@cache
def _kernels() -> dict[str, tuple[str, str]]:
    """By its name, each kernel's file and the text of its parameters."""
    names = (path.name for path in files(__package__).joinpath("kernels").iterdir() if path.name.endswith(".cu"))
    return {kernel: (file, declared) for file in names for kernel, declared in _KERNEL.findall(text_of(file))}


def by_value(*values: np.ndarray) -> np.ndarray:
    """A struct of these arrays, in the form that CuPy passes by value. They must need no padding."""
    data = b"".join(part.tobytes() for part in values)
    return np.frombuffer(data, f"V{len(data)}")


@dataclass(frozen=True)
class Variant:
    """One kernel, at one precision and one choice of its constants."""

    kernel: str
    dtype: np.dtype
    constants: tuple[tuple[str, Any], ...]  # numbers, and types as text

    @cached_property
    def threads(self) -> int:
        """The threads of a block: `THREADS`, unless the constant BLOCK_THREADS says otherwise."""
        return int(dict(self.constants).get("BLOCK_THREADS", THREADS))

    @property
    def body(self) -> str:
        """Its own part of the source, which follows common.cuh."""
        file = _kernels()[self.kernel][0]
        lines = [f"typedef {_TYPES[self.dtype.name]} T;"]
        if file in _NEEDING_BANKS:
            lines.append(text_of("banks.cuh"))
        for name, value in self.constants:
            lines += [f"typedef {value} {name};" if isinstance(value, str) else f"constexpr auto {name} = {value};"]
        if file in _NEEDING_NETWORK:
            lines.append(text_of("network.cuh"))
        without_others = _KERNEL.sub(lambda match: match[0] if match[1] == self.kernel else "", text_of(file))
        return "\n".join([*lines, without_others])

    @property
    def source(self) -> str:
        """The whole text that NVRTC compiles."""
        resident = _RESIDENT_THREADS[self.dtype.name] // self.threads
        entry = f'#define KERNEL extern "C" __global__ void __launch_bounds__({self.threads}, {resident})'
        return "\n".join([text_of("common.cuh"), entry, self.body])

    def bind(self, arguments: dict[str, Any]) -> tuple[Any, ...]:
        """The arguments in the kernel's order, each of exactly the type that it declares."""
        if arguments.keys() != self._parameters.keys():
            raise TypeError(f"kernel {self.kernel} takes {list(self._parameters)}, not {list(arguments)}")
        return tuple([convert(arguments[name]) for name, convert in self._parameters.items()])

    @cached_property
    def _parameters(self) -> dict[str, Callable[[Any], Any]]:
        """By name and in order, the function that checks and converts each argument."""
        declared = re.split(r",(?![^<]*>)", re.sub(r"\b(const|__restrict__)\b", "", _kernels()[self.kernel][1]))
        return {name: self._converter("".join(kind), name) for *kind, name in map(str.split, declared)}

    def _converter(self, kind: str, name: str) -> Callable[[Any], Any]:
        """The function that turns an argument into the C type `kind`, or raises TypeError.

        A `char*` takes any array with any strides, and a pointer to a struct any C-ordered one. None is a null pointer.
        """
        element = self.dtype if "T*" in kind or kind == "Quad*" else _ELEMENTS.get(kind.removesuffix("*"))

        def array(x: Any) -> Any:
            if x is None:
                return _NULL
            is_packed = kind == "char*" or x.flags.c_contiguous
            if isinstance(x, np.ndarray) or not is_packed or (element is not None and x.dtype != element):
                raise TypeError(f"{name} of kernel {self.kernel} must be a C-ordered {kind} on the device")
            return x

        def pointers(arrays: list[Any]) -> np.ndarray:
            return by_value(np.array([0 if x is None else array(x).data.ptr for x in arrays], np.uintp))

        def number(value: Any) -> Any:
            if kind != "T" and not isinstance(value, int):
                raise TypeError(f"{name} of kernel {self.kernel} must be an integer, not {value!r}")
            return _NUMBERS.get(kind, self.dtype.type)(value)

        if kind.startswith("Values<T*"):
            return pointers
        if kind.endswith("*"):
            return array
        return number if kind in (*_NUMBERS, "T") else lambda struct: struct


variant_of = lru_cache(maxsize=512)(Variant)
