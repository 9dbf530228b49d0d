"""The Fisher curvature D⁻¹ of the modes of s together with the source parameters.

    D⁻¹ = [ S⁻¹ + JᵀWJ    JᵀWC     ]     W = 1/λ,  J = ∂λ/∂modes,  C = ∂λ/∂parameters
          [ CᵀWJ          Π + CᵀWC ]     Π = the parameters' prior precision

The parameters are few and sparse, so they are eliminated by a factorisation, and conjugate
gradients run on the modes alone. Where the data constrain only long waves, they run on a coarse
grid that holds just those, and every other mode is solved by its diagonal element.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import linalg as sparse_linalg

from ...grids.base import Array, Coarse
from ..sources.footprints import weighted
from . import conjugate_gradient
from .energy import Point
from .local_filter import LocalFilter
from .preconditioner import Preconditioner

#: A mode is left to the diagonal if its signal-to-noise ratio is below this everywhere.
_UNCONSTRAINED = 0.1
#: The coarse grid reaches this much further, as its shortest waves are only roughly right.
_HEADROOM = 1.5
#: The coarse curvature swaps the PSF and the diffuse flux; they may disagree by this factor.
_SWAP_ERROR = 1.5
#: Up to this many modes, a dense factorisation beats iterating.
_DENSE = 200
_MOST_ITERATIONS = 1000


def diffuse_counts(point: Point) -> Array:
    """R e^s: the smooth counts without the floor's part."""
    problem, floor = point.energy.problem, point.energy.state.floor
    share = point.diffuse / (point.diffuse + floor + 1e-300)
    return (point.smooth.reshape(-1, problem.grid.size) * share).ravel()


def resolving_grid(point: Point, information: Array, local: LocalFilter | None) -> Coarse | None:
    """The coarse grid that holds every mode which the data constrain, if there is one."""
    problem = point.energy.problem
    ratio = point.energy.variance * (problem.grid.size * information.max())
    ratio = ratio * problem.transfer + (0 if local is None else local.greatest())
    highest = problem.shells.frequency[ratio > _UNCONSTRAINED].max(initial=0)
    return problem.grid.coarsen(_HEADROOM * highest)


class Curvature:
    """`rows` is Cᵀ and `precision` the diagonal of Π. `exact` forbids the coarse grid."""

    def __init__(
        self, point: Point, rows: sparse.csr_array, precision: Array, exact: bool = False
    ) -> None:
        self.point, self.rows, self.precision = point, rows, precision
        self.problem = problem = point.energy.problem
        response, grid = problem.response, problem.grid
        self.coupling = weighted(rows, point.weight)
        self.block = (self.coupling @ rows.T + sparse.diags_array(precision)).tocsc()
        self._factor = factorise(self.block)
        self.counts = diffuse_counts(point)
        #: What each pixel's data tell about s there.
        self.information = response.total(self.counts**2 * point.weight)
        energy, self.local = point.energy, None
        transfer = response.transfer
        if len(energy.amplitudes):
            self.local = LocalFilter(problem, energy.variance, self.information, energy.amplitudes)
            transfer = transfer * self.local.gain[problem.shells.index]
        self.diagonal = energy.precision + self.information.sum() * transfer
        self.resolving = resolving_grid(point, self.information, self.local)
        self.coarse = None if exact or not self._swaps() else self.resolving
        self.kept: Array | slice = slice(None)
        if self.coarse is not None:
            self.kept = self.coarse.modes
            self._pooled = self.coarse.pool(self.information)
            self._blur = np.sqrt(response.transfer[self.kept])
            pooled = self.coupling = weighted(self.coupling, self.counts)
            columns = self.coarse.parent[pooled.indices % grid.size]
            shape = (rows.shape[0], self.coarse.grid.size)
            self.coupling = sparse.csr_array((pooled.data, columns, pooled.indptr.copy()), shape)
            self.coupling.sum_duplicates()
        self._transposed = self.coupling.T
        self._prior = point.energy.precision[self.kept]
        self.unknowns = len(self._prior)
        self._dense: tuple[Array, bool] | None = None
        self.converged = True

    def _swaps(self) -> bool:
        """Whether the diffuse flux is smooth enough to commute with the PSF."""
        if self.resolving is None:
            return False
        flat = self.problem.response.flat.reshape(-1, self.problem.grid.size)
        swapped, slack = (flat * self.point.diffuse).ravel(), 0.1 * self.counts.mean()
        return bool((swapped < _SWAP_ERROR * self.counts + slack).all())

    def _on_kept(self, operator: Callable[[Array], Array], modes: Array) -> Array:
        """An operator of the local power, on the kept modes."""
        if self.local is None or self.coarse is None:
            return operator(modes)
        full = np.zeros((*modes.shape[:-1], len(self.diagonal)))
        full[..., self.kept] = modes
        return operator(full)[..., self.kept]

    def _forward(self, modes: Array) -> Array:
        return self._image(self._on_kept(self.point.energy.local.apply, modes))

    def _image(self, modes: Array) -> Array:
        if self.coarse is not None:
            return self.coarse.grid.synthesise(modes * self._blur)
        field = self.problem.grid.synthesise(modes)
        field *= self.point.diffuse
        return self.problem.response.apply(field)

    def _pull(self, image: Array) -> Array:
        if self.coarse is not None:
            return self.coarse.grid.analyse(image) * self._blur
        field = self.problem.response.adjoint(image)
        field *= self.point.diffuse
        return self.problem.grid.analyse(field)

    def _backward(self, image: Array) -> Array:
        return self._on_kept(self.point.energy.local.adjoint, self._pull(image))

    def relief(self, field: Array, parameters: Array) -> tuple[Array, Array]:
        """By how much a change of the modes of s, and of the parameters, lowers the data's pull
        on the former; and by how much the former lowers the pull on the latter."""
        image = self._image(field[self.kept])
        weighted = image * (self.point.weight if self.coarse is None else self._pooled)
        relief = field * (self.information.sum() * self.problem.response.transfer)
        relief[self.kept] = self._pull(weighted + self._uncouple(parameters))
        return relief, self._couple(image)

    def solve_block(self, rhs: Array) -> Array:
        """(Π + CᵀWC)⁻¹ along the last axis: the parameters with the diffuse field held still."""
        return rhs if self._factor is None else self._factor.solve(rhs.T).T

    def _couple(self, image: Array) -> Array:
        return (self.coupling @ image.T).T

    def _uncouple(self, parameters: Array) -> Array:
        return (self._transposed @ parameters.T).T

    def reduced(self, modes: Array) -> Array:
        """The curvature of the kept modes with the parameters free: the Schur complement."""
        image = self._forward(modes)
        result = image * (self.point.weight if self.coarse is None else self._pooled)
        if self._factor is not None:
            result -= self._uncouple(self.solve_block(self._couple(image)))
        result = self._backward(result)
        result += self._prior * modes
        return result

    @cached_property
    def _precondition(self) -> Preconditioner:
        problem = self.problem
        grid, information = problem.grid, self.information
        if self.coarse is not None:
            grid, information = self.coarse.grid, self._pooled
        felt = grid.analyse(information) / (information.sum() + 1e-300)

        def depth(frequency: float) -> Array:
            """Modes of w P at this frequency, over its mean."""
            if self.local is None:
                return felt
            weighted = self.information * self.local.relative_power(frequency)
            pooled = weighted if self.coarse is None else self.coarse.pool(weighted)
            return grid.analyse(pooled) / (pooled.sum() + 1e-300)

        ratio = self.diagonal[self.kept] / self._prior - 1
        contrast = information.max() * grid.size / (information.sum() + 1e-300)
        if self.local is not None:
            contrast *= 10  # the local power is not even either
        return Preconditioner(grid, self._prior, ratio, depth, contrast, problem.grid.fundamental)

    def _solve_reduced(self, rhs: Array, enough: float, share: float) -> Array:
        scale = 1 / self.diagonal[self.kept]
        if len(scale) <= _DENSE:
            if self._dense is None:
                matrix = self.reduced(np.eye(len(scale))) + np.diag(1e-12 / scale)
                self._dense = linalg.lu_factor(matrix, check_finite=False)
            return linalg.lu_solve(self._dense, rhs.T, check_finite=False).T.copy()
        solution, converged = conjugate_gradient.solve(
            self.reduced, self._precondition, rhs, enough, share, _MOST_ITERATIONS
        )
        self.converged &= converged
        return solution

    def solve(
        self, modes: Array, parameters: Array, enough: float = 1e-3, share: float = 1e-4
    ) -> tuple[Array, Array]:
        """D applied to a vector, or a batch of them; tolerances as in `conjugate_gradient`."""
        if not self.problem.diffuse:
            return np.zeros_like(modes), self.solve_block(parameters)
        rhs = modes[..., self.kept]
        if self._factor is not None:
            rhs = rhs - self._backward(self._uncouple(self.solve_block(parameters)))
        kept = self._solve_reduced(np.ascontiguousarray(rhs), enough, share)
        solution = modes / self.diagonal
        solution[..., self.kept] = kept
        return solution, self.solve_block(parameters) + self.follow(solution)

    def follow(self, modes: Array) -> Array:
        """How the best parameters change when the modes do."""
        if self._factor is None:
            return np.zeros((*modes.shape[:-1], 0))
        kept = np.ascontiguousarray(modes[..., self.kept])
        return -self.solve_block(self._couple(self._forward(kept)))

    def noise(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """A random vector whose covariance is this curvature; `solve` makes it a draw from D."""
        data = rng.standard_normal(len(self.point.weight)) * np.sqrt(self.point.weight)
        parameters = self.rows @ data
        parameters += rng.standard_normal(len(parameters)) * np.sqrt(self.precision)
        spread = self.diagonal.copy()
        spread[self.kept] = self._prior
        modes = rng.standard_normal(len(spread)) * np.sqrt(spread)
        if self.coarse is not None:
            data = self.coarse.pool(self.problem.response.total(data * self.counts))
        modes[self.kept] += self._backward(data)
        return modes, parameters


def factorise(matrix: sparse.csc_array) -> sparse_linalg.SuperLU | None:
    """Factors of a sparse positive definite matrix, or None if it is empty."""
    if not matrix.shape[0]:
        return None
    options = {"SymmetricMode": True}
    return sparse_linalg.splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
