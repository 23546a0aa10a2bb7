"""Record a function of many small array operations once, so that one kernel can repeat it for every item.

`tracer` records it as `steps`. `cpu.traces` and `cuda.traces` run those. docs/architecture.md has an example.
"""
