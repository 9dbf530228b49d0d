"""The columns and good times of FITS event lists, however a mission spells them."""

import os
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ...labelling.units import conversion
from ..conventions.energies import edges_of, energy_coords, selected_energies
from ..geometry import Positions, change_frame
from ..opening.choosing import choose
from ..opening.fitsfile import Part, open_fits
from ..opening.streams import opened, split_path
from .lightcurves import live_fraction, seconds_per

# The lower edge of PI channel 0 and the width of a channel, in keV, by TELESCOP/INSTRUME.
_PI_SCALES = {
    "XMM/E": (0.0, 0.001),
    "SWIFT/XRT": (0.0, 0.01),
    "NUSTAR/": (1.6, 0.04),
    "NICER/": (0.0, 0.01),
    "IXPE/": (0.0, 0.04),
    "SUZAKU/XIS": (0.0, 0.00365),
}


def event_table(source: str | os.PathLike[str], stack: ExitStack) -> Part:
    """The HDU of a file that lists photons."""
    path, wanted = split_path(source)
    if path.is_dir():
        raise ValueError(f"{path} is a folder, not an event list.")
    with opened(path) as stream:
        if not stream.read(8).startswith(b"SIMPLE "):
            raise ValueError(f"{path.name} is not a FITS file, so it cannot be an event list.")
    file = open_fits(path, stack)
    parts = file.all() if wanted is None else [choose(file, "counts", wanted)]
    tables = [part for part in parts if part.kind == "event list"]
    if not any(part.kind for part in file.all()):  # a bare table of times or positions
        tables = [p for p in parts if p.find("TIME", "RA", "L") and "GTI" not in p.name]
    if not tables:
        raise ValueError(f"{path.name} holds no event list. Open binned data with read.")
    named = [part for part in tables if part.name in ("EVENTS", "STDEVT")] or tables
    if len(named) > 1:
        raise ValueError(
            f"{path.name} holds several event lists. Name one, as in "
            f"'{path.name}[{parts.index(named[0])}]'."
        )
    return named[0]


@dataclass(frozen=True)
class EventList:
    """The photons of one or more tables, end to end."""

    parts: list[Part]

    def __post_init__(self) -> None:
        if not self.parts or not self.size:
            raise ValueError("There are no events to bin: the list is empty.")

    @property
    def label(self) -> str:
        return self.parts[0].path.name + (" and the others" if len(self.parts) > 1 else "")

    @property
    def size(self) -> int:
        return sum(part.hdu.header["NAXIS2"] for part in self.parts)

    def times(self) -> np.ndarray:
        return np.concatenate(
            [part.column("TIME").astype(float) * seconds_per(part, "TIME") for part in self.parts]
        )

    def energies(self) -> tuple[np.ndarray, str]:
        """Energies and their units; channel numbers, with no units, where there is no more."""
        first = self.parts[0]
        name = first.find("ENERGY", "PI", "PHA") or "ENERGY"
        columns = [part.column(name).astype(float) for part in self.parts]
        units = [part.units(name) if part.units(name).endswith("eV") else "" for part in self.parts]
        factors = [conversion(unit, units[0]) for unit in units]
        if None in factors:
            raise ValueError(f"The energies of {self.label} are in units that differ: {units}.")
        return np.concatenate([c * f for c, f in zip(columns, factors, strict=True)]), units[0]

    def channel_energies(self) -> np.ndarray:
        """The middle of each event's channel in keV, by the file's EBOUNDS or its mission."""
        return np.concatenate([_channel_energies(part) for part in self.parts])

    def energy_range(self) -> dict[str, xr.Variable]:
        """The one band of all events: the cut that the header records, or else their extremes."""
        if not self.parts[0].find("ENERGY", "PI"):
            return {}
        values, units = self.energies()
        values = values[values > 0]
        if not units or not values.size:
            return {}
        cut = edges_of(xr.Dataset(coords=selected_energies(self.parts[0])), units)
        if (
            cut is not None
            and 0 < cut[0, 0] <= values.min() * 1.001
            and values.max() <= cut[0, 1] * 1.001
        ):
            return energy_coords(cut[0, 0], cut[0, 1], units)
        return energy_coords(values.min(), values.max(), units)

    def frame(self, name: str | None) -> Any:
        """The astropy frame of that name, or the one that suits the file."""
        from astropy.coordinates import frame_transform_graph

        first = self.parts[0]
        name = name or ("galactic" if _galactic_columns(first) else None)
        return frame_transform_graph.lookup_name(name)() if name else _own_frame(first)

    def positions(self, frame: Any) -> Positions:
        lon, lat = zip(*(_positions(part, frame) for part in self.parts), strict=True)
        return np.concatenate(lon), np.concatenate(lat)

    def blocked_wcs(self, frame: Any, size: float) -> Any:
        """The projection of the X and Y columns on pixels of about `size`, if it is in `frame`.

        Whole-numbered columns get a whole block factor, since any other would leave stripes.
        """
        first = self.parts[0]
        wcs = _column_wcs(first)
        if wcs is None or not frame.is_equivalent_frame(_own_frame(first)):
            return None
        block = size / abs(wcs.wcs.cdelt[1])
        if first.column("X").dtype.kind in "iu" or abs(block - round(block)) < 1e-3 * block:
            block = max(round(block), 1)
        wcs.wcs.cdelt = wcs.wcs.cdelt * block
        wcs.wcs.crpix = (wcs.wcs.crpix - 0.5) / block + 0.5
        return wcs

    def good_times(self, limits: tuple[float, float]) -> np.ndarray:
        """Sorted (start, stop) rows in which any of the GTI tables was observing."""
        rows = np.concatenate([_intervals(part) for part in self.parts]).clip(*limits)
        rows = rows[rows[:, 1] > rows[:, 0]]
        if not rows.size:
            return rows
        rows = rows[np.argsort(rows[:, 0])]
        reached = np.maximum.accumulate(rows[:, 1])
        starts = np.flatnonzero(np.append(True, rows[1:, 0] > reached[:-1]))
        return np.column_stack([rows[starts, 0], reached[np.append(starts[1:], len(rows)) - 1]])

    def live_fraction(self) -> float:
        return float(np.mean([live_fraction(part) for part in self.parts]))

    def live_time(self, good: np.ndarray, whole: bool) -> float:
        """Seconds of exposure. Headers keep the old figure when a list is cut, so GTIs cap it."""
        seconds = float(np.diff(good).sum()) * self.live_fraction()
        stated = [part.number("EXPOSURE", "LIVETIME") for part in self.parts]
        if whole and None not in stated:
            total = sum(value or 0 for value in stated)
            return total if not seconds or total < 1.02 * seconds else seconds
        return seconds


def _channel_energies(part: Part) -> np.ndarray:
    name, bounds = part.find("PI", "PHA"), part.sibling("EBOUNDS")
    if name and bounds:
        middles = (bounds.column("E_MIN") + bounds.column("E_MAX")) / 2
        middles = middles * (conversion(bounds.units("E_MIN", "keV"), "keV") or 1)
        return np.interp(part.column(name), bounds.column("CHANNEL"), middles, np.nan, np.nan)
    maker = "/".join(str(part.keyword(key)).strip().upper() for key in ("TELESCOP", "INSTRUME"))
    scale = next((scale for start, scale in _PI_SCALES.items() if maker.startswith(start)), None)
    if name != "PI" or scale is None:
        raise ValueError(
            f"{part.label} states no units for its energies or channels. Give energy= as plain "
            "numbers, as its ENERGY, PI or PHA column counts them."
        )
    return scale[0] + scale[1] * (np.floor(part.column(name)) + 0.5)


def _gti_tables(part: Part) -> list[Part]:
    """The tables of good times that apply. A filtered list may keep older, wider ones as well."""
    tables = [p for p in part.all() if "GTI" in p.name and p.find("START") and p.find("STOP")]
    cited = {str(name).strip(": ").upper() for name in part.hdu.header["*DSREF*"].values()}
    return (
        [p for p in tables if {p.name, str(p.hdu.header.get("HDUNAME")).upper()} & cited]
        or [p for p in tables if p.name != "ALLGTI"]
        or tables
    )


def _intervals(part: Part) -> np.ndarray:
    rows = [
        np.column_stack([table.column("START"), table.column("STOP")]) * seconds_per(table, "START")
        + (table.hdu.header.get("TIMEZERO", zero) - zero) * seconds_per(table)
        for table in _gti_tables(part)
        for zero in [part.real("TIMEZERO", 0)]
    ]
    if rows:
        return np.concatenate(rows).astype(float)
    if not part.find("TIME"):
        return np.empty((0, 2))
    times = part.column("TIME") * seconds_per(part, "TIME")
    stated = np.array([part.real(key, np.nan) for key in ("TSTART", "TSTOP")]) * seconds_per(part)
    spans = stated[0] <= np.nanmin(times) and np.nanmax(times) <= stated[1]
    return np.array([stated if spans else [np.nanmin(times), np.nanmax(times)]], dtype=float)


def _galactic_columns(part: Part) -> tuple[str, str] | None:
    pairs = (("L", "B"), ("GLON", "GLAT"))
    return next((pair for pair in pairs if all(map(part.find, pair))), None)


def _column_wcs(part: Part) -> Any:
    from astropy.wcs import WCS

    if not (part.find("X") and part.find("Y") and part.column_keyword("TCDLT", "X")):
        return None
    header = {"RADESYS": _system(part), "EQUINOX": part.number("EQUINOX") or 2000.0}
    keys = {
        "CTYPE": "TCTYP",
        "CRVAL": "TCRVL",
        "CRPIX": "TCRPX",
        "CDELT": "TCDLT",
        "CROTA": "TCROT",
    }
    for axis, column in enumerate("XY", 1):
        found = {f"{key}{axis}": part.column_keyword(own, column) for key, own in keys.items()}
        header |= {key: value for key, value in found.items() if value}
    try:
        wcs = WCS(header)
    except ValueError as error:
        raise ValueError(
            f"The WCS of the X and Y columns of {part.label} is not valid: "
            f"{str(error).strip().splitlines()[-1]} Correct its TCTYP keywords."
        ) from error
    return wcs if wcs.has_celestial else None


def _system(part: Part) -> str:
    stated = str(part.keyword("RADESYS") or part.keyword("RADECSYS")).strip().upper()
    return stated[:3] if stated.startswith(("FK4", "FK5")) else "ICRS"


def _own_frame(part: Part) -> Any:
    from astropy.coordinates import FK4, FK5, ICRS
    from astropy.wcs.utils import wcs_to_celestial_frame

    wcs = _column_wcs(part)
    if wcs is not None:
        return wcs_to_celestial_frame(wcs)
    return {"FK4": FK4, "FK5": FK5}.get(_system(part), ICRS)()


def _positions(part: Part, frame: Any) -> Positions:
    from astropy.coordinates import Galactic

    def angles(names: tuple[str, str]) -> Positions:
        lon, lat = (
            part.column(name).astype(float) * (conversion(part.units(name), "deg") or 1)
            for name in names
        )
        return lon, lat

    galactic, wcs = _galactic_columns(part), _column_wcs(part)
    equatorial = part.find("RA") and part.find("DEC")
    if galactic and (isinstance(frame, Galactic) or not (equatorial or wcs)):
        return change_frame(angles(galactic), Galactic(), frame)
    if equatorial:
        return change_frame(angles(("RA", "DEC")), _own_frame(part), frame)
    if wcs is None:
        raise ValueError(
            f"{part.label} has no sky positions (RA and DEC, L and B, or X and Y with a WCS). It "
            "can be binned in time, with time_bin=."
        )
    x, y = (
        np.where(
            part.column(name) == part.column_keyword("TNULL", name, np.nan),
            np.nan,
            part.column(name),
        )
        for name in "XY"
    )
    return change_frame(tuple(wcs.wcs_pix2world(x, y, 1)), _own_frame(part), frame)
