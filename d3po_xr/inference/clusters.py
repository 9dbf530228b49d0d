"""Returns clusters of sources to the diffuse field where a clump or a ridge explains them better.

Diffuse emission that has been broken into points is a local minimum: each point is needed for as
long as the others stay. So a cluster is weighed as a whole.
"""

from __future__ import annotations

import numpy as np
from scipy import spatial

from ..grids.base import Array
from ..model.point_prior import source_posterior
from . import mismatch, ridges
from .clumps import Patch
from .energy import Energy, Point
from .footprints import positions, source_map, source_prior
from .problem import Problem, Sources, State

#: A cluster is at least this many sources within this many PSF widths of one of them.
_FEWEST, _RADIUS = 3, 6.5
#: The χ² by which a clump must beat the points, which pays for its parameters, and a ridge must.
_CLUMP_COST, _RIDGE_MARGIN = 30.0, 12.0
#: Each removed source closes its place as this many ordinary removals would.
_STRIKES = 3


def _clusters(problem: Problem, sources: Sources, radius: float) -> list[Array]:
    """Rows of sources that lie close together, the fullest first. None is in two of them."""
    rows = np.flatnonzero(sources.probability >= 0.5)
    where = positions(problem.grid, sources[rows])
    near = spatial.cKDTree(where).query_ball_point(where, radius)
    left, found = np.ones(len(rows), bool), []
    for centre in np.lexsort((-sources.flux[rows], -np.array([len(group) for group in near]))):
        group = [centre, *(row for row in near[centre] if left[row] and row != centre)]
        if left[centre] and len(group) >= _FEWEST:
            left[group] = False
            found.append(rows[group])
    return found


def _costs(point: Point, sources: Sources) -> Array:
    """The χ² that each source must gain to outweigh its prior; a catalogued one needs none."""
    prior = source_prior(point.energy.problem, point.energy.state, sources)
    log_odds = source_posterior(sources.flux, sources.spread, *prior)[0]
    return (sources.flux / sources.spread) ** 2 - 2 * log_odds


def _as_clump(point: Point, patch: Patch, members: Sources) -> tuple[Array, Array] | None:
    """The members that a clump replaces, and its flux, if it is the better explanation."""
    costs = _costs(point, members)
    best, found = patch.as_points() + costs.sum(), None
    # The brightest may be a true source within the clump, as a pulsar is in its nebula.
    brightest = np.arange(len(members)) == members.flux.argmax()
    for kept in (np.zeros_like(brightest), brightest):
        chi2, flux = patch.as_clump(kept)
        if (total := chi2 + _CLUMP_COST + costs[kept].sum()) < best:
            best, found = total, (~kept, flux)
    return found


def _strings(point: Point, sources: Sources, clusters: list[Array], width: float) -> Array:
    """Rows of the clusters that are better taken for a piece of a rim or a filament."""
    clusters = [rows[sources.significance[rows] < ridges.BRIGHTEST] for rows in clusters]
    clusters = [rows for rows in clusters if len(rows) >= _FEWEST]
    if not clusters:
        return np.zeros(0, int)
    rows = np.concatenate(clusters)
    members, label = sources[rows], np.repeat(range(len(clusters)), [len(c) for c in clusters])
    where, costs = positions(point.energy.problem.grid, members), _costs(point, members)
    near = spatial.cKDTree(where).query_ball_point(where, ridges.RADIUS * width)
    gain = np.array([costs[group].sum() for group in near]) - ridges.misfit_as_ridge(point, members)
    return rows[(np.bincount(label, gain - _RIDGE_MARGIN) > 0)[label] & (gain > 0)]


def dissolve(problem: Problem, state: State) -> bool:
    """Move the flux of such clusters into the diffuse field. Returns whether there were any."""
    grid, sources, width = problem.grid, state.sources, max(problem.response.width, 0.8)
    if not (problem.soft and problem.diffuse):
        return False
    if not (clusters := _clusters(problem, sources, _RADIUS * width)):
        return False
    point, trust = Energy(problem, state).current(), mismatch.trust(problem, state)
    added, gone = np.zeros(grid.size), np.zeros(len(sources), bool)
    for rows in clusters:
        patch = Patch(point, trust, sources[rows], width)
        if clump := _as_clump(point, patch, sources[rows]):
            gone[rows[clump[0]]] = True
            added[patch.pixels] += clump[1]
    left = [rows[~gone[rows]] for rows in clusters]
    if ridges.apply_to(point) and len(strung := _strings(point, sources, left, width)):
        gone[strung] = True
        light = source_map(grid, sources[strung], sources.mean[strung])
        added += grid.smooth(light, 1.5 * width).clip(0)
    if not gone.any():
        return False
    state.modes = state.modes + grid.analyse(np.log1p(added / point.diffuse)) / grid.size
    state.graves = np.append(state.graves, np.repeat(sources.anchor[gone], _STRIKES))
    state.sources = sources[~gone]
    # The spectrum and the texture were learned without this flux.
    state.texture = np.zeros(0)
    return True
