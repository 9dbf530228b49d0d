"""Step 3: each format as labelled arrays, on the file's own grid and bands."""
