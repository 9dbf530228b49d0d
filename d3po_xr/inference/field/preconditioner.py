"""An approximate inverse of the curvature that follows the local depth of the data.

A diagonal in the harmonic basis knows only the mean information w̄, while the real w(x) spans
decades, and is zero in margins and gaps. So each octave of frequency is taken to a grid just fine
enough for it, and scaled there by what the diagonal gets wrong: (1 + w̄x) / (1 + w(x) x).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...grids.base import Array, Grid

#: Octaves whose signal-to-noise ratio is below this everywhere are left to the diagonal.
_FELT = 10.0
#: An octave feels w within this share of its wavelength, and never less than this share of w̄.
_NEAR, _LEAST = 0.17, 0.002
#: Waves longer than the data's extent over this form one group.
_LOWEST = 6.0


@dataclass(frozen=True)
class _Octave:
    grid: Grid
    #: Its modes, as numbered on the first grid and on its own.
    modes: Array
    places: Array
    window: Array
    scale: Array


class Preconditioner:
    """For S⁻¹ + JᵀWJ on `grid`, whose modes have the mean signal-to-noise `ratio`.

    `depth` gives, for a frequency, the modes of the map by which that ratio is to be multiplied,
    and `contrast` is about its greatest value.
    """

    def __init__(
        self,
        grid: Grid,
        precision: Array,
        ratio: Array,
        depth: Callable[[float], Array],
        contrast: float,
        fundamental: float,
    ) -> None:
        self._root = (precision * (1 + ratio)) ** -0.5
        lowest = _LOWEST * fundamental
        place = np.log2(np.maximum(grid.frequency / lowest, 1))
        top = int(np.ceil(place[ratio * contrast > _FELT].max(initial=0) - 0.5))
        self._rest = np.sin(np.pi / 2 * (place - top).clip(0, 1), dtype=np.float32) ** 2
        self._octaves = []
        modes = np.arange(len(precision))
        for n in range(top, -1, -1):
            centre = lowest * 2**n
            if (coarse := grid.coarsen(2 * centre)) is not None:
                grid, modes = coarse.grid, modes[coarse.modes]
            places = np.flatnonzero(abs(place[modes] - n) < 1)
            own = modes[places]
            window = np.cos(np.pi / 2 * (place[own] - n), dtype=np.float32)
            weight = window**2 / (window @ window + 1e-30)
            typical = np.exp(weight @ np.log(ratio[own] + 1e-6))
            felt = grid.synthesise(depth(centre)[modes] * grid.gaussian(_NEAR / centre)).clip(
                _LEAST
            )
            scale = (1 + typical) / (1 + typical * felt) / grid.size
            self._octaves.append(_Octave(grid, own, places, window, scale.astype(np.float32)))

    def __call__(self, residual: Array) -> Array:
        # Single precision is enough for a guess, once the numbers are of order 1.
        whitened = residual * self._root
        size = abs(whitened).max() + 1e-300
        whitened = (whitened / size).astype(np.float32)
        result = whitened * self._rest
        for octave in self._octaves:
            modes = np.zeros((*residual.shape[:-1], len(octave.grid.frequency)), np.float32)
            modes[..., octave.places] = whitened[..., octave.modes] * octave.window
            field = octave.grid.synthesise(modes)
            field *= octave.scale
            result[..., octave.modes] += (
                octave.grid.analyse(field)[..., octave.places] * octave.window
            )
        return result * (size * self._root)
