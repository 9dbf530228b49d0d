"""Step 5: the PSF, from an image, a table or a header, on the axes of the counts."""
