"""Compile every kernel variant with NVRTC, as CuPy would, and print registers and spills. It needs no GPU.

python -m tests.engines.cuda.compile_kernels 75 80 90 120
"""

import re
import sys
from collections import defaultdict

from gpuwave._engines.cuda import variants

CUPY_FLAGS = ("-ftz=true", "--device-as-default-execution-space")


def resources(architecture, source=None):
    """For each variant, its (registers, bytes spilled or on the stack, bytes of shared memory)."""
    from cupy.cuda import nvrtc

    code = (source or variants.source()) + "".join(variant.entry_point for variant in variants.all_variants())
    program = nvrtc.createProgram(code, "kernels.cu", [], [])
    try:
        nvrtc.compileProgram(
            program, [*variants.OPTIONS, *CUPY_FLAGS, f"-arch=sm_{architecture}", "--ptxas-options=-v"]
        )
    except nvrtc.NVRTCError as error:
        raise RuntimeError(nvrtc.getProgramLog(program)) from error
    assert nvrtc.getCUBIN(program)
    found = {}
    for name, report in re.findall(
        r"entry function '(\w+)'(.*?)(?=Compiling entry|\Z)", nvrtc.getProgramLog(program), re.S
    ):
        spilled = sum(map(int, re.findall(r"(\d+) bytes (?:spill|stack frame)", report)))
        shared = sum(map(int, re.findall(r"(\d+) bytes smem", report)))
        found[name] = int(re.search(r"Used (\d+) registers", report)[1]), spilled, shared
    return found


def main(architectures):
    from cupy.cuda import nvrtc

    spills = 0
    for architecture in architectures:
        by_kernel = defaultdict(list)
        for name, numbers in resources(architecture).items():
            by_kernel[re.sub(r"_float.*", "", name)].append(numbers)
        print("NVRTC {}.{}".format(*nvrtc.getVersion()), f"sm_{architecture}")
        for kernel, rows in sorted(by_kernel.items()):
            registers, spilled, shared = map(max, zip(*rows, strict=True))
            print(
                f"  {kernel:13} {len(rows):3} variants, at most {registers:3} registers, "
                f"{spilled} B spilled, {shared} B shared"
            )
            spills += spilled
    return int(spills > 0)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:] or ["75", "80", "90", "120"]))
