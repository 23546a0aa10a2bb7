"""Wavelet transforms of any rank, as drivers over one single-axis step."""
