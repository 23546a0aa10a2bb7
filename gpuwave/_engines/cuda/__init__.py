"""The CUDA engine: kernels for CuPy's arrays, compiled when first used. Start at `engine`.

- `arrays` is the portable engine on CuPy, which everything here falls back on.
- `variants` generates a kernel's source from the folder ``kernels``, and `launcher` launches it.
- `filters`, `regions`, `blocks`, `traces` and `gains` fit the primitives to the kernels in the files of the same names.
- `fusion` makes one kernel of an elementwise function, and `chains` readies a trace for its kernel.
"""
