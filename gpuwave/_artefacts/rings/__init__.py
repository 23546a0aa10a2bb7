"""Remove rings from reconstructed CT slices. `remover` runs these steps:

1. `gradients`: take the slice's gradient, and trust it where the slice is flat.
2. `polar`: average its radial part in cells of one sector and half a pixel of radius.
3. `profiles`: find the rings that explain those means, and spare round objects.
4. `polar` again: interpolate the rings at each pixel, to subtract them. The slice itself is never resampled.

Steps 1 to 3 run twice, the second time on the slice less its rings. Before all of them, `centre` finds the centre.
"""
