"""Gauss-Newton steps on the diffuse field and the amplitudes together."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ..grids.base import Array
from .curvature import Curvature
from .energy import Energy, Point
from .footprints import Stamps

#: Added to the curvature of a log amplitude, so that an unconstrained one moves gently.
DAMPING = 0.1
#: A step may raise the log diffuse flux by this much at most.
_REACH = 3.0


def with_templates(point: Point, rows: sparse.csr_array) -> sparse.csr_array:
    """Append the derivatives of λ by the log levels of the background templates."""
    templates = point.energy.problem.templates
    if not len(templates):
        return rows
    levels = point.amplitudes[-len(templates) :, None]
    return sparse.vstack([rows, sparse.csr_array(templates * levels)], "csr")


def amplitude_curvature(point: Point, stamps: Stamps, exact: bool = False) -> Curvature:
    rows = with_templates(point, stamps.matrix(point.amplitudes[: len(stamps.index), None]))
    return Curvature(point, rows, point.amplitude_precision + DAMPING, exact)


def _growth(step: Array) -> Array:
    """1 + step, as λ is linear in an amplitude, but bent away from zero."""
    return np.where(step > -0.5, 1 + step, 0.25 / np.clip(-step, 0.5, 10))


def _search(point: Point, modes: Array, amplitudes: Array, slope: float) -> tuple[Point, float]:
    """Backtrack along a step until the energy falls. Returns the point and the step's length."""
    field = point.energy.problem.grid.synthesise(modes)
    length = min(1.0, _REACH / max(field.max(), 1e-9))
    rounding = 1e-13 * (point.energy.problem.counts.sum() + abs(point.value))
    for _ in range(12):
        trial = point.energy.evaluate(
            point.modes + length * modes,
            point.amplitudes * _growth(length * amplitudes),
            point.field + length * field,
        )
        fall = point.value - trial.value
        if fall > 0.25 * length * slope - rounding:
            return trial, length
        best = 0.5 * slope * length / (slope * length - fall)  # of the parabola through both ends
        length *= float(np.clip(np.nan_to_num(best), 0.2, 0.7))
    return point, 0.0


def minimise(energy: Energy, enough: float, most: int) -> tuple[Point, Curvature, float, float]:
    """Step until a step gains less than `enough`, at most `most` times.

    Returns the last point, the last curvature, what the last step set out to gain, and what all
    of them gained.
    """
    point, stamps = energy.current(), Stamps.of(energy.problem, energy.sure)
    start, exact = point.value, False
    while True:
        curvature = amplitude_curvature(point, stamps, exact)
        downhill = -point.mode_gradient, -point.amplitude_gradient
        modes, amplitudes = curvature.solve(*downhill, min(enough, 1) * 2e-3, 1e-2)
        slope = float(modes @ downhill[0] + amplitudes @ downhill[1])
        point, length = _search(point, modes, amplitudes, slope)
        exact = exact or length < 0.1
        most -= 1
        if slope / 2 < enough or not most:
            point.store()
            return point, curvature, slope / 2, start - point.value
        del curvature, downhill, modes  # before the next ones are built
