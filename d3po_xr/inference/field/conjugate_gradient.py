"""Preconditioned conjugate gradients for a batch of right-hand sides."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...grids.base import Array

Operator = Callable[[Array], Array]
#: The gain of this many latest steps stands in for the error that remains.
_WINDOW = 5


def solve(
    operator: Operator, precondition: Operator, rhs: Array, enough: float, share: float, most: int
) -> tuple[Array, bool]:
    """Solve `operator(x) = rhs` along the last axis; also say whether it converged.

    Progress is measured in xᵀAx, a χ². It stops once the latest steps add less than `enough`,
    or less than `share` of the total.
    """

    def dot(a: Array, b: Array) -> Array:
        return np.vecdot(a, b)[..., None]

    solution, residual = np.zeros_like(rhs), rhs.copy()
    direction = precondition(residual)
    size = dot(residual, direction)
    gains: list[float] = []
    for _ in range(most):
        image = operator(direction)
        bend = dot(direction, image)
        length = np.divide(size, bend, out=np.zeros_like(size), where=bend > 0)
        solution += length * direction
        gains.append(float((length * size).sum()) / size.size)
        recent = sum(gains[-_WINDOW:])
        if recent == 0 or (len(gains) > 1 and recent < max(enough, share * sum(gains))):
            return solution, True
        image *= length
        residual -= image
        scaled = precondition(residual)
        previous, size = size, dot(residual, scaled)
        direction *= np.divide(size, previous, out=np.zeros_like(size), where=previous > 0)
        direction += scaled
    return solution, False
