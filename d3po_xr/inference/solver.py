"""The optimisation cycle: the paper's steps 4 to 9."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..grids.base import Array
from . import clusters, floor, mismatch, newton, population, spectrum, texture
from .curvature import Curvature
from .energy import Energy, Point
from .freedom import Freedom, Survey
from .local import Local
from .problem import Problem, State

#: Where nothing constrains s, its variance is capped at this in the exponent.
MOST_VARIANCE = 4.0
#: A fit has converged when one cycle gains less than these, in nats, from the fields and from the
#: spectrum, and changes no source by more than this share of its error.
FIELD_TOLERANCE, SPECTRUM_TOLERANCE, SOURCE_TOLERANCE = 0.5, 0.05, 0.4
#: While the log of the texture changes by more than this, the fit goes on.
_TEXTURE_TOLERANCE = 0.15
#: The distance from convergence that is reported when a cycle has changed the model.
_RESHAPED = 100.0
#: Clusters of sources are weighed before a fit ends, and this often in one that goes on.
_CLUSTER_CYCLES = 8
#: Below this squared transfer function, a shell may be seen mainly through other shells.
_ERASED = 0.1
#: A pixel with this much information about s is held by its own data.
_DEEP = 30.0


@dataclass(frozen=True)
class Progress:
    """What one cycle changed. All of it falls towards zero."""

    fields: float
    spectrum: float
    sources: float
    #: Determined modes and sources. Their errors add up, so the tolerances grow with them.
    modes: float
    count: int
    #: The cycle changed the model itself, so that its fit says nothing of the next.
    reshaped: bool

    @property
    def distance(self) -> float:
        """The largest change in units of its tolerance: below 1 is converged."""
        size = max(1.0, np.sqrt(self.modes + self.count) / 20)
        return max(
            _RESHAPED * self.reshaped,
            self.fields / (FIELD_TOLERANCE * size),
            self.spectrum / SPECTRUM_TOLERANCE,
            self.sources / (SOURCE_TOLERANCE * max(1.0, self.count / 300) ** 0.5),
        )


def approximate(point: Point, curvature: Curvature) -> tuple[Local, Survey]:
    problem, state = point.energy.problem, point.energy.state
    variance = problem.variance(state.log_power)
    local = Local(
        problem, variance, curvature.information, curvature.resolving, point.energy.texture
    )
    return local, Survey(point, Freedom(problem, local.determined * problem.diffuse))


def _direct_share(curvature: Curvature) -> Array:
    """The share of each shell's signal that passes the PSF as itself.

    Sharp structure in e^s mixes short waves into long ones, so the data pull on modes that the PSF
    has erased. Taken for evidence, that pull would raise the spectrum without end.
    """
    problem, point = curvature.problem, curvature.point
    pull = point.diffuse * problem.response.adjoint(problem.probe * np.sqrt(point.weight))
    felt = problem.shells.mean(problem.grid.analyse(pull) ** 2) + 1e-300
    direct = problem.transfer * curvature.information.sum()
    return np.where(problem.transfer < _ERASED, np.minimum(1.3 * direct / felt, 1), 1)


def shell_fit(curvature: Curvature, local: Local, survey: Survey) -> spectrum.ShellFit:
    problem, point = survey.problem, survey.point
    shells, sources = problem.shells, point.energy.state.sources
    # A barely constrained mode is all in its gradient, so take the step that remains.
    modes = point.modes - point.mode_gradient / curvature.diagonal
    power = shells.sum(modes**2) / local.prior
    if problem.spectrum == "classical":
        return spectrum.ShellFit.of(power, shells.count, shells.count, 0 * power)
    lookup = survey.freedom.at(point.diffuse[sources.anchor], survey.information[sources.anchor])
    fluxes = np.where(sources.sure, 1, sources.variance / survey.noise[sources.anchor] ** 2)
    places = sources.probability * problem.grid.ndim * problem.subpixel
    taken = survey.freedom.taken(lookup, fluxes.clip(0, 2), places)
    direct = _direct_share(curvature)
    first, second = local.moments
    return spectrum.ShellFit.of(power * direct**2, first * direct, second * direct, taken * direct)


def set_variance(state: State, variance: Array, curvature: Curvature) -> None:
    """Put D̂ into the Gibbs exponent, leaving the flux where it is as far as the data hold it."""
    grid, information = curvature.problem.grid, curvature.information
    variance = np.minimum(variance, MOST_VARIANCE)
    # Only where the data are deep, or the step at their edge would ring through the image.
    change = 0.5 * (variance - state.variance)
    level = change @ information / (information.sum() + 1e-300)
    deep = information / (information + _DEEP)
    held = 1 - curvature.point.energy.precision / curvature.diagonal
    state.modes = state.modes - grid.analyse((change - level) * deep) * held / grid.size
    state.modes[0] -= level
    state.variance = variance


def _bulk(problem: Problem) -> float:
    """Energies are sums over the image, so what is negligible grows with it."""
    return max(1.0, problem.grid.size / 130_000)


def cycle(problem: Problem, state: State) -> Progress:
    """Fit the fields; then judge the sources and update the spectrum and D̂ from that fit."""
    energy = Energy(problem, state)
    point, curvature, remaining, fallen = newton.minimise(energy, 30.0 * _bulk(problem), 12)
    local, survey = approximate(point, curvature)
    gained, moved = 0.0, 0.0
    state.cycle += 1
    modes = float(local.moments[0].sum())
    # What an unfinished fit leaves over would be taken for power.
    finished = remaining < 100 + point.modes @ (point.energy.precision * point.modes)
    if problem.diffuse and problem.spectrum != "fixed" and finished and not len(state.texture):
        gained = spectrum.update(problem, state, shell_fit(curvature, local, survey))
    if problem.points:
        moved = population.update(survey, state)
        moved = max(moved, floor.update(survey, state))
    if problem.diffuse and problem.gibbs:
        step = local.refine(local.variance()).clip(None, MOST_VARIANCE) - state.variance
        set_variance(state, state.variance + state.pace * step, curvature)
    reshaped = texture.update(survey, state, gained if finished else np.inf) > _TEXTURE_TOLERANCE
    reshaped |= mismatch.deepen(problem, state)
    progress = Progress(max(remaining, fallen), gained, moved, modes, len(state.sources), reshaped)
    del point, curvature, local, survey  # before the next ones are built
    due = progress.distance < 1 or state.cycle % _CLUSTER_CYCLES == 0
    if due and clusters.dissolve(problem, state):
        return replace(progress, reshaped=True)
    return progress


def settle(problem: Problem, state: State) -> Point:
    """Solve the filter equations of the fields closely, with all else as it is."""
    return newton.minimise(Energy(problem, state), 0.01 * _bulk(problem) ** 2, 8)[0]
