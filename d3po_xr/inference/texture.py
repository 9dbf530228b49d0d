"""A prior whose roughness changes from place to place, for skies that one spectrum does not fit.

A shell's rim sets the spectrum, and leaves the field far too free everywhere else. The *texture*
a(x) ≤ 1 multiplies the prior variance locally, and the spectrum is then held. As a(x) is smooth,
the estimate is the same if it multiplies the likelihood instead, which keeps the prior diagonal.
Every variance computed in that way is too large by the factor 1 / a(x), and every χ² too small.
"""

from __future__ import annotations

import numpy as np

from ..grids.base import Array
from .freedom import Survey
from .problem import State

#: It is learned once a cycle gains less than this from the spectrum, and held after this cycle.
_SETTLED, _LAST_CYCLE = 1.0, 12
#: It is measured in a ring of this many PSF widths, so that a source cannot raise its own bar.
_RING = 3.5
#: The typical value counts as this many modes in each ring.
_PRIOR_MODES = 0.5
_LIMITS = (0.05, 1.0)
#: Each ring keeps the weight of this many photons, so that the data still set the long waves.
_PHOTONS = 10.0
#: A Gaussian field's fine structure has a kurtosis of 3. A sky gets a texture above this.
_PATCHY = 3.5


def _patchy(ratio: Array, modes: Array) -> bool:
    kurtosis = (modes @ ratio**2) * modes.sum() / (modes @ ratio) ** 2
    return bool(kurtosis > _PATCHY + 2 * np.sqrt(24 / modes.sum()))


def update(survey: Survey, state: State, gained: float) -> float:
    """Match the texture to the fine structure of s. Returns the rms change of its log."""
    problem = survey.problem
    learned = problem.soft and problem.diffuse and problem.spectrum != "fixed"
    if not learned or gained > _SETTLED or (state.cycle > _LAST_CYCLE and len(state.texture)):
        return 0.0
    grid, shells, width = problem.grid, problem.shells, max(problem.response.width, 1)
    band = grid.gaussian(width) - grid.gaussian(2.5 * width)
    variance, determined = problem.variance(state.log_power), survey.freedom.determined
    power = shells.sum(band**2) * variance
    shown = determined @ power + 1e-100
    # Independent modes in each pixel, counted less where they are mostly noise.
    density = shown**2 / (determined**2 @ (shells.sum(band**4) * variance**2) + 1e-200)
    density *= np.sqrt(shown / (power.sum() + 1e-100)) / grid.size
    modes = survey.lookup(density) * problem.allowed
    ratio = grid.synthesise(survey.point.modes * band) ** 2 / survey.lookup(shown)
    area = (4 * np.pi * (_RING * width) ** 2) ** (grid.ndim / 2)
    if modes @ ratio < 1 or not (len(state.texture) or _patchy(ratio, modes)):
        return 0.0
    photons = area * grid.smooth(problem.response.total(survey.point.smooth), _RING * width)
    if not len(state.texture) and np.median(photons[problem.allowed]) < 2 * _PHOTONS:
        return 0.0

    ring = (4 * grid.gaussian(_RING * width) - grid.gaussian(_RING * width / 2)) / 3
    ring = ring * (area / grid.size)
    count, total = grid.synthesise(grid.analyse(np.array([modes, modes * ratio])) * ring).clip(0)
    old = survey.point.energy.texture
    typical = np.exp(
        modes @ np.log((total + _PRIOR_MODES * old) / (count + _PRIOR_MODES)) / modes.sum()
    )
    new = ((total + _PRIOR_MODES * typical) / (count + _PRIOR_MODES)).clip(*_LIMITS)
    new = np.maximum(new, _PHOTONS / photons.clip(_PHOTONS))
    state.texture = np.sqrt(new * old) if len(state.texture) else new
    return float(np.sqrt(modes @ np.log(state.texture / old) ** 2 / modes.sum()))
