"""The bands of a wavelet frame, for the papers' denoiser: visiting them, sampling them and shrinking them."""
