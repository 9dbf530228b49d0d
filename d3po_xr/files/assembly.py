"""The one way in: counts and responses from any source become the same plain Dataset."""

from collections.abc import Hashable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ..labelling import sky
from ..labelling.healpix import healpix_layout
from ..labelling.limits import check_size
from ..labelling.observation import check_observation
from . import geometry
from .formats.unpacking import as_layer
from .gridding import regrid
from .gridding.weighting import to_bands
from .layers import Hints, grid_dims, unseen_as_nan, warn, whole_counts
from .opening.locating import locate
from .psfs.images import read_psf

_LONG_NAMES = {
    "counts": "photon counts",
    "exposure": "exposure",
    "background": "expected background counts",
    "mask": "pixels in use",
    "psf": "point spread function",
}


@dataclass(frozen=True)
class Responses:
    """The sources of each role beside the counts, and how to read them."""

    sources: Mapping[str, list[Any]]
    hints: Hints
    psf_centre: Any
    spectral_index: float

    def __post_init__(self) -> None:
        if not isinstance(self.spectral_index, int | float) or not abs(self.spectral_index) <= 10:
            raise ValueError(
                f"spectral_index must be a number from -10 to 10, not {self.spectral_index!r}."
            )


def chosen(given: Mapping[str, Any], offered: Mapping[str, list[Any]]) -> dict[str, list[Any]]:
    """What the caller gave for each role, else what the file offers; False leaves a role out."""
    sources = dict(offered) | {role: [value] for role, value in given.items() if value is not None}
    return {role: values for role, values in sources.items() if values[0] is not False}


def assemble(
    whole: xr.DataArray,
    counts: xr.DataArray,
    cut: Mapping[Hashable, Any],
    responses: Responses,
    stack: ExitStack,
) -> xr.Dataset:
    """The observation of `counts`, which are the part `cut` of the file's `whole` grid."""
    check_size(counts.shape, f"The image in {counts.name}")
    values = np.asarray(counts.values)
    ds = xr.Dataset({"counts": (counts.dims, whole_counts(values, counts.name))}, counts.coords)
    masks = []
    if values.dtype.kind == "f" and np.isnan(values).any():
        masks.append(_defined(counts.variable, "counts", ds["counts"]))
    for role, sources in responses.sources.items():
        for source in sources:
            found = locate(source, role, stack)
            if role == "psf":
                ds["psf"] = read_psf(
                    found, counts, responses.psf_centre, responses.spectral_index, responses.hints
                )
                continue
            layer = as_layer(found, role, responses.hints)
            placed = _place(layer, role, whole, counts, cut, responses)
            if role == "mask":
                masks.append(_boolean(placed))
                continue
            if role == "background" and placed.isnull().any():
                masks.append(_defined(placed, role, ds["counts"]))
            ds[role] = placed.copy(data=np.where(np.isnan(placed.values), 0, placed.values))
    if masks:
        usable = np.logical_and.reduce([mask.values for mask in masks])
        ds["mask"] = (counts.dims, usable)
    frame = sky.frame(counts)
    return ds.assign_attrs({"frame": frame} if frame else {})


def finish(ds: xr.Dataset, attrs: Mapping[str, Any], exposure_first: bool) -> xr.Dataset:
    """Label and validate an observation; a single band is no dimension."""
    if ds.sizes.get("band") == 1:
        ds = ds.isel(band=0)
    if "band" not in ds.dims:
        ds = ds.drop_vars("band", errors="ignore")
    ds = ds.assign_attrs({**attrs, **ds.attrs})
    if exposure_first:
        ds.attrs["exposure_first"] = 1
    for name in _LONG_NAMES.keys() & ds.data_vars.keys():
        kept = {key: ds[name].attrs[key] for key in ("units", "centre") if ds[name].attrs.get(key)}
        ds[name].attrs = {"long_name": _LONG_NAMES[name], **kept}
    check_observation(ds)
    if "background" in ds:  # what validation lets pass is rounding, or lies under the mask
        ds["background"] = ds["background"].copy(data=ds["background"].values.clip(0))
    return ds


def _place(
    layer: xr.DataArray | np.ndarray,
    role: str,
    whole: xr.DataArray,
    counts: xr.DataArray,
    cut: Mapping[Hashable, Any],
    responses: Responses,
) -> xr.Variable:
    """A map on the pixels and bands of the counts."""
    if isinstance(layer, np.ndarray):
        layer = _named_like(layer, whole, role)
    layer = layer.rename(layer.name if layer.name not in (None, role) else f"the {role}")
    if layer.sizes.get("band") == 1:
        layer = layer.isel(band=0, drop=True)
    layer = _with_frame(layer, counts, responses.hints)
    shared = regrid.same_pixels(layer, whole)
    if shared is None:
        layer = regrid.overlapping(layer, counts)
    else:
        layer = shared.isel(cut, missing_dims="ignore")
    layer = layer.copy(data=unseen_as_nan(layer.values))
    if role == "mask":
        layer = layer.copy(data=_boolean(layer.variable).values)
    if "band" in layer.dims:
        layer = to_bands(layer, counts, role, responses.spectral_index)
    elif role == "background" and layer.ndim and counts.sizes.get("band", 1) > 1:
        if not counts.attrs.get("summed"):
            raise ValueError(
                f"The shapes disagree: the counts have bands, but the background ({layer.name}) is "
                "one image. Give one plane for each band, or choose one band or band='sum'."
            )
        layer = layer.copy(data=layer.values / counts.sizes["band"])  # the sum restores it
    if shared is None:
        layer = regrid.reproject(layer, counts, role)
    spread = layer.variable.set_dims(dict(counts.sizes)).transpose(*counts.dims)
    values = np.array(spread.values, dtype=bool if role == "mask" else float)
    return xr.Variable(counts.dims, values, layer.attrs)


def _named_like(values: np.ndarray, whole: xr.DataArray, role: str) -> xr.DataArray:
    """A plain array under the dimensions of the counts, by NumPy's broadcasting rules."""
    dims = list(whole.dims)
    if values.ndim == len(dims) + 1 and "band" not in dims:
        dims.insert(0, "band")
    if values.ndim > len(dims) or 0 < values.ndim < len(grid_dims(whole)) - 1:
        raise ValueError(
            f"The shapes disagree: the {role} has {values.shape} and the counts {whole.shape}."
        )
    layer = xr.DataArray(values, dims=dims[len(dims) - values.ndim :])
    return layer.squeeze([dim for dim in layer.dims if layer.sizes[dim] == 1])


def _with_frame(layer: xr.DataArray, counts: xr.DataArray, hints: Hints) -> xr.DataArray:
    if not (geometry.on_sky(layer) and geometry.on_sky(counts)):
        return layer
    if hints.rival_frame and sky.frame(layer) is None:
        raise ValueError(
            f"The frames cannot be reconciled: {layer.name} states none, and may be "
            f"{hints.rival_frame} like the events or {hints.frame} like the grid. Set COORDSYS in "
            "its header, or leave frame= out."
        )
    if hints.frame and healpix_layout(layer) is not None and sky.frame(layer) is None:
        return layer.assign_attrs(frame=hints.frame)
    own, theirs = sky.frame(layer), sky.frame(counts)
    if theirs is None and own is not None:
        raise ValueError(
            f"The frames cannot be reconciled: {layer.name} is in {own}, and the counts state no "
            "frame. Give theirs with frame=."
        )
    if own is None and theirs is not None:
        warn(
            f"{layer.name} states no sky frame, and is taken to be {theirs} like the counts. "
            "frame= says so explicitly."
        )
    return layer


def _defined(values: xr.Variable, role: str, counts: xr.DataArray) -> xr.Variable:
    missing = np.isnan(values.values)
    warn(
        f"{missing.sum()} pixels with no value for the {role} (NaN, UNSEEN or off its map) were "
        f"masked, which drops {counts.values[missing].sum()} photons."
    )
    return xr.Variable(values.dims, ~missing)


def _boolean(mask: xr.Variable) -> xr.Variable:
    values = np.nan_to_num(mask.values)
    if values.dtype.kind != "b" and np.any((values != 0) & (values != 1)):
        raise ValueError(
            f"A mask must hold only 1 (use) and 0 (leave out), but this one runs from "
            f"{values.min():g} to {values.max():g}. Threshold it, or give it as the exposure."
        )
    return xr.Variable(mask.dims, values != 0)
