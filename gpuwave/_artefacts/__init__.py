"""Remove faults that are not random noise: `stripes`, `rings` and `spikes`.

Each has a `Remover`, which `_pieces` runs as it runs a denoiser. The engines make every pass over the samples. What
those passes gather is small, and is judged on the host, with the `filters`.
"""
