"""Running any denoiser in pieces that fit a budget, here or on a cluster. It knows no wavelets and no noise."""
