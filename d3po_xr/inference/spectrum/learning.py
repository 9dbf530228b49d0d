"""The paper's step 8: the spectrum, from the fit of the fields."""

from __future__ import annotations

import numpy as np

from ...model.local_prior import LocalPower
from ..field.approximation import Approximation
from ..field.local_filter import LocalFilter
from ..problem import Problem
from ..state import State
from . import local, stationary

#: A spectrum has settled when a cycle changes it by less than this many nats.
TOLERANCE = 0.05


def keep_field(problem: Problem, state: State, field: np.ndarray) -> None:
    """Make the offset such that the state's prior and modes give these modes of s."""
    precision = (1 / problem.variance(state.log_power))[problem.shells.index]
    state.shift(field - LocalPower(problem.kernels, state.local, precision).apply(state.modes))


def update(approximation: Approximation, state: State) -> float:
    """Update τ and the local power, leaving the field where it is. Returns the nats gained."""
    problem, before, gained = approximation.problem, approximation.local, 0.0
    if problem.spectrum != "fixed":
        gained = stationary.update(problem, state, stationary.shell_fit(approximation))
    # The first fit has only a guess at the spectrum, under which every sky looks uneven.
    if problem.local and state.cycle > 1:
        gained = max(gained, local.update(approximation, state))
    if before is None and not len(state.local):
        return gained
    state.lessons = 0 if gained < TOLERANCE else state.lessons - 1
    field = approximation.point.energy.local.apply(state.modes)
    # Modes that give about the same field leave the least for the next step to take up.
    gain = np.ones(len(problem.transfer)) if before is None else before.gain
    if len(state.local):
        variance, information = (
            problem.variance(state.log_power),
            approximation.curvature.information,
        )
        gain = gain / LocalFilter(problem, variance, information, state.local).gain
    state.modes = state.modes * np.sqrt(gain)[problem.shells.index]
    keep_field(problem, state, field)
    return gained
