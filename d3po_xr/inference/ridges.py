"""A second opinion on sources that sit on rims and filaments.

The prior of s is isotropic, so a rim's steep sides make it expect knots along the rim too, and
these absorb real sources. Here the counts round a candidate are weighed, with the point and
without it, under Gaussian processes of every direction, length and strength. The counts enter by
their square root, in which their noise is nearly white. The outcome hardly depends on which of the
components holds the light at present.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import special

from ..grids.base import Array
from ..model.point_prior import log_mass_below
from . import patches
from .energy import Point
from .footprints import Stamps, deposit, source_prior
from .problem import Sources

#: The radius of a patch, in PSF widths.
RADIUS = 4.7
#: The judgement is linear in the flux, so sources beyond this significance are not put to it.
BRIGHTEST = 14.0
#: Correlation lengths across and along, and the curvature, in PSF widths; the directions tried;
#: the prior weight.
_SHAPES = (
    (2, 2, 0, 1, 0.3),
    (3, 3, 0, 1, 1),
    (4.5, 4.5, 0, 1, 4),
    (8, 8, 0, 1, 1),
    (2, 8, 0, 10, 0.5),
    (3, 6, 0, 6, 1),
    (3, 12, 0, 10, 1),
    (3, 12, 0.07, 16, 0.5),
)
#: Variances of the processes, in units of the noise's.
_STRENGTHS = 0.05 * 4.0 ** np.arange(9)
#: In units of its variance, a process also has an offset, and knots of half its lengths.
_OFFSET, _KNOTS = 3.0, 0.03
#: Eigenvectors kept of each process, and sources weighed at a time.
_RANK, _BATCH = 48, 128
#: A source is also tried this many PSF widths to either side.
_SHIFT = 0.45
#: Between these values of χ² for each cell, the processes cease to describe a patch.
_MISFIT = (1.4, 1.9)


@dataclass(frozen=True)
class Processes:
    """Covariances V = 1 + strength × K of the cells of a patch, by the eigenvectors of each K."""

    #: Steps from the middle, (cells, 2), and the eigenvectors, (shapes, rank, cells).
    cells: Array
    vectors: Array
    #: The eigenvalues of 1 − V⁻¹, (shapes, strengths, rank).
    absorbed: Array
    #: The log prior of each process, less ½ log det V.
    log_weight: Array

    def products(self, patterns: Array) -> Array:
        """aᵀV⁻¹b, (processes, n, c, c), for all pairs of the c `patterns`, (n, c, cells)."""
        n, c, cells = patterns.shape
        along = self.vectors.reshape(-1, cells) @ patterns.reshape(-1, cells).T
        along = along.reshape(len(self.vectors), -1, n, c)
        first, second = np.triu_indices(c)
        pairs = (along[..., first] * along[..., second]).reshape(*along.shape[:2], -1)
        taken = (self.absorbed @ pairs).reshape(-1, n, len(first))
        pair = np.zeros((c, c), int)
        pair[first, second] = pair[second, first] = np.arange(len(first))
        return patterns @ patterns.swapaxes(1, 2) - taken[..., pair]


def _correlation(cells: Array, across: float, along: float, bend: float, angle: float) -> Array:
    cos, sin = np.cos(angle), np.sin(angle)
    u, v = cells @ [cos, sin], cells @ [-sin, cos]
    scaled = np.column_stack([(u - bend * v**2 / 2) / across, v / along])
    apart = scaled[:, None] - scaled
    return np.exp(-np.vecdot(apart, apart) / 2)


@lru_cache(maxsize=4)
def processes(width: float) -> Processes:
    """For a PSF that is so many cells wide."""
    reach = int(RADIUS * width)
    cells = np.indices((2 * reach + 1,) * 2).reshape(2, -1).T - reach
    cells = cells[np.hypot(*cells.T) <= RADIUS * width]
    kernels, priors = [], []
    for across, along, bend, turns, weight in _SHAPES:
        for angle in np.linspace(0, (2 if bend else 1) * np.pi, turns, endpoint=False):
            smooth = _correlation(cells / width, across, along, bend, angle)
            # Knots of the narrowest shapes would be points themselves.
            kernels.append(smooth + _KNOTS * (across > 2) * smooth**4 + _OFFSET)
            priors.append(np.log(weight / turns))
    values, vectors = np.linalg.eigh(kernels)
    signal = _STRENGTHS[:, None] * values[:, None, -_RANK:].clip(0)
    log_weight = np.array(priors)[:, None] - np.log1p(signal).sum(-1) / 2
    vectors = np.ascontiguousarray(vectors[..., -_RANK:].swapaxes(1, 2))
    return Processes(cells, vectors, signal / (1 + signal), log_weight.ravel())


def apply_to(point: Point) -> bool:
    """Only a patchy sky needs them, and only a surface has directions that are cheap to try."""
    return point.energy.problem.grid.ndim == 2 and len(point.energy.state.texture) > 0


def _root(counts: Array) -> Array:
    """Anscombe's transform, after which Poisson noise has a variance of about 1."""
    return 2 * np.sqrt(counts + 0.375)


class Cutouts:
    """The data round some pixels without the sources, in cells about as wide as the PSF."""

    def __init__(self, point: Point) -> None:
        problem = point.energy.problem
        self.grid, response = problem.grid, problem.response
        self.side = 1 + 2 * int(response.width / 2.4 + 0.3)
        self.family = processes(round(max(response.width / self.side, 0.8), 1))
        data = problem.counts, point.expected, point.unresolved, response.flat
        self.maps = [response.total(values * response.seen) for values in data]
        exposure, blurred = self.maps[-1], response.looks[0].blur.apply(point.diffuse).clip(0)
        sky = np.divide(response.total(point.smooth), exposure, out=blurred, where=exposure > 0)
        self.maps.append(sky / self.side**2)

    def pixels(self, anchors: Array) -> Array:
        return patches.cell_pixels(self.grid, anchors, self.family.cells, self.side)

    def data(self, pixels: Array, light: Array | float) -> tuple[Array, Array]:
        """With this much of the sources' `light` left in: the data, and the size of one count,
        in units of the noise."""
        counts, expected, unresolved, exposure, sky = (m[pixels].sum(-1) for m in self.maps)
        # Gaps are filled from the diffuse map, so that all patches share their eigenvectors.
        level = unresolved + light + (exposure.max(1, keepdims=True) - exposure) * sky
        bias = 0.5 * np.expm1(-1.5 * expected) / _root(expected)
        data = _root(level) + _root(counts) - _root(expected) - bias
        return data - data.mean(1, keepdims=True), 2 / _root(np.maximum(expected, level))


def _batches(count: int) -> list[Array]:
    return np.array_split(np.arange(count), -(-count // _BATCH))


def _marginalise(family: Processes, patterns: Array, shift: float, prior: Array) -> Array:
    """Sum over the processes and the positions, and integrate over the flux."""
    held = np.linalg.norm(patterns[:, 1], axis=1) + 1e-100
    patterns[:, 1:] /= held[:, None, None]
    products = family.products(patterns)
    weight = special.log_softmax(family.log_weight[:, None] - products[..., 0, 0] / 2, 0)
    weight, products = weight.astype(np.float32), products.astype(np.float32)
    trials = np.ones((1, 1), np.float32)
    if patterns.shape[1] > 2:
        steps = (np.indices((3, 3)).reshape(2, -1) - 1) * shift
        trials = np.vstack([np.ones(9), steps]).astype(np.float32)
    squares = (trials[:, None] * trials).reshape(-1, trials.shape[1])
    information = (products[..., 1:, 1:].reshape(*weight.shape, -1) @ squares).clip(1e-4)
    noise = information**-0.5
    significance = (products[..., 0, 1:] @ trials * noise).clip(1)
    flux, (beta, eta) = significance * noise, prior
    logs = weight[..., None] + significance**2 / 2 + np.log(noise)
    logs -= beta[:, None].astype(np.float32) * np.log(flux)
    top = logs.max((0, 2))
    mass = np.exp(logs - top[:, None])
    total = mass.sum((0, 2))
    mean = (mass * flux).sum((0, 2)) / total
    spread = np.sqrt((mass * (noise**2 + (flux - mean[:, None]) ** 2)).sum((0, 2)) / total)
    mean, spread = mean / held, spread / held
    evidence = top + np.log(total * np.sqrt(2 * np.pi) / trials.shape[1] * held ** (beta - 1))
    log_odds = evidence - eta / mean - log_mass_below(spread, beta, eta)
    chi2 = (mass * (products[..., 0, :1] - significance**2)).sum((0, 2)) / total
    sound = np.interp(chi2 / len(family.cells), _MISFIT, (1, 0))
    return np.array([log_odds, mean, spread, sound])


def weigh(point: Point, sources: Sources, stamps: Stamps) -> Array:
    """Rows of the log odds of each source, the mean and standard deviation of its flux, and how
    far, from 0 to 1, these can be believed."""
    problem, cutouts, found = point.energy.problem, Cutouts(point), []
    prior = np.array(source_prior(problem, point.energy.state, sources))
    shift = _SHIFT * problem.response.width
    for rows in _batches(len(sources)):
        pixels = cutouts.pixels(sources.anchor[rows])
        images = patches.binned_stamps(stamps[rows], pixels, problem.grid.size)
        data, count = cutouts.data(pixels, sources.mean[rows, None] * images[:, 0])
        patterns = np.concatenate([data[:, None], images * count[:, None]], 1)
        found.append(_marginalise(cutouts.family, patterns, shift, prior[:, rows]))
    verdicts = np.concatenate(found, 1)
    # The trial positions together stand for this many pixels.
    verdicts[0] += 2 * np.log(max(3 * shift, 1))
    return verdicts


def misfit_as_ridge(point: Point, sources: Sources) -> Array:
    """The χ² that each source's patch loses if all these sources are taken for diffuse flux."""
    problem, cutouts, found = point.energy.problem, Cutouts(point), []
    response, family = problem.response, cutouts.family
    light = response.total(response.scatter(*deposit(problem.grid, sources, sources.mean)))
    for rows in _batches(len(sources)):
        pixels = cutouts.pixels(sources.anchor[rows])
        both = [cutouts.data(pixels, left)[0] for left in (0.0, light[pixels].sum(-1))]
        chi2 = family.products(np.stack(both, 1)).diagonal(0, -2, -1)
        evidence = special.logsumexp(family.log_weight[:, None, None] - chi2 / 2, 0)
        found.append(2 * (evidence[:, 0] - evidence[:, 1]))
    return np.concatenate(found)
