"""One picture of what denoising did."""
