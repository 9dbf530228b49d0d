"""The Gaussian approximation of the posterior round a fit.

The diffuse field, the source fluxes and their positions vary together, so each error holds the
confusion with the others. The spectrum's uncertainty enters through the fit's response to it.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ..grids.base import Array
from . import newton, solver, spectrum
from .curvature import Curvature
from .energy import Energy
from .footprints import Stamps, shares, shares_and_slopes
from .placement import position_precision
from .problem import Problem, State

#: Draws are solved in batches of about this many numbers, which stay in the cache.
_BATCH = 100_000
#: A draw is solved until further steps add less than this share of its χ².
_DRAW_SHARE = 3e-4
#: Far beyond the data τ is very uncertain, but the data bound it from above.
_MOST_SPECTRUM_VARIANCE = 1.5
#: The texture is itself uncertain, so errors take it only to this power.
_CALM_BELIEVED = 0.6
#: Parameters less correlated than this are taken as unrelated, and at most so many as related.
_UNRELATED, _LARGEST_GROUP = 0.02, 120


class Posterior:
    """The parameters are, for each source, its relative flux and any offsets; then the levels."""

    def __init__(self, problem: Problem, state: State) -> None:
        state = replace(state, texture=state.texture**_CALM_BELIEVED)
        self.problem, self.state = problem, state
        self.point = point = Energy(problem, state).current()
        sources = state.sources
        stamps = Stamps.of(problem, sources, slopes=problem.subpixel)
        self.patterns = stamps.values.shape[1]
        #: The Fisher information of each parameter, were its source real and alone.
        self.own = np.einsum("ncm,nm->nc", stamps.values**2, point.weight[stamps.index])
        self.own *= sources.flux[:, None] ** 2
        score = point.energy.likelihood.score(point.expected)[stamps.index]
        pull = np.einsum("ncm,nm->nc", stamps.values, score) * sources.mean[:, None]
        #: How far each source would move by the data alone; not zero if it is held to a centre.
        self.shift = (pull / (self.own + position_precision(problem)))[:, 1:]
        self.shift = self.shift.clip(-0.5, 0.5) * sources.sure[:, None]
        precision = np.full(self.own.shape, position_precision(problem))
        precision[:, 1:] += self.own[:, 1:] * (1 / sources.probability[:, None] - 1)
        # A doubtful source gets the prior that leaves it the variance which its doubt implies.
        texture = point.energy.texture[sources.anchor]
        measured = np.minimum(sources.significance**2 * texture, self.own[:, 0])
        doubt = sources.flux**2 / sources.variance * texture - measured
        precision[:, 0] = np.maximum(doubt, newton.DAMPING)
        prior = point.amplitude_precision + newton.DAMPING
        sure = len(point.energy.sure)
        precision[sources.sure, 0] = prior[:sure]
        rows = stamps.matrix(np.repeat(sources.flux[:, None], self.patterns, 1))
        self.curvature = Curvature(
            point, newton.with_templates(point, rows), np.append(precision, prior[sure:])
        )
        #: What the texture makes of an error of each parameter.
        levels = np.full(len(state.levels), point.energy.texture[problem.grid.inside].mean())
        self.scale = np.sqrt(np.append(np.repeat(texture, self.patterns), levels))
        self.own /= texture[:, None]
        self.local, self.survey = solver.approximate(point, self.curvature)

    @cached_property
    def spectrum_covariance(self) -> Array:
        if self.problem.spectrum == "fixed" or not self.problem.diffuse:
            return np.zeros((len(self.state.log_power),) * 2)
        fit = solver.shell_fit(self.curvature, self.local, self.survey)
        return spectrum.covariance(self.problem, self.state, fit)

    @cached_property
    def spectrum_growth(self) -> Array:
        """By what share the posterior mean of S exceeds its mode, in each shell."""
        spread = self.problem.shells.interpolation
        variance = ((spread @ self.spectrum_covariance) * spread).sum(1)
        return np.append(0, np.expm1(np.minimum(variance, _MOST_SPECTRUM_VARIANCE) / 2))

    def draws(self, count: int, rng: np.random.Generator) -> Iterator[tuple[Array, Array]]:
        """Batches of random departures of the modes and of the parameters from the fit.

        The texture has yet to be applied to them.
        """
        shells = self.problem.shells
        values, vectors = np.linalg.eigh(self.spectrum_covariance)
        root = shells.interpolation @ (vectors * np.sqrt(values.clip(0)))
        pull = self.point.energy.precision * self.point.modes
        size = int(np.clip(_BATCH // self.curvature.unknowns, 1, 1 + 20 * _BATCH // len(pull)))
        for start in range(0, count, size):
            noise = [self.curvature.noise(rng) for _ in range(min(size, count - start))]
            for modes, _ in noise:
                change = (root @ rng.standard_normal(len(values))).clip(-2, 2)
                modes += pull * np.append(0, change)[shells.index]
            modes, parameters = (np.array(part) for part in zip(*noise, strict=True))
            yield self.curvature.solve(modes, parameters, 0.1, _DRAW_SHARE)

    def variance_of(self, on_field: Array, on_parameters: Array) -> float:
        """The variance of one linear function of s and the parameters, without sampling."""
        shells = self.problem.shells
        on_modes = self.problem.grid.analyse(on_field * np.sqrt(self.point.energy.texture))
        on_parameters = on_parameters * self.scale
        modes, parameters = self.curvature.solve(on_modes, on_parameters, 0.0, 1e-5)
        pull = self.point.energy.precision * self.point.modes
        by_knot = shells.sum(modes * pull)[1:] @ shells.interpolation
        direct = modes @ on_modes + parameters @ on_parameters
        return float(direct + by_knot @ self.spectrum_covariance @ by_knot)

    @cached_property
    def held_covariance(self) -> sparse.csr_array:
        """The parameters' covariance with the diffuse field held still, within related groups.

        One solve serves the first parameter of every group, one the second, and so on.
        """
        block = self.curvature.block
        size = block.shape[0]
        if not size:
            return sparse.csr_array((0, 0))
        scale = 1 / np.sqrt(block.diagonal())
        correlation = abs(sparse.diags_array(scale) @ block @ sparse.diags_array(scale))
        for limit in _UNRELATED * 1.5 ** np.arange(11):
            group = csgraph.connected_components(correlation > limit, directed=False)[1]
            if np.bincount(group).max() <= _LARGEST_GROUP:
                break
        order = np.argsort(group, kind="stable")
        rank = np.empty(size, int)
        rank[order] = np.arange(size) - np.searchsorted(group[order], group[order])
        probes = np.zeros((rank.max() + 1, size))
        probes[rank, np.arange(size)] = 1 / scale
        solved = self.curvature.solve_block(probes)
        member = sparse.csr_array((np.ones(size), (np.arange(size), group)))
        row, column = (member @ member.T).nonzero()
        values = solved[rank[column], row] * scale[column]
        return sparse.csr_array((values, (row, column)), (size, size))

    def release(self) -> None:
        """Free the maps, which fill much memory. What concerns the parameters alone stays."""
        _ = self.held_covariance, self.spectrum_covariance
        del self.point, self.curvature, self.local, self.survey

    def to_pixels(self, rows: Array) -> sparse.csr_array:
        """How the point field follows the parameters of the sources in `rows`."""
        sources, grid = self.state.sources[rows], self.problem.grid
        slopes = self.patterns > 1
        share = shares_and_slopes(sources.offset) if slopes else shares(sources.offset)[:, None]
        pixel = grid.neighbours(sources.anchor)[:, None]
        parameter = (rows[:, None] * self.patterns + np.arange(self.patterns))[:, :, None]
        values = share * sources.flux[:, None, None]
        values[:, 1:] *= sources.probability[:, None, None]
        where = tuple(index.ravel() for index in np.broadcast_arrays(pixel, parameter))
        return sparse.csr_array((values.ravel(), where), (grid.size, len(self.scale)))
