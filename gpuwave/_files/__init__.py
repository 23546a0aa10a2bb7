"""File formats, and placing results safely. `gpuwave.io` is its public face."""
