"""What a fit is given, and what it works on. Flux is in counts at the typical exposure."""

from __future__ import annotations

from dataclasses import dataclass, field, fields
from functools import cached_property

import numpy as np

from ..grids.base import Array, Grid
from ..model.diffuse_prior import Shells, SpectrumPrior
from ..model.likelihood import Poisson
from ..model.response import Response

#: For this many cycles, updates are taken whole.
_BRISK_CYCLES = 10


@dataclass(frozen=True)
class Problem:
    response: Response
    #: Data vectors; where nothing was observed the counts are 0 and the background is 1.
    counts: Array
    background: Array
    #: Backgrounds whose level is fitted, (levels, data).
    templates: Array
    spectrum_prior: SpectrumPrior
    #: "critical", "classical", or "fixed" at `fixed_variance`, which has a value for each shell.
    spectrum: str = "critical"
    fixed_variance: Array | None = None
    #: Numbers or maps. An η of None is learned.
    beta: Array | float = 1.5
    eta: Array | float | None = None
    gibbs: bool = True
    diffuse: bool = True
    points: bool = True
    #: Sources have a free position and a probability, in place of the paper's flux per pixel.
    soft: bool = True

    @property
    def grid(self) -> Grid:
        return self.response.grid

    @property
    def shells(self) -> Shells:
        return self.spectrum_prior.shells

    @cached_property
    def likelihood(self) -> Poisson:
        return Poisson(self.counts)

    @cached_property
    def level(self) -> float:
        """Log of the flux that s = 0 stands for: the mean count rate."""
        return float(np.log(max(self.counts.sum(), 0.5) / self.response.flat.sum()))

    @cached_property
    def transfer(self) -> Array:
        """The squared transfer function of the PSF in each shell."""
        return self.shells.mean(self.response.transfer)

    @cached_property
    def depth(self) -> float:
        """The counts in a bright pixel of the diffuse sky."""
        counts, seen = (self.response.total(data) for data in (self.counts, self.response.seen))
        return max(float(np.percentile(counts[seen], 80)), 1.0)

    @cached_property
    def probe(self) -> Array:
        """Random signs on the data, the same in every cycle, for estimating traces."""
        return np.random.default_rng(0).choice(np.array([-1, 1], np.int8), self.response.size)

    @cached_property
    def subpixel(self) -> bool:
        """Only a PSF that spans pixels tells where in its pixel a source lies."""
        return self.soft and self.response.width > 0.5

    @cached_property
    def allowed(self) -> Array:
        """Pixels that may hold a source: enough of its light would be seen to tell it is one."""
        response, inside = self.response, self.grid.inside
        covered = sum(look.blur.adjoint(1.0 * (look.after > 0)) for look in response.looks)
        covered = np.asarray(covered)[inside]
        allowed = np.zeros(self.grid.size, bool)
        allowed[inside] = (covered > 0.1 * covered.max()) & (response.sensitivity[inside] > 1e-4)
        return allowed

    @cached_property
    def one_sided(self) -> Array:
        """How much freer the diffuse field is beside an edge or a gap than amid the data."""
        response = self.response
        covered = self.grid.smooth(
            response.total(1.0 * response.seen).clip(0, 1), 2 * response.width
        )
        return (covered / covered.max()).clip(0.3) ** -2.0

    def variance(self, log_power: Array) -> Array:
        """The prior variance S of the modes in each shell."""
        if self.fixed_variance is not None:
            return self.fixed_variance
        return self.shells.variance(log_power)


@dataclass
class Sources:
    """The pixels of the point field that stand above its floor, one row each."""

    #: The nearest pixel, and the position within it along the pixel's own axes, (n, ndim).
    anchor: Array
    offset: Array
    #: Mean and standard deviation of the flux if the source is real, and the chance that it is.
    flux: Array
    spread: Array
    probability: Array
    #: Significance with the diffuse field free, and the χ² by which a wider profile fits better.
    significance: Array
    extension: Array
    #: Step-size control for the mean flux and each axis, (n, 1 + ndim).
    gain: Array
    last_step: Array

    @classmethod
    def at(cls, anchor: Array, ndim: int) -> Sources:
        """Sources with no flux yet."""
        n = len(anchor)
        flux, spread, probability, significance, extension = np.zeros((5, n))
        control = np.ones((n, 1 + ndim)), np.zeros((n, 1 + ndim))
        offset = np.zeros((n, ndim))
        return cls(anchor, offset, flux, spread, probability, significance, extension, *control)

    def __len__(self) -> int:
        return len(self.anchor)

    def __getitem__(self, rows: Array) -> Sources:
        return Sources(*(getattr(self, f.name)[rows] for f in fields(self)))

    def __add__(self, other: Sources) -> Sources:
        pairs = ((getattr(self, f.name), getattr(other, f.name)) for f in fields(self))
        return Sources(*(np.concatenate(pair) for pair in pairs))

    @property
    def mean(self) -> Array:
        return self.probability * self.flux

    @property
    def variance(self) -> Array:
        return self.probability * (self.spread**2 + (1 - self.probability) * self.flux**2)

    @property
    def sure(self) -> Array:
        """Sources beyond doubt, whose fluxes are fitted together with the diffuse field."""
        return self.probability == 1


@dataclass
class State:
    """Everything that one cycle hands to the next, so that a saved fit resumes exactly."""

    #: Harmonic coefficients of m⁽ˢ⁾, and the map D̂⁽ˢ⁾ that the Gibbs estimator adds to it.
    modes: Array
    variance: Array
    #: τ at the knots, with its step-size control.
    log_power: Array
    power_step: Array
    power_gain: float
    sources: Sources
    #: The point field away from the sources.
    floor: Array
    eta: float
    #: Levels of the background templates.
    levels: Array
    #: The relative error of the PSF.
    mismatch: float
    #: The counts in a bright pixel beyond which the likelihood is tempered.
    depth: float
    cycle: int = 0
    #: Where sources were removed. A place that keeps failing is not tried again.
    graves: Array = field(default_factory=lambda: np.zeros(0, int))
    #: The map by which the prior variance of s is multiplied; empty if it is 1 everywhere.
    texture: Array = field(default_factory=lambda: np.zeros(0))

    @property
    def pace(self) -> float:
        """The share of an update that is taken. A fit that lasts is likely to be swinging."""
        return float(np.clip(_BRISK_CYCLES / max(self.cycle, 1), 0.05, 1))


def at(value: Array | float, pixels: Array) -> Array:
    """A prior parameter, which is a number or a map, in some pixels."""
    return value[pixels] if isinstance(value, np.ndarray) else np.full(pixels.shape, value)
