"""The few unit conversions that a fit needs, without the cost of importing astropy."""

import math

import numpy as np
import xarray as xr

_DEGREES = {
    "deg": 1.0,
    "degree": 1.0,
    "arcmin": 1 / 60,
    "arcminute": 1 / 60,
    "arcsec": 1 / 3600,
    "arcsecond": 1 / 3600,
    "mas": 1 / 3.6e6,
    "rad": 180 / math.pi,
    "radian": 180 / math.pi,
}


def units_of(variable: xr.DataArray | xr.Variable) -> str:
    """The `units` attribute, with every spelling of pixels as "pixel" and none as ""."""
    units = str(variable.attrs.get("units") or "").strip()
    return "pixel" if units.lower() in ("pix", "px", "pixel", "pixels") else units


def degrees_per(units: str) -> float | None:
    """Degrees in one of these units, or None if they are not an angle."""
    word = units.lower()
    return _DEGREES.get(word, _DEGREES.get(word.removesuffix("s")))


def conversion(units: str, to: str) -> float | None:
    """The factor from one unit to another, or None if there is none."""
    if units == to:
        return 1.0
    one, other = degrees_per(units), degrees_per(to)
    if one and other:
        return one / other
    if not units or not to or one or other:
        return None
    from astropy.units import Unit

    try:
        return float(Unit(units).to(to))
    except ValueError:
        return None


def step_units(coordinate: xr.DataArray) -> str:
    """The units of its `even_step`."""
    return "s" if coordinate.dtype.kind in "mM" else units_of(coordinate)


def even_step(coordinate: xr.DataArray) -> float:
    """The signed step of an evenly spaced coordinate: seconds for dates, 1 for a single value."""
    values = coordinate.values
    if values.size < 2 or values.dtype.kind not in "iufmM":
        return 1.0
    if values.dtype.kind in "mM":
        values = (values - values[0]) / np.timedelta64(1, "s")
    rounding = 2 * np.spacing(np.abs(values).max()) if values.dtype.kind == "f" else 0
    values = values.astype(float)
    step = (values[-1] - values[0]) / (values.size - 1)
    error = np.abs(values - values[0] - step * np.arange(values.size)).max()
    if step == 0 or not error <= 0.01 * abs(step) + rounding:
        raise ValueError(
            f"The axis {coordinate.name!r} is unevenly spaced. Put the data on an even grid, "
            "with zero exposure in any gaps."
        )
    return float(step)
