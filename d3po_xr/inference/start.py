"""Starting values: the paper's steps 1 to 3, a smooth diffuse map with the clear sources lifted."""

from __future__ import annotations

import numpy as np

from ..grids.base import Array
from . import floor, mismatch, population
from .energy import Energy
from .freedom import Freedom, Survey
from .local import INFORMATION
from .problem import Problem, Sources, State

#: The first map is smoothed over at least this many photons, and this many PSF widths.
_PHOTONS, _PSF_WIDTHS = 25.0, 3.0
#: Only peaks above this many σ become sources before the spectrum is known.
_CLEAR = 4.5
_MOST_ROUNDS = 10


def blank_state(problem: Problem) -> State:
    grid, knots = problem.grid, len(problem.shells.knots)
    faint = 1e-6 * np.exp(problem.level) * problem.points
    return State(
        modes=np.zeros(grid.size),
        variance=np.zeros(grid.size),
        log_power=np.zeros(knots),
        power_step=np.zeros(knots),
        power_gain=1.0,
        sources=Sources.at(np.zeros(0, int), grid.ndim),
        floor=np.full(grid.size, faint),
        eta=1e-6,
        levels=np.ones(len(problem.templates)),
        mismatch=mismatch.FIRST,
        depth=mismatch.SHALLOWEST,
    )


def _smoothing_width(problem: Problem) -> float:
    response = problem.response
    per_pixel = max(problem.counts.sum(), 1) / len(problem.grid.inside)
    gathering = (_PHOTONS / per_pixel) ** (1 / problem.grid.ndim) / np.sqrt(4 * np.pi)
    return min(max(_PSF_WIDTHS * response.width, gathering, 2), 0.25 / problem.grid.fundamental)


def _smooth_modes(problem: Problem, photons: Array, width: float) -> Array:
    """Modes of the log of the smoothed count rate, filled in from afar where nothing was seen."""
    grid, response = problem.grid, problem.response
    mix = grid.gaussian(width) + 0.02 * grid.gaussian(3 * width)
    maps = np.array([response.total(photons), response.total(response.flat)])
    photons, exposure = grid.synthesise(grid.analyse(maps) * (mix / grid.size)).clip(0)
    slack, mean = 1e-5 * exposure.max(), max(maps[0].sum(), 0.5) / maps[1].sum()
    rate = (photons + slack * mean) / (exposure + slack)
    modes = grid.analyse(np.log(rate.clip(1e-4 * mean)) - problem.level) / grid.size
    return modes * grid.gaussian(0.5 * width)


def _first_spectrum(problem: Problem, modes: Array, width: float) -> Array:
    """A power law through the first map's power on the scales that smoothing has spared."""
    shells, grid = problem.shells, problem.grid
    slope = -(grid.ndim + 2.0)
    frequency = shells.frequency[1:] / grid.fundamental
    weight = shells.count[1:] * np.exp(-((4 * np.pi * width * shells.frequency[1:]) ** 2) / 2)
    amplitude = weight @ (shells.mean(modes**2)[1:] / frequency**slope) / weight.sum()
    least = 1 / max(problem.counts.sum(), 10)
    return np.log(max(amplitude, least)) + slope * np.log(shells.knots / grid.fundamental)


def initial_state(problem: Problem) -> State:
    """Alternate between smoothing the photons that no source explains and finding sources."""
    state, width = blank_state(problem), _smoothing_width(problem)
    response = problem.response
    smoothed = np.exp(-2 * (np.pi * width * problem.shells.frequency) ** 2) * problem.diffuse
    freedom = Freedom(problem, np.tile(smoothed, (len(INFORMATION), 1)))
    known = (problem.background + problem.templates.sum(0)) * response.seen
    mean = response.flat * np.exp(problem.level)
    share = mean / (mean + known + 1e-300)
    if not problem.diffuse:
        state.floor[:] = 0.01 * np.exp(problem.level)
    for _ in range(_MOST_ROUNDS):
        if problem.diffuse:
            state.modes = _smooth_modes(problem, problem.counts * share, width)
        point = Energy(problem, state).current()
        change = 0.0
        if problem.points:
            survey = Survey(point, freedom)
            change = population.update(survey, state, _CLEAR)
            state.eta = floor.learn_eta(survey, state)
            del survey, point  # before the next ones are built
            point = Energy(problem, state).current()
        share = point.smooth / point.expected
        del point
        if change < 3 * max(1.0, len(state.sources) / 100):
            break
    if problem.diffuse:
        state.modes = _smooth_modes(problem, problem.counts * share, width)
        state.log_power = _first_spectrum(problem, state.modes, width)
    state.sources.gain[:] = 1
    return state


def adapt(problem: Problem, earlier: State, brightening: float) -> State:
    """Starting values from a fit on the same grid, whose count rate was lower by `brightening`."""
    state = blank_state(problem)
    state.log_power, state.mismatch = earlier.log_power, earlier.mismatch
    state.depth = earlier.depth
    state.modes, state.variance = earlier.modes, earlier.variance
    if not problem.gibbs:
        grid = problem.grid
        state.modes = state.modes + grid.analyse(state.variance / 2) / grid.size
        state.variance = np.zeros(grid.size)
    if len(earlier.levels) == len(state.levels):
        state.levels = earlier.levels
    if problem.points:
        sources = earlier.sources[problem.allowed[earlier.sources.anchor]]
        if not problem.soft:
            sources = sources[sources.probability >= 0.5]
            sources = sources[np.unique(sources.anchor, return_index=True)[1]]
            sources.probability[:] = 1
        sources.offset *= problem.subpixel
        sources.flux *= brightening
        sources.spread *= brightening
        sources.gain[:], sources.last_step[:] = 1, 0
        state.sources, state.eta = sources, earlier.eta * brightening
        state.floor = np.maximum(earlier.floor * brightening, state.floor)
    return state
