"""Finding the noise and the valid region from the data alone."""
