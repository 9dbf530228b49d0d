"""Runs the solver on one sky: starting values, progress, stopping and checkpoints."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol

import numpy as np
import xarray as xr

from .analysis.progress import progress_bar
from .grids import threads as thread_limits
from .inference import cycle
from .inference.errors.estimate import estimate
from .inference.start import adapt, initial_state
from .inference.state import State
from .labelling import stored
from .labelling.result import label, observation_of
from .labelling.settings import Settings, whole
from .labelling.setup import Setup, prepare

MAX_CYCLES = 200

_REMEDIES = {
    "max_cycles": "Continue it with start=result, or see the troubleshooting page.",
    "errors": "The maps are sound but their errors may be too small; see the troubleshooting page.",
    "stopped": "The callback stopped it. Continue it with start=result.",
    "interrupted": "It was interrupted. Continue it with start=result.",
}


class ConvergenceWarning(UserWarning):
    """A fit ended before it met its convergence test."""


class Checkpoint(Protocol):
    """Somewhere to keep the work so far."""

    earlier: xr.Dataset | None

    def due(self) -> bool: ...

    def write(self, result: xr.Dataset) -> None: ...


@dataclass(frozen=True)
class Snapshot:
    """A fit in progress, as its callback sees it."""

    cycle: int
    #: The cycle's largest change in units of its tolerance; the fit ends below 1.
    change: float
    #: Builds the result as it stands, with approximate errors.
    result: Callable[[], xr.Dataset]


def _quick_result(setup: Setup, state: State, stop_reason: str) -> xr.Dataset:
    mean = setup.settings.method != "map"
    summary = estimate(setup.problem, state, mean=mean, draws=0, seed=0, settle=False)
    return label(setup, state, summary, stop_reason)


def _final_result(setup: Setup, state: State, stop_reason: str) -> xr.Dataset:
    settings, converged = setup.settings, stop_reason == "converged"
    mean = settings.method != "map"
    draws = settings.draws if mean or settings.draws else 0
    summary = estimate(
        setup.problem, state, mean=mean, draws=draws, seed=settings.seed, settle=converged
    )
    return label(
        setup, state, summary, "errors" if converged and not summary.reliable else stop_reason
    )


def _first_state(setup: Setup, start: xr.Dataset | None) -> State:
    if start is None:
        return initial_state(setup.problem)
    scalars, grid = stored.scalars_of(start), setup.layout.grid
    theirs, ours = (
        {dim: ds.sizes.get(dim) for dim in setup.layout.dims} for ds in (start, setup.ds)
    )
    if theirs != ours:
        raise ValueError(
            f"The shapes disagree: start is a result on {theirs}, the counts on {ours}."
        )
    state = stored.state_of(start, grid.ndim)
    if stored.extent_of(start) != setup.layout.extent or len(state.floor) != grid.size:
        return initial_state(setup.problem)  # another PSF or sampling needs another margin
    if len(state.local) and state.local.shape != setup.problem.kernels.shape:
        return initial_state(setup.problem)  # or other kernels
    if scalars["checksum"] == setup.checksum and not start.attrs["converged"]:
        return state
    if setup.problem.diffuse != bool(start.attrs["diffuse"]):
        return initial_state(setup.problem)
    return adapt(setup.problem, state, np.exp(setup.problem.level - scalars["log_flux"]))


def fit_one(
    ds: xr.Dataset,
    *,
    start: xr.Dataset | None = None,
    progress: bool | None = None,
    callback: Callable[[Snapshot], object] | None = None,
    max_cycles: int = MAX_CYCLES,
    threads: int | None = None,
    checkpoint: Callable[[Setup], Checkpoint] | None = None,
    **options: Any,
) -> xr.Dataset:
    """Fit one sky. The arguments are those of `ds.d3po.fit`, but `checkpoint` opens one."""
    settings = Settings(**options)
    whole("max_cycles", max_cycles, 1)
    if start is not None and not isinstance(start, xr.Dataset):
        raise ValueError(f"start must be the result of an earlier fit, not {type(start).__name__}.")
    with thread_limits.limit(None if threads is None else whole("threads", threads, 1)):
        setup = prepare(observation_of(ds).compute(), settings)
        store = None if checkpoint is None else checkpoint(setup)
        if store is not None and store.earlier is not None:
            if store.earlier.attrs["converged"]:
                return store.earlier
            start = store.earlier
        result = _run(setup, _first_state(setup, start), progress, callback, max_cycles, store)
    if store is not None:
        store.write(result)
    if not result.attrs["converged"]:
        message = f"The fit did not converge in {result.attrs['cycles']} cycles. "
        warnings.warn(
            message + _REMEDIES[result.attrs["stop_reason"]], ConvergenceWarning, stacklevel=3
        )
    return result


def _editable(state: State) -> State:
    """The solver replaces a state's maps but edits its sources, so only those are copied."""
    return replace(state, sources=copy.deepcopy(state.sources))


def _run(
    setup: Setup,
    state: State,
    progress: bool | None,
    callback: Callable[[Snapshot], object] | None,
    max_cycles: int,
    store: Checkpoint | None,
) -> xr.Dataset:
    """`state` is always the last whole cycle short of convergence, from which a fit can resume."""
    try:
        with progress_bar(progress, unit=" cycles") as bar:
            for _ in range(max_cycles):
                latest = _editable(state)
                change = cycle.run(setup.problem, latest).distance
                state = latest if change >= 1 else state
                found = int((latest.sources.probability >= 0.5).sum())
                bar.set_postfix(change=f"{change:.3g}", sources=found, refresh=False)
                bar.update()
                snapshot = Snapshot(
                    latest.cycle, change, partial(_quick_result, setup, state, "stopped")
                )
                if store is not None and store.due():
                    store.write(snapshot.result())
                if callback is not None and callback(snapshot):
                    return snapshot.result()
                if change < 1:
                    break
            return _final_result(
                setup, _editable(latest), "converged" if change < 1 else "max_cycles"
            )
    except KeyboardInterrupt:
        return _quick_result(setup, state, "interrupted")
