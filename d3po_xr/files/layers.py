"""What the readers of every format share.

A reader turns one array of a file into a layer: a DataArray on the file's own grid and bands,
whose name says where it came from.
"""

import inspect
import warnings
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

ROLE_NAMES = {
    "counts": ("COUNTS", "COUNT", "CTS", "CNTS", "PHOTONS", "NCOUNTS"),
    "exposure": ("EXPOSURE", "EXPMAP", "EXPOSURE_MAP", "HPXEXPOSURES", "EXPO", "EXP"),
    "background": ("BACKGROUND", "BKG", "BKGMAP", "BACKGRND", "BGD", "BG"),
    "mask": ("MASK", "MASK_SAFE", "MASK_FIT"),
    "psf": ("PSF", "KERNEL", "PSF_KERNEL"),
}
_FRAMES = {
    "galactic": ("g", "gal", "galactic"),
    "icrs": ("c", "q", "cel", "celestial", "equ", "equatorial", "icrs"),
    "fk5": ("fk5", "j2000"),
    "fk4": ("fk4", "b1950"),
    "barycentricmeanecliptic": ("e", "ecl", "ecliptic", "barycentricmeanecliptic"),
}


@dataclass(frozen=True)
class Hints:
    """What the caller said that a file may leave open."""

    band: Any = None
    ordering: str | None = None
    frame: str | None = None
    #: Another frame that a map which states none could as well be in.
    rival_frame: str | None = None

    def one_band(self, count: int, why: str) -> int:
        """The band to read from a file whose bands cannot share a grid."""
        if not isinstance(self.band, int | np.integer) or not -count <= self.band < count:
            raise ValueError(f"{why}. Read one at a time, with band=0 to band={count - 1}.")
        return int(self.band) % count


def warn(message: str) -> None:
    """Warn at the line that called into this package."""
    frame, level = inspect.currentframe(), 1
    while frame and str(frame.f_globals.get("__package__")).startswith(str(__package__)):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def frame_name(spelling: object) -> str:
    """Astropy's name for a sky frame as a header or a user spells it."""
    for name, spellings in _FRAMES.items():
        if str(spelling).strip().lower() in spellings:
            return name
    raise ValueError(
        f"Unknown sky frame {spelling!r}: give frame='galactic', 'icrs', 'fk5', 'fk4' or "
        "'ecliptic'."
    )


def grid_dims(layer: xr.DataArray) -> list[Hashable]:
    """The dimensions of the sky, in the layer's order."""
    return [dim for dim in layer.dims if dim not in ("band", "observation")]


def pixel_axis(dim: Hashable, size: int) -> xr.Variable:
    """The coordinate of an axis that has no scale."""
    letter = {"axis": str(dim).upper()} if dim in ("x", "y", "z") else {}
    return xr.Variable((dim,), np.arange(size), {"units": "pixel", **letter})


def native(values: Any) -> np.ndarray:
    """A copy in this machine's byte order, which outlives the file and is ours to change."""
    array = np.asarray(values)
    return array.astype(array.dtype.newbyteorder("="))


def unseen_as_nan(values: np.ndarray) -> np.ndarray:
    """The values with NaN for healpy's UNSEEN, −1.6375e30."""
    if values.dtype.kind != "f" or values.itemsize < 4:
        return values
    unseen = (values < -1e30) & (values > -2e30)
    return np.where(unseen, np.nan, values) if unseen.any() else values


def whole_counts(values: np.ndarray, name: Hashable) -> np.ndarray:
    """Photon counts as integers, with 0 for NaN; anything that is not counts is refused."""
    if values.dtype.kind not in "biuf":
        raise ValueError(f"{name} holds {values.dtype}, but counts must be real numbers.")
    if values.dtype.kind == "f":
        values = np.where(np.isnan(values), 0, values)
    remedy = "Give the photon counts themselves, with exposure= and background= separately."
    if values.min() < 0:
        raise ValueError(
            f"{name} holds negative values (down to {values.min():.6g}), so it is not Poisson "
            f"counts: it may be background-subtracted. {remedy} Mark bad pixels with NaN."
        )
    if not values.max() < 2**53:
        raise ValueError(f"{name} holds infinite or impossibly large counts. Set them to NaN.")
    if values.dtype.kind == "f":
        rounded = np.rint(values)
        if np.any(np.abs(values - rounded) > 1e-6 * np.minimum(rounded, 1e3)):
            raise ValueError(
                f"{name} holds fractional values, not whole numbers, so it is not Poisson counts: "
                f"it may be a rate, a flux or a smoothed map. {remedy}"
            )
        values = rounded
    return values.astype(np.int32 if values.max() < 2**31 else np.int64)


def quantity(value: Any, units: str, what: str) -> float:
    """A number, a string such as "10 GeV" or a Quantity, in `units`, which a number implies."""
    from astropy.units import Quantity

    try:
        given = Quantity(value)
        number = float(given.to_value(units) if str(given.unit) else given.value)
    except (TypeError, ValueError):
        number = np.nan
    if np.isnan(number):
        raise ValueError(
            f"{what} must be a number{f' in {units}, or carry units of that kind' if units else ''}"
            f", not {value!r}."
        )
    return number


def unit_name(spelling: object, default: str = "") -> str:
    """The astropy spelling of the units of energy and time that headers write freely."""
    word = str(spelling or "").strip()
    known = {unit.lower(): unit for unit in ("eV", "keV", "MeV", "GeV", "TeV", "s", "d", "deg")}
    known |= {"sec": "s", "second": "s", "seconds": "s", "day": "d", "days": "d"}
    known |= {"angstrom": "angstrom", "angstroms": "angstrom"}
    return known.get(word.lower(), word) or default
