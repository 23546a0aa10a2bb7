"""The CuPy engine."""
