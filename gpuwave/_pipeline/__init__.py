"""Check arguments, pick the device, cut the work into tiles, and walk the bands."""
