"""What the curvature at a point implies, without a solve: variances, and what a source would
look like in each pixel."""

from __future__ import annotations

from functools import cached_property

from ...grids.base import Array
from ..sources.survey import Freedom, Survey
from .curvature import Curvature
from .energy import Point
from .homogeneous import Homogeneous

#: Where nothing constrains s, its variance is capped at this in the exponent.
MOST_VARIANCE = 4.0


class Approximation:
    """`pull` is that of the last Newton step, if it kept one."""

    def __init__(self, point: Point, curvature: Curvature, pull: Array | None = None) -> None:
        self._pull = pull
        self.point, self.curvature, self.local = point, curvature, curvature.local
        problem = self.problem = point.energy.problem
        self.stationary = Homogeneous(
            problem, point.energy.variance, curvature.information, curvature.resolving
        )
        freedom = Freedom(problem, self.stationary.determined * problem.diffuse)
        self.survey = Survey(point, freedom, 1.0 if self.local is None else self.local.free())

    @cached_property
    def added_variance(self) -> Array | float:
        """What the local power adds to D̂⁽ˢ⁾."""
        return 0.0 if self.local is None else self.local.added_variance()

    def variance(self) -> Array:
        """The map D̂⁽ˢ⁾."""
        return self.stationary.refine(self.stationary.variance()) + self.added_variance

    def determined(self) -> float:
        """The number of modes that the data determine."""
        if self.local is None:
            return float(self.stationary.moments[0].sum())
        return float(self.problem.rings.count @ (1 - self.local.left).mean(1))

    @cached_property
    def pull(self) -> Array:
        """The data's pull on the modes of s at the minimum. Without local power it is S⁻¹m."""
        if self._pull is not None:
            return self._pull
        point = self.point
        # A barely constrained mode is all in its gradient, so take the step that remains.
        return (
            point.modes - point.mode_gradient / self.curvature.diagonal
        ) * point.energy.precision
