"""`read_events`: photon lists binned on the sphere, on a patch of it, or in time."""

import os
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np
import xarray as xr

from ..labelling import sky
from ..labelling.healpix import cell_coordinate, is_nested, valid_nside
from ..labelling.limits import MAX_FIT_PIXELS, check_nside, check_size
from . import geometry
from .assembly import Responses, assemble, chosen, finish
from .conventions.energies import energy_coords, parse_edges
from .conventions.footprints import sky_region, within
from .formats.eventlists import EventList, event_table
from .formats.lightcurves import time_axis
from .formats.unpacking import as_layer
from .gridding.cutting import region_indexers
from .layers import Hints, frame_name, grid_dims, quantity, warn
from .opening.locating import locate


def read_events(
    path: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
    *,
    nside: int | None = None,
    pixel_size: Any = None,
    time_bin: Any = None,
    grid: Any = None,
    region: Any = None,
    energy: Any = None,
    time: Any = None,
    frame: str | None = None,
    ordering: str | None = None,
    exposure: Any = None,
    psf: Any = None,
    background: Any = None,
    mask: Any = None,
    psf_centre: Any = "auto",
    spectral_index: float = 2.0,
    exposure_first: bool = False,
) -> xr.Dataset:
    """Bin a FITS event list, or several of one instrument, into an observation.

    Parameters
    ----------
    nside, pixel_size, time_bin, grid
        One of them sets the grid: HEALPix; an image with pixels of this size (degrees, or as in
        "2 arcsec"); a light curve with bins of this many seconds; or the grid of a map, given as a
        path or a Dataset. With none, the grid is that of the exposure map.
    region
        (lon, lat, radius) or (lon, lat, width, height), in degrees in `frame`. For a light curve
        it is the aperture.
    energy
        (low, high) for one band, or more edges for several, as in ("10 GeV", "1 TeV"). Plain
        numbers are in the units of the file's energy column, or in channels if it has none. A band
        includes its lower edge and not its upper one.
    time
        (start, stop) in seconds, as the TIME column counts them.
    frame, ordering
        The frame of the grid, by default Galactic if the file has such columns and else its own,
        and its HEALPix ordering, by default "ring". They also stand for maps that state none.
    exposure, psf, background, mask, psf_centre, spectral_index, exposure_first
        As for `read`. With no exposure map, the exposure is the live time in seconds.
    """
    asked = {"nside": nside, "pixel_size": pixel_size, "time_bin": time_bin, "grid": grid}
    named = [name for name, value in asked.items() if value is not None]
    if len(named) > 1 or not (named or isinstance(exposure, str | os.PathLike | xr.DataArray)):
        raise ValueError(
            "Choose the grid for the events with exactly one of nside= (the sphere), pixel_size= "
            "(an image), time_bin= (a light curve) and grid= (that of another map)."
        )
    frame = None if frame is None else frame_name(frame)
    paths = [path] if isinstance(path, str | os.PathLike) else list(path)
    with ExitStack() as stack:
        events = EventList([event_table(one, stack) for one in paths])
        own = events.frame(None).name
        rival = own if frame and (own == "galactic") != (frame == "galactic") else None
        hints = Hints(ordering=ordering, frame=frame, rival_frame=rival)
        band, energies = _bands(events, energy)
        start, stop = _time_range(time)
        good = events.good_times((start, stop))
        if time is not None:
            times = events.times()
            band[(times < start) | (times >= stop)] = -1
        if time_bin is not None:
            if region is not None:
                where = events.positions(events.frame(frame))
                band[~within(where, region)] = -1
            whole, index, live = _in_time(events, good, quantity(time_bin, "s", "time_bin"), band)
            cut = {}
        else:
            if nside is not None:
                whole = _sphere(nside, is_nested(ordering or "ring"), events.frame(frame).name)
            elif pixel_size is not None:
                whole = _patch(events, events.frame(frame), pixel_size, region, band >= 0)
            else:
                whole = _grid_of(exposure if grid is None else grid, events, hints, stack)
            cut = {} if pixel_size is not None else region_indexers(whole, region)
            target = whole.isel(cut)
            index = geometry.flat_index(target, *events.positions(sky.astropy_frame(target)))
            live = xr.DataArray(events.live_time(good, time is None), attrs={"units": "s"})
        counts = _histogram(whole.isel(cut), index, band, energies).rename(events.label)
        if sky.sky_dims(counts):
            counts = geometry.flattened(counts)
        given = {"exposure": exposure, "psf": psf, "background": background, "mask": mask}
        sources = chosen(given, {"exposure": [live]} if live.any() else {})
        ds = assemble(
            whole, counts, cut, Responses(sources, hints, psf_centre, spectral_index), stack
        )
        return finish(ds, events.parts[0].description(), exposure_first)


def is_event_list(path: str | os.PathLike[str]) -> bool:
    """Whether a file is one for `read_events` and not for `read`."""
    with ExitStack() as stack:
        try:
            event_table(path, stack)
        except FileNotFoundError:
            raise
        except ValueError:
            return False
    return True


def _time_range(time: Any) -> tuple[float, float]:
    if time is None:
        return -np.inf, np.inf
    ends = [quantity(end, "s", "Each end of time") for end in np.atleast_1d(np.array(time, object))]
    if len(ends) != 2 or ends[0] >= ends[1]:
        raise ValueError(f"time must be (start, stop) with start before stop, not {time!r}.")
    return ends[0], ends[1]


def _bands(events: EventList, energy: Any) -> tuple[np.ndarray, dict[str, xr.Variable]]:
    """The band of each event, -1 if it is in none, and the coordinates of the bands."""
    if energy is None:
        return np.zeros(events.size, np.int64), events.energy_range()
    values, units = events.energies()
    if not units and "eV" in str(energy):
        values, units = events.channel_energies(), "keV"
    edges = parse_edges(energy, units)
    band = np.searchsorted(edges, values, side="right") - 1
    band[band == edges.size - 1] = -1
    if events.size and not np.any(band >= 0):
        raise ValueError(
            f"No event of {events.label} has an energy from {edges[0]:g} to {edges[-1]:g} "
            f"{units or 'channels'}; they run from {np.nanmin(values):g} to {np.nanmax(values):g}."
        )
    return band, energy_coords(edges[:-1], edges[1:], units)


def _histogram(
    grid: xr.DataArray, index: np.ndarray, band: np.ndarray, energies: dict[str, xr.Variable]
) -> xr.DataArray:
    count = energies["energy"].size if energies else 1
    check_size((count, *grid.shape), "The grid")
    used = (index >= 0) & (band >= 0)
    if not used.any():
        frame = f" Positions are in the {sky.frame(grid)} frame." if sky.frame(grid) else ""
        raise ValueError(f"No event falls in the chosen region, times and energies.{frame}")
    values = np.bincount(band[used] * grid.size + index[used], minlength=count * grid.size)
    coords = {**grid.coords.variables, "band": np.arange(count), **energies}
    return xr.DataArray(
        values.reshape(count, *grid.shape), coords, ("band", *grid.dims), attrs=grid.attrs
    )


def _empty(coords: dict[str, xr.Variable], **attrs: str) -> xr.DataArray:
    shape = [coordinate.size for coordinate in coords.values()]
    dims = [coordinate.dims[0] for coordinate in coords.values()]
    return xr.DataArray(np.broadcast_to(0, shape), coords, dims, attrs=attrs)


def _sphere(nside: int, nested: bool, frame: str) -> xr.DataArray:
    nside = valid_nside(nside)
    check_nside(nside, "The grid")
    return _empty(
        {"cell_ids": cell_coordinate(np.arange(12 * nside**2), nside, nested)}, frame=frame
    )


def _grid_of(source: Any, events: EventList, hints: Hints, stack: ExitStack) -> xr.DataArray:
    try:
        role, found = "counts", locate(source, "counts", stack)
    except ValueError:
        role, found = "exposure", locate(source, "exposure", stack)
    layer = as_layer(found, role if isinstance(found, xr.Dataset) else "exposure", hints)
    if not isinstance(layer, xr.DataArray) or not geometry.on_sky(layer):
        raise ValueError("The map that sets the grid needs a WCS or HEALPix cells.")
    names = sky.sky_dims(layer) or ["cell_ids"]
    check_size([layer.sizes[dim] for dim in grid_dims(layer)], "The grid")
    frame = sky.frame(layer) or events.frame(hints.frame).name
    return _empty({name: layer[name].variable for name in names}, frame=frame)


def _patch(
    events: EventList, frame: Any, pixel_size: Any, region: Any, selected: np.ndarray
) -> xr.DataArray:
    """An image of the region or of all selected events, on the file's own sky pixels if any."""
    from astropy.wcs.utils import celestial_frame_to_wcs

    size = quantity(pixel_size, "deg", "pixel_size")
    if not 0 < size < 30:
        raise ValueError(f"pixel_size must be above 0 and below 30 degrees, not {pixel_size!r}.")
    where = events.positions(frame)
    selected = selected & np.isfinite(where[0] + where[1])
    if not selected.any():
        raise ValueError(f"No event of {events.label} with a position is left to bin.")
    where = where[0][selected], where[1][selected]
    if region is not None:
        lon, lat, halves = sky_region(region)
    else:
        vectors = sky.unit_vectors(*where)
        x, y, z = mean = vectors.mean(axis=0)
        if np.min(vectors @ mean) < 0.5 * np.linalg.norm(mean):
            raise ValueError(
                f"The events of {events.label} are not in a flat patch of sky. Give region=, or "
                "bin them on the sphere with nside=."
            )
        lon, lat = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
    wcs = events.blocked_wcs(frame, size)
    if wcs is None:
        wcs = celestial_frame_to_wcs(frame, "ZEA")
        wcs.wcs.crval, wcs.wcs.cdelt = [lon % 360, lat], [-size, size]
        counts = [1, 1] if region is None else np.rint(2 * np.array([halves[0], halves[-1]]) / size)
        wcs.wcs.crpix = (np.array(counts) + 1) / 2
    if region is None:
        pixels = np.floor(np.array(wcs.wcs_world2pix(*where, 0)) + 0.5 + 1e-7)
        first, shape = pixels.min(axis=1), np.ptp(pixels, axis=1) + 1
    else:
        shape = np.maximum(
            np.rint(2 * np.array([halves[0], halves[-1]]) / np.abs(wcs.wcs.cdelt)), 1
        )
        first = np.rint(np.array(wcs.wcs_world2pix(lon, lat, 0)) - (shape - 1) / 2)
    if not np.isfinite(first).all():
        raise ValueError(f"The region {region!r} is far from the field of {events.label}.")
    check_size(shape[::-1], "The image")
    wcs.wcs.crpix -= first
    return _empty(sky.sky_coordinates(wcs, (int(shape[1]), int(shape[0]))))


def _in_time(
    events: EventList, good: np.ndarray, width: float, band: np.ndarray
) -> tuple[xr.DataArray, np.ndarray, xr.DataArray]:
    """The time axis, the bin of each event, and the live time of each bin."""
    if not 0 < width < np.inf:
        raise ValueError(f"time_bin must be a positive number of seconds, not {width}.")
    times = events.times()
    if not good.size:
        raise ValueError(f"{events.label} has no good time in the chosen range.")
    start = good[0, 0]
    count = max(int(np.ceil((good[-1, 1] - start) / width - 1e-6)), 1)
    check_size([count], "The light curve", MAX_FIT_PIXELS)
    edges = width * np.arange(count + 1)
    elapsed = np.concatenate([[0], np.cumsum(np.diff(good).ravel())])
    live = np.diff(np.interp(edges, good.ravel() - start, np.repeat(elapsed, 2)[1:-1]))
    live = np.where(live > 1e-9 * width, live, 0) * events.live_fraction()

    interval = np.searchsorted(good[:, 0], times, side="right") - 1
    inside = (interval >= 0) & (times <= good[interval, 1])
    if dropped := np.count_nonzero(~inside & (band >= 0)):
        warn(
            f"{dropped} events of {events.label} lie outside its good time intervals and were "
            "left out."
        )
    index = np.where(inside, np.minimum((times - start) // width, count - 1), -1).astype(np.int64)
    grid = _empty({"time": time_axis(start + edges[:-1] + width / 2, events.parts[0])})
    return grid, index, xr.DataArray(live, dims="time", attrs={"units": "s"})
