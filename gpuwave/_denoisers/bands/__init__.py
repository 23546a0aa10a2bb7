"""How the papers' denoiser shows single bands, and samples of them, to a method."""
