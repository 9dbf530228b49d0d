"""Point spread functions: from their parameters, or as a mission published them.

`shapes` and `missions` make them, `field` spreads one that changes off axis over an image, and
`kernels` turns any into the array that a grid convolves with. PSF files are read in `files.psfs`.
"""

from .missions import mission
from .shapes import gaussian, king

__all__ = ["gaussian", "king", "mission"]
