"""Denoise and compress in one step. docs/gwz-format.md specifies the file."""
