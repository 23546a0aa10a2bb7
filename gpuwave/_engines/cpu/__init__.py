"""The CPU engine: Numba kernels for NumPy's arrays. Start at `engine`.

- Splits and merges: `filter_passes` plans them, `filter_kernel` runs them, and `weighted_sums` is its inner loop.
- The default's gains: `gain_program` compiles the network to steps on rows, `gain_strips` shares out the work, and
  `gain_interpreter` runs the steps, with `gain_rows` and `small_matrices`.
- The noise network: `block_kernel` describes the blocks, `tracer` records the network, and `trace_interpreter` runs it.
- The named methods: `histograms` ranks coefficients with `histogram_kernels` or `chunked_ranking`, and `context` runs
  `context_kernels`.
- `small_kernels` has the other primitives.
- `launcher`, `simd`, `emitter`, `jit`, `borders`, `buffers`, `threads` and `memory` serve them all.
"""
