"""A short file per published method. `gpuwave.methods` is their public face."""
