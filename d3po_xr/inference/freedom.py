"""How much of a source's signal the diffuse field could mimic."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..grids.base import Array
from .energy import Point
from .footprints import shares, tangent_places
from .local import Lookup
from .problem import Problem, Sources

#: Widths of the blobs that a source is compared with, as imaged, in units of the PSF's. The first
#: only flags a source as extended. The others are rivals that leave the light to the diffuse field.
BLOB_WIDTHS = (1.3, 2.0, 3.2)
#: A place is rough where its fine structure has this many times the expected power.
_ROUGH = 1.5


class Freedom:
    """Overlaps between a point and the blobs once the diffuse field has taken its part.

    Each is a table over the local information w, relative to the point's overlap with itself when
    the diffuse field is held still: the Schur complement in the locally homogeneous approximation.
    """

    def __init__(self, problem: Problem, determined: Array) -> None:
        self.problem, self.determined = problem, determined
        shells, response = problem.shells, problem.response
        self.light = shells.count * problem.transfer / (problem.grid.size * response.sharpness)
        # A point on the corner of four pixels is no blob.
        self.widths = max(response.width, 0.8) * np.sqrt(np.square(BLOB_WIDTHS) - 1)
        blobs = np.exp(-2 * (np.pi * np.outer(self.widths, shells.frequency)) ** 2)
        left = (1 - determined) * self.light
        self.point = (left.sum(1) + max(1 - self.light.sum(), 0)).clip(1e-3, 1)
        self.cross, self.blob = blobs @ left.T, (blobs**2 @ left.T).clip(1e-9)

    def at(self, diffuse: Array, information: Array) -> Lookup:
        """Tables where a source would have this `information` on this `diffuse` flux."""
        return Lookup(diffuse**2 * information / self.problem.response.sharpness)

    def taken(self, lookup: Lookup, flux_share: Array, position_share: Array) -> Array:
        """Determined modes that each shell loses to the sources' fluxes and positions."""
        lost = np.zeros(len(self.light))
        slope = self.problem.shells.frequency**2
        for share, pattern in ((flux_share, self.light), (position_share, self.light * slope)):
            left = (1 - self.determined) * pattern
            whole = left.sum(1) + max(1 - self.light.sum(), 0) * pattern.sum() + 1e-300
            lost += (lookup.histogram(share) / whole) @ (left * self.determined)
        return lost


class Survey:
    """Maps of what a faint source in each pixel would look like."""

    def __init__(self, point: Point, freedom: Freedom) -> None:
        self.point, self.freedom, self.problem = point, freedom, freedom.problem
        information = self.problem.response.adjoint_squared(point.weight)
        self.information = information.clip(1e-14 * information.max())
        self.lookup = freedom.at(point.diffuse, self.information)
        free = self.lookup(freedom.point)
        self.free = free / (free + (1 - free) * self.problem.one_sided)
        #: The error of a flux with the diffuse field free, and the residual in units of it.
        self.noise = np.sqrt(point.energy.texture / (self.information * self.free))
        self.excess = point.score * self.noise / point.energy.texture

    @cached_property
    def catalogue_level(self) -> Array:
        """The η above which each pixel is announced to hold a source. Only a map announces any."""
        if not isinstance(self.problem.eta, np.ndarray):
            return np.broadcast_to(np.inf, self.noise.shape)
        return np.maximum(1e-3 * self.noise, 100 * np.median(self.problem.eta))

    def roughness(self, anchors: Array, lookup: Lookup) -> Array:
        """The mean square of s just above the PSF's scale, beyond what the spectrum leads one to
        expect. It is taken in a ring, so that a source cannot count against itself."""
        problem, state = self.problem, self.point.energy.state
        if not (state.cycle and problem.diffuse):
            return np.zeros(len(anchors))
        grid, shells, width = problem.grid, problem.shells, max(problem.response.width, 1)
        narrow, middle, wide = (grid.gaussian(n * width) for n in (1, 2, 4))
        detail = grid.synthesise(self.point.modes * (narrow - middle)) ** 2
        ring = grid.synthesise(grid.analyse(detail) * ((4 * wide - middle) / (3 * grid.size)))
        power = shells.sum((narrow - middle) ** 2) * problem.variance(state.log_power)
        found = ring[anchors] / self.point.energy.texture[anchors]
        return (found - _ROUGH * lookup(self.freedom.determined @ power)).clip(0)

    def elongation(self, sources: Sources, information: Array) -> Array:
        """The χ² of the residual's quadrupole at each source, which tells a blend from a core."""
        grid = self.problem.grid
        if grid.ndim == 1 or not len(sources):
            return np.zeros(len(sources))
        near = grid.neighbours(sources.anchor)
        place = tangent_places(grid, sources.anchor, near)
        first, second = np.triu_indices(grid.ndim)
        terms = np.concatenate(
            [place[..., first] * place[..., second], place, place[..., :1] ** 0], -1
        )
        normal = terms.transpose(0, 2, 1) @ terms + 1e-9 * np.eye(terms.shape[-1])
        fitted = np.linalg.solve(
            normal, terms.transpose(0, 2, 1) @ self.point.score[near][..., None]
        )
        bends = fitted[:, : len(first), 0]
        pure = bends[:, first == second] - bends[:, first == second].mean(1, keepdims=True)
        size = 8 * (pure**2).sum(1) + 4 * (bends[:, first != second] ** 2).sum(1)
        # Differences across whole pixels blunt the curvature of a narrow PSF.
        return size * (self.problem.response.width**2 + 0.4) ** 2 / information

    def blobs(self, sources: Sources) -> tuple[Array, Array]:
        """The score of each blob, and the `information` where its light falls, at each source."""
        grid = self.problem.grid
        pixels, share = grid.neighbours(sources.anchor), shares(sources.offset)
        maps = []
        for field, narrowing in ((self.point.score, 1.0), (self.information, np.sqrt(0.5))):
            scale = abs(field).max() + 1e-300  # single precision is twice as fast, but narrow
            modes = grid.analyse((field / scale).astype(np.float32)) / grid.size
            filters = map(grid.gaussian, narrowing * self.freedom.widths)
            values = [np.vecdot(grid.synthesise(modes * f)[pixels], share) for f in filters]
            maps.append(scale * np.array(values))
        return maps[0], maps[1]
