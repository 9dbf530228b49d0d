"""Square cut-outs of the data round sources, on any two-dimensional grid."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ..grids.base import Array, Grid
from .footprints import Stamps, local_axes


def lattice(grid: Grid, anchors: Array, reach: int) -> Array:
    """The pixels, (n, side, side), nearest to a square lattice on each anchor's own axes."""
    axes, middle = local_axes(grid, anchors), grid.centres(anchors)
    pixels = anchors[:, None, None]
    for ring in range(1, reach + 1):
        pixels = np.pad(pixels, ((0, 0), (1, 1), (1, 1)), "edge")
        steps = np.indices(pixels.shape[1:]).transpose(1, 2, 0) - ring
        rim = abs(steps).max(-1) == ring
        near = grid.neighbours(pixels[:, rim].ravel()).reshape(len(anchors), -1, 9)
        apart = grid.centres(near) - (middle[:, None] + steps[rim] @ axes)[:, :, None]
        nearest = np.vecdot(apart, apart).argmin(-1)
        pixels[:, rim] = np.take_along_axis(near, nearest[..., None], -1)[..., 0]
    return pixels


def cell_pixels(grid: Grid, anchors: Array, cells: Array, side: int) -> Array:
    """The pixels, (n, cells, side²), of cells at these steps from each anchor. `side` is odd."""
    reach, (rows, columns) = int(abs(cells).max()), cells.T
    pixels = lattice(grid, anchors, side * reach + side // 2)
    blocks = pixels.reshape(len(anchors), 2 * reach + 1, side, -1, side).swapaxes(2, 3)
    return blocks[:, rows + reach, columns + reach].reshape(len(anchors), len(cells), -1)


def binned_stamps(stamps: Stamps, pixels: Array, size: int) -> Array:
    """Each source's patterns, (n, c, cells), summed over its cells and over the looks."""
    n, c, _ = stamps.values.shape
    matrix = stamps.matrix()
    folded = sparse.csr_array((matrix.data.copy(), matrix.indices % size, matrix.indptr))
    folded.resize(n * c, size)
    folded.sum_duplicates()
    wanted = np.repeat(pixels.reshape(n, -1), c, 0)
    values = folded[np.repeat(np.arange(n * c), wanted.shape[1]), wanted.ravel()]
    return values.reshape(n, c, *pixels.shape[1:]).sum(-1)
