"""Posterior samples, and fluxes summed over a region."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from ..grids import threads
from ..inference import sampling
from ..inference.posterior import Posterior
from ..labelling.layout import aligned
from ..labelling.limits import check_size
from ..labelling.result import flux_units, labels
from ..labelling.settings import whole
from ..labelling.stored import restore


def samples(result: xr.Dataset, count: int, seed: int = 0) -> xr.Dataset:
    rng = np.random.default_rng(whole("seed", seed, 0))
    whole("The number of samples", count, 1)
    with threads.limit():
        setup, state = restore(result)
        layout = setup.layout
        check_size((count, *layout.cells.shape[:-1]), "The stack of samples")
        stack = np.empty((2, count, *layout.cells.shape[:-1]))
        for i, maps in enumerate(sampling.skies(Posterior(setup.problem, state), count, rng)):
            stack[:, i] = layout.from_sky(np.array(maps)) / setup.unit
    dims, units = ("sample", *layout.dims), flux_units(result)
    names = zip(("diffuse", "points"), stack, strict=True)
    variables = {name: (dims, values, labels(name, units)) for name, values in names}
    return xr.Dataset(variables, result["diffuse"].coords).assign_coords(sample=np.arange(count))


def _weights(result: xr.Dataset, dims: tuple[str, ...], region: Any) -> xr.DataArray:
    if isinstance(region, Mapping):
        weights = xr.DataArray(True)
        for name, span in region.items():
            if name not in dims or not isinstance(span, slice):
                raise ValueError(
                    f"A region maps dimensions among {dims} to slices, not {name!r} to {span!r}."
                )
            ends = [span.start, span.stop]
            if None not in ends:
                ends.sort()  # sky axes often descend
            axis = result[name]
            kind = axis.dtype if axis.dtype.kind in "mM" else float
            for end, within in zip(ends, (np.greater_equal, np.less_equal), strict=True):
                if end is not None:
                    weights = weights & within(axis, np.array(end, kind))
    else:
        weights = aligned(result, dims, True if region is None else region, "the region")
    if weights.dtype.kind not in "biuf" or not np.isfinite(weights).all():
        raise ValueError(
            "A region must be a map of true and false or of finite weights, or slices."
        )
    if not weights.any():
        raise ValueError("The region holds no pixel. Slices are in the units of the coordinates.")
    return weights


def flux(result: xr.Dataset, region: Any = None) -> xr.Dataset:
    with threads.limit():
        setup, state = restore(result)
        weights = _weights(result, setup.layout.dims, region)
        posterior = Posterior(setup.problem, state)
        errors = sampling.sum_errors(posterior, setup.layout.to_sky(weights))
    sums = [
        float((result[name].variable * weights.variable).sum()) for name in ("diffuse", "points")
    ]
    variables = {}
    for name, value, error in zip(
        ("diffuse", "points", "total"), (*sums, sum(sums)), errors, strict=True
    ):
        variables[name] = ((), value, labels(name, flux_units(result)))
        variables[f"{name}_std"] = (
            (),
            error / setup.unit,
            labels(f"{name}_std", flux_units(result)),
        )
    return xr.Dataset(variables)
