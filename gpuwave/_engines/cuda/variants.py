"""The kernels that can be launched, their source, and the checks that CuPy's `RawKernel` does not make."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from itertools import product
from typing import Any

import numpy as np

OPTIONS = ("-std=c++17",)
THREADS, RUN = 128, 512  # as in the source
UNROLLED_TAPS = (1, 2, 3, 4, 5, 7, 8, 9, 16)

_FILES = ("common.cuh", "filtering.cu", "shrinking.cu", "reducing.cu", "gains.cu")
_C_TYPES = {"float32": "float", "float64": "double"}
_FILTERS = tuple(product((0, *UNROLLED_TAPS), (1, 2)))
# The default denoiser's banks, as channels along (planes, rows, columns), with the width of its network.
_BANKS = (1, 1, 3, 10), (1, 7, 7, 10), (1, 3, 3, 10), (3, 3, 3, 10), (1, 3, 3, 15), (3, 3, 3, 15)
# The values that each kernel's integer template parameters can take.
CONSTANTS: dict[str, tuple[tuple[int, ...], ...]] = {
    "split": _FILTERS,
    "merge": _FILTERS,
    "removed": ((0,), (1,), (2,), (3,)),
    "enter": _BANKS,
    "context": tuple(sorted({(min(rows, 3), width) for _, rows, _, width in _BANKS})),
    "leave": _BANKS,
    "overlap": tuple(sorted({bank[:3] for bank in _BANKS})),
    **dict.fromkeys(("resample", "apply_matrix", "dot", "middles"), ((),)),
}


@cache
def source() -> str:
    return "\n".join(files(__package__).joinpath(name).read_text() for name in _FILES)


@cache
def _parameters(kernel: str) -> list[tuple[str, str]]:
    """Each parameter's declared type and name."""
    declared = re.findall(rf"__device__ void {kernel}\((.*?)\) {{", source(), re.DOTALL)[0]
    return [(" ".join(words[:-1]), words[-1]) for words in map(str.split, declared.split(","))]


@dataclass(frozen=True)
class Variant:
    """One kernel, at one precision and one choice of its constants."""

    kernel: str
    dtype: str
    constants: tuple[int, ...] = ()

    @property
    def name(self) -> str:
        return "_".join(map(str, (self.kernel, self.dtype, *self.constants)))

    @property
    def entry_point(self) -> str:
        """Plain C linkage, which lets CuPy keep the compiled kernel on disk."""
        real, parameters = _C_TYPES[self.dtype], _parameters(self.kernel)
        declared = ", ".join(f"{kind.replace('T*', real + '*')} {name}" for kind, name in parameters)
        call = f"{self.kernel}<{', '.join(map(str, (real, *self.constants)))}>({', '.join(n for _, n in parameters)})"
        return f'extern "C" __global__ void __launch_bounds__(THREADS, 1) {self.name}({declared}) {{ {call}; }}\n'

    def bind(self, arguments: dict[str, Any]) -> tuple[Any, ...]:
        """The arguments in the kernel's order, each of exactly the type that it declares."""
        parameters = _parameters(self.kernel)
        if set(arguments) != {name for _, name in parameters}:
            raise TypeError(f"kernel {self.name} takes {[name for _, name in parameters]}, not {list(arguments)}")
        return tuple(self._checked(kind, name, arguments[name]) for kind, name in parameters)

    def _checked(self, kind: str, name: str, value: Any) -> Any:
        if "*" not in kind:
            if not isinstance(value, int | np.integer):
                raise TypeError(f"{name} of kernel {self.name} must be an integer, not {value!r}")
            return np.int64(value)
        wanted = self.dtype if "T*" in kind else "int64" if "i64*" in kind else "float64"
        if isinstance(value, np.ndarray) or value.dtype != wanted or not value.flags.c_contiguous:
            raise TypeError(f"{name} of kernel {self.name} must be a C-ordered {wanted} array on the device")
        return value


def all_variants() -> Iterator[Variant]:
    for (kernel, choices), dtype in product(CONSTANTS.items(), _C_TYPES):
        yield from (Variant(kernel, dtype, constants) for constants in choices)
