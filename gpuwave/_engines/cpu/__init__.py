"""The CPU engine: compiled kernels for NumPy's arrays. Start at `engine`. The kernels' source is in `kernels`.

- Splits and merges: `filter_passes` plans them.
- The default's gains: `gain_program` compiles the network to `gain_steps`, and `gain_strips` shares out the work.
- The noise network: `blocks` describes the blocks, and `traces` runs the network's trace.
- The named methods: `histograms` and `chunked_ranking` rank coefficients, and `context` models their context.
- Series: `products` mixes frames, and takes their scatter matrix.
- Calling a kernel: `compiled` loads it from the `kernel_cache` for this `target`, and passes it its `arguments`.
  `ahead_of_time` fills that cache.
- `launcher`, `buffers`, `threads`, `memory` and `cgroups` serve them all.
"""
