"""Fit the default denoiser's weights: ``python -m training DATA``. Only this package needs PyTorch."""
