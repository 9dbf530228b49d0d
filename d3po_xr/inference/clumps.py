"""Exact fits to the counts round a cluster of sources: as points, and as one smooth clump."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..grids.base import Array, Grid
from ..model.likelihood import deviance
from .energy import Point
from .footprints import Stamps, tangent_places
from .problem import Sources

#: The radius of the patch, in PSF widths.
_RADIUS = 10.5
#: As imaged, a clump is at least this many times as wide as the PSF in every direction.
_NARROWEST = 1.7


@dataclass(frozen=True)
class Clump:
    """An elliptical Gaussian with a halo twice as wide, which stands for wings and cusps."""

    centre: Array
    #: The covariance is `root rootᵀ` plus a floor.
    root: Array

    def profiles(self, place: Array, floor: float) -> Array:
        """The core and the halo, each of unit integral, at these places."""
        ndim = len(self.centre)
        covariance = self.root @ self.root.T + floor * np.eye(ndim)
        apart = place - self.centre
        square = np.vecdot(apart @ np.linalg.inv(covariance), apart)
        shapes = np.array([np.exp(-square / 2), np.exp(-square / 8) / 2**ndim])
        return shapes / np.sqrt(np.linalg.det(2 * np.pi * covariance))

    @property
    def shape(self) -> Array:
        return np.append(self.centre, self.root[np.tril_indices(len(self.centre))])

    def with_shape(self, shape: Array) -> Clump:
        ndim, root = len(self.centre), np.zeros_like(self.root)
        root[np.tril_indices(ndim)] = shape[ndim:]
        return Clump(shape[:ndim], root)


def _surroundings(grid: Grid, anchor: Array, radius: float) -> tuple[Array, Array]:
    """The pixels within `radius` of one, and their places in its tangent plane."""
    middle, pixels, rim = grid.centres(anchor), anchor, anchor
    while len(rim):
        rim = np.setdiff1d(grid.neighbours(rim), pixels)
        rim = rim[np.linalg.norm(grid.centres(rim) - middle, axis=1) <= radius]
        pixels = np.append(pixels, rim)
    return pixels, tangent_places(grid, anchor, pixels[None])[0]


class Patch:
    """The data round a cluster, whose first member is its centre."""

    def __init__(self, point: Point, trust: Array | float, members: Sources, width: float) -> None:
        problem = point.energy.problem
        grid, response, self.width = problem.grid, problem.response, width
        self.pixels, self.sky = _surroundings(grid, members.anchor[:1], _RADIUS * width)
        index = (self.pixels + grid.size * np.arange(len(response.looks))[:, None]).ravel()
        seen = response.seen[index]
        index, self.place = index[seen], np.tile(self.sky, (len(response.looks), 1))[seen]
        self.counts, self.exposure = problem.counts[index], response.flat[index]
        self.trust = np.broadcast_to(trust, response.size)[index]
        self.images = Stamps.of(problem, members).matrix()[:, index].toarray()
        self.smooth = point.smooth[index]
        others = point.expected[index] - members.mean @ self.images - self.smooth
        self.others = np.maximum(others, problem.background[index]) + 1e-3 * self.smooth + 1e-100
        self.fluxes = members.flux
        self.where = self.sky[(self.pixels == members.anchor[:, None]).argmax(1)]

    def _fit(
        self, patterns: Callable[[Array], Array], amounts: Array, shape: Array
    ) -> tuple[float, Array, Array]:
        """Fisher scoring of positive `amounts` of `patterns(shape)`. Returns the χ² too."""

        def misfit(values: Array) -> tuple[float, Array, Array]:
            rows = patterns(values[len(amounts) :]) * np.exp(values[: len(amounts), None])
            expected = self.others + rows.sum(0)
            return float(self.trust @ deviance(self.counts, expected)), expected, rows

        values, damping = np.append(np.log(amounts), shape), 1.0
        chi2, expected, rows = misfit(values)
        nudges = 1e-4 * np.eye(len(values))[len(amounts) :]
        for _ in range(40):
            slopes = np.vstack([rows, *((misfit(values + n)[1] - expected) / 1e-4 for n in nudges)])
            weighted = slopes * (self.trust / expected)
            fisher = weighted @ slopes.T
            fisher += np.diag(damping * (1 + 1e-3 * fisher.diagonal()))
            step = np.linalg.solve(fisher, weighted @ (self.counts - expected))
            step /= max(1.0, abs(step).max() / 2)
            trial = misfit(values + step)
            gain = chi2 - trial[0]
            if gain > 0:
                values, (chi2, expected, rows) = values + step, trial
            damping *= 0.3 if gain > 0 else 10
            if abs(gain) < 0.1:
                break
        return chi2, np.exp(values[: len(amounts)]), values[len(amounts) :]

    def as_points(self) -> float:
        """The χ² of the cluster as it is."""
        rows = np.vstack([self.smooth, self.images])
        return self._fit(lambda _: rows, np.append(1, self.fluxes), np.zeros(0))[0]

    def as_clump(self, kept: Array) -> tuple[float, Array]:
        """The χ² with a clump in place of all but the `kept` members, and its flux in `pixels`."""
        flux, where = self.fluxes[~kept], self.where[~kept]
        centre = flux @ where / flux.sum()
        spread = (where - centre).T * (flux / flux.sum()) @ (where - centre)
        first = Clump(centre, np.linalg.cholesky(spread + 0.1 * np.eye(len(centre))))
        fixed, floor = np.vstack([self.smooth, self.images[kept]]), (_NARROWEST * self.width) ** 2

        def patterns(shape: Array) -> Array:
            profiles = first.with_shape(shape).profiles(self.place, floor)
            return np.vstack([profiles * self.exposure, fixed])

        amounts = np.concatenate([np.array([0.9, 0.2]) * flux.sum(), [1], self.fluxes[kept]])
        chi2, amounts, shape = self._fit(patterns, amounts, first.shape)
        deconvolved = first.with_shape(shape).profiles(self.sky, floor - self.width**2)
        return chi2, amounts[:2] @ deconvolved
