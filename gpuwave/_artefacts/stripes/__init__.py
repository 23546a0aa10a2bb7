"""Remove stripes that run down the columns of a picture. `remover` runs these steps:

1. `blocks`: reduce the rows to about 32 blocks, with each column's mean and roughness in each. That is a cell.
2. `defects`: find dead and fluctuating columns, zingers, and constant padding.
3. `response`: choose the scale, from linear to logarithmic, on which the stripes add to the picture.
4. `profile`: average the blocks, trusting each where the picture is flat.
5. `centred`: find the walls of round objects on the axis of rotation, which look like stripes.
6. `narrow` and `wide`: find the strong stripes in the profile. `dense` takes the many weak ones.
7. `varying` and `shadows`: find the stripes that change along their length.
8. `repair`: correct the samples, and interpolate across the defective columns.

`estimate` puts steps 2 to 7 together.
"""
