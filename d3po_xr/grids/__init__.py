"""Pixel geometry and harmonic bases. `base` is the contract; each grid has a file."""
