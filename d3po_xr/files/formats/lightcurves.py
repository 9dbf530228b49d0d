"""OGIP light curves."""

import re
from typing import Any

import numpy as np
import xarray as xr

from ...labelling.units import conversion
from ..conventions.energies import bands_table, energy_coords, table_energies
from ..layers import unit_name, whole_counts
from ..opening.fitsfile import Part
from .series import bin_width, on_even_axis


def counts_from_rate(rate: np.ndarray, exposures: list[Any], name: str) -> tuple[np.ndarray, Any]:
    """The counts behind a rate, and the first of `exposures` that makes them whole."""
    for exposure in exposures:
        counts = rate * exposure
        with np.errstate(invalid="ignore"):
            wrong = np.abs(counts - np.rint(counts)) > np.minimum(2e-3 + 2e-6 * np.abs(counts), 0.2)
        if not wrong.any() and (np.nansum(np.rint(counts)) > 0 or not np.nansum(rate)):
            return np.rint(counts), exposure
    raise ValueError(
        f"{name} holds a rate that gives fractional counts when multiplied by the exposure, so it "
        "was corrected or background-subtracted. Give raw counts, or bin the event list with "
        "read_events."
    )


def read_light_curve(part: Part) -> xr.Dataset:
    """An OGIP light curve on (band, time), with the exposure in seconds."""
    refuse_net(part)
    to_seconds = seconds_per(part, "TIME")
    time = part.column("TIME").astype(float) * to_seconds
    if time.ndim != 1:
        raise ValueError(f"{part.label} has several times in a row; write one row for each bin.")
    rows = np.flatnonzero(np.isfinite(time))
    rows = rows[np.argsort(time[rows])]
    time = time[rows]

    def column(name: str) -> np.ndarray:
        return part.column(name)[rows].reshape(rows.size, -1).T.astype(float)

    at = part.real("TIMEPIXR", 0.5)
    if part.find("ENDTIME"):
        widths, at = column("ENDTIME")[0] * to_seconds - time, 0
    elif part.find("TIMEDEL"):
        widths = column("TIMEDEL")[0] * seconds_per(part, "TIMEDEL")
    else:
        spacing = bin_width(time, part.label)
        stated = (part.number("TIMEDEL") or 0) * seconds_per(part)
        widths = np.full(time.size, stated if 0.01 < stated / spacing < 1.02 else spacing)
    time += (0.5 - at) * widths
    units = "s"
    exposure = widths * (column("FRACEXP") if part.find("FRACEXP") else np.ones((1, 1)))
    if part.find("EXPOSURE"):
        exposure, units = column("EXPOSURE"), part.units("EXPOSURE", "s")

    for stem in ("COUNTS?", "(COUNT_)?RATE"):
        names = (
            [part.only]
            if part.only
            else [c for c in part.columns if re.fullmatch(stem + r"_?\d*", c)]
        )
        if names:
            break
    else:
        raise ValueError(
            f"Cannot tell which column of {part.label} holds the counts: {part.columns}. Name it, "
            f"as in '{part.path.name}[COLUMN]'."
        )
    counts = np.vstack([column(name) for name in names])
    if "RATE" in names[0] or part.units(names[0]).endswith(("/s", "s-1")):
        live = exposure * live_fraction(part)
        counts, exposure = counts_from_rate(counts, [exposure, live, widths], part.label)
    exposure = np.where(np.isnan(counts), 0, np.nan_to_num(exposure))

    dims = ("band", "time")
    coords = {"band": np.arange(len(counts)), "time": time_axis(time, part)}
    table = xr.Dataset(coords=coords | _curve_energies(part, len(counts)))
    table["counts"] = (dims, whole_counts(counts, part.label))
    table["exposure"] = (dims, exposure, {"units": units})
    if part.find("BACK_COUNTS") and part.find("BACKRATIO") and not part.only:
        table["background"] = (dims, np.nan_to_num(column("BACK_COUNTS") * column("BACKRATIO")))
    return on_even_axis(table, part.label, widths)


def seconds_per(part: Part, column: str | None = None) -> float:
    """Seconds in the unit of a column of times, or of the header's times."""
    units = unit_name(part.keyword("TIMEUNIT"), "s")
    units = part.units(column, units) if column else units
    factor = conversion({"MJD": "d", "JD": "d"}.get(units.upper(), units), "s")
    if factor is None:
        raise ValueError(f"The times of {part.label} are in {units!r}, which is no unit of time.")
    return factor


def live_fraction(part: Part) -> float:
    """The share of the time in which the detector could record."""
    live, on = part.number("LIVETIME"), part.number("ONTIME")
    return min(part.number("DEADC", "DTCOR") or (live / on if live and on else 1.0), 1.0)


def time_axis(seconds: np.ndarray, part: Part) -> xr.Variable:
    """Times as the file's TIME column counts them, with the date of their zero where known."""

    def split(whole: str, integer: str, fraction: str) -> float:
        return part.real(integer, 0) + part.real(fraction, 0) or part.real(whole, 0)

    zero = split("TIMEZERO", "TIMEZERI", "TIMEZERF") * seconds_per(part) / 86400
    attrs: dict[str, Any] = {"long_name": "time", "units": "s"}
    if reference := split("MJDREF", "MJDREFI", "MJDREFF"):
        attrs["mjd_at_zero"] = reference + zero
    return xr.Variable("time", seconds, attrs)


def _curve_energies(part: Part, count: int) -> dict[str, xr.Variable]:
    suffixes = [""] if count == 1 and part.keyword("E_MAX") else range(1, count + 1)
    low, high = ([part.keyword(f"E_{end}{n}") for n in suffixes] for end in ("MIN", "MAX"))
    if part.only:
        return {}
    if None in low + high:
        table = bands_table(part, count)
        return {} if table is None else table_energies(table)
    return energy_coords(low, high, unit_name(part.keyword("EUNIT"), "keV"))


def refuse_net(part: Part) -> None:
    """Refuse a table whose header says that a background was subtracted."""
    net = str(part.hdu.header.get("HDUCLAS2", "")).strip().upper() == "NET"
    if net and not (part.kind == "light curve" and part.find("NET_COUNTS", "NET_RATE")):
        raise ValueError(
            f"{part.label} is background-subtracted (HDUCLAS2=NET), so it can go negative and is "
            "not Poisson counts. Give the total counts, with background= separately."
        )
