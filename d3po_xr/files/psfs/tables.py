"""Radial PSFs by energy, in the tables and maps that missions write."""

import re

import numpy as np
import xarray as xr

from ...labelling import sky
from ...labelling.kernels import RADIAL
from ...labelling.limits import check_size
from ...labelling.units import conversion
from .. import geometry
from ..conventions.energies import energy_coords, table_energies
from ..formats.images import celestial_wcs
from ..formats.spheres import read_healpix
from ..layers import Hints, native, warn
from ..opening.fitsfile import Part


def holds_profiles(part: Part) -> bool:
    """Whether an HDU is one for `read_profiles`."""
    return part.kind == "psf table" or _is_psf_map(part)


def read_profiles(part: Part, counts: xr.DataArray) -> xr.DataArray:
    """The PSF on (band, psf_theta), at the middle of the counts where it varies over the sky."""
    if part.find("RPSF"):
        return _by_offset(part)
    return _gtpsf(part) if part.find("PSF") else _gammapy_psf(part, counts)


def _profiles(
    part: Part, values: np.ndarray, theta: np.ndarray, units: str, energies: dict[str, xr.Variable]
) -> xr.DataArray:
    if values.shape[-1] != theta.size:
        raise ValueError(f"The shapes disagree: {part.label} has not one value for each angle.")
    degrees = theta.astype(float) * (conversion(units, "deg") or 1)
    coords = {RADIAL: xr.Variable(RADIAL, degrees, {"units": "deg"}), **energies}
    layer = xr.DataArray(values, coords, ("band", RADIAL), part.label, {"units": "sr-1"})
    # Gammapy leaves energies that have no exposure empty.
    usable = np.nan_to_num(values).any(axis=1)
    return layer.isel(band=usable).fillna(0) if usable.any() else layer


def _gtpsf(part: Part) -> xr.DataArray:
    angles = part.sibling("THETA") or part
    name = angles.find("THETA", "RADIUS", "RAD")
    if name is None:
        raise ValueError(f"{part.label} has no THETA table or column with the angles of its PSF.")
    energies = {}
    if part.find("ENERGY"):
        energies = energy_coords(part.column("ENERGY"), None, part.units("ENERGY", "MeV"))
    values, theta = np.atleast_2d(part.column("PSF")), angles.column(name).ravel()
    return _profiles(part, values, theta, angles.units(name, "deg"), energies)


def _is_psf_map(part: Part) -> bool:
    table = part.sibling(f"{part.name}_BANDS")
    return table is not None and table.find("RAD", "RAD_MIN") is not None


def _gammapy_psf(part: Part, counts: xr.DataArray) -> xr.DataArray:
    """A PSFMap at the middle of the field, from a flattened table or a map of profiles."""
    table = part.sibling(f"{part.name}_BANDS")
    if table is None or not _is_psf_map(part):
        raise ValueError(f"{part.label} is not a PSF table that is understood; give a gtpsf table.")
    name = table.find("RAD") or "RAD_MIN"
    radii = table.column(name)
    if name == "RAD_MIN":
        radii = (radii + table.column("RAD_MAX")) / 2
    if part.kind == "healpix":  # a sphere has no middle
        values = read_healpix(part, "psf", Hints()).mean("cells").values
    elif part.hdu.is_image:
        check_size(part.hdu.shape, f"The PSF map {part.label}")
        shape, wcs = part.hdu.shape[-2:], celestial_wcs(part)
        pixel = shape[0] // 2 * shape[1] + shape[1] // 2
        if wcs is not None and sky.sky_dims(counts):
            grid = xr.DataArray(np.zeros(shape), sky.sky_coordinates(wcs, shape), ("y", "x"))
            middle = counts.isel({d: [counts.sizes[d] // 2] for d in geometry.sky_axes(counts)})
            frames = sky.astropy_frame(counts), sky.astropy_frame(grid)
            where = geometry.change_frame(geometry.positions(middle), *frames)
            hit = int(geometry.flat_index(grid, *where).item())
            pixel = pixel if hit < 0 else hit
        values = native(part.hdu.data).reshape(radii.size, -1)[:, pixel]
    else:
        values = part.column("DATA").ravel()
    theta = np.unique(radii)
    rows = np.argsort(radii, kind="stable").reshape(theta.size, -1).T
    return _profiles(
        part, values[rows], theta, table.units(name, "deg"), table_energies(table, rows[:, 0])
    )


def _by_offset(part: Part) -> xr.DataArray:
    """An OGIP or GADF table of RPSF by radius, energy and off-axis angle, nearest the axis."""

    def middles(stem: str) -> np.ndarray:
        return (part.column(f"{stem}_LO").ravel() + part.column(f"{stem}_HI").ravel()) / 2

    values, radii = part.column("RPSF"), middles("RAD")
    if len(values) == radii.size:  # one profile, a radius to a row
        return _profiles(part, values.reshape(1, -1), radii, part.units("RAD_LO", "arcmin"), {})
    ogip = part.keyword("HDUCLASS") == "OGIP" or part.find("PHI_LO")
    axes = ["RAD", "THETA", "PHI", "ENERG"] if ogip else ["ENERG", "THETA", "RAD"]
    if stated := re.findall(r"(\w+)_LO", str(part.column_keyword("CREF", "RPSF", ""))):
        axes = stated
    sizes = {stem: middles(stem).size for stem in axes[::-1] if part.find(f"{stem}_LO")}
    long = [size for size in values.shape if size > 1]
    if len(long) > 1 and long != [size for size in sizes.values() if size > 1]:
        sizes = dict(reversed(sizes.items()))  # the order of the axes is only recommended
    if values.size != np.prod([*sizes.values()]) or (
        len(long) > 1 and long != [size for size in sizes.values() if size > 1]
    ):
        raise ValueError(
            f"The shapes disagree: RPSF of {part.label} has {values.shape}, its axes {sizes}."
        )
    cube = xr.DataArray(values.reshape(*sizes.values()), dims=list(sizes))
    nearest = {stem: np.abs(middles(stem)).argmin() for stem in ("THETA", "PHI") if stem in sizes}
    if sizes.get("THETA", 1) > 1:
        warn(
            f"{part.label} gives the PSF at {sizes['THETA']} off-axis angles, and the one nearest "
            "the axis is used. For a field far off axis, give the profile there."
        )
    energies = {}
    if "ENERG" in sizes:
        low, high = (part.column(f"ENERG_{end}").ravel() for end in ("LO", "HI"))
        energies = energy_coords(low, high, part.units("ENERG_LO", "keV" if ogip else "TeV"))
    rows = cube.isel(nearest).transpose(..., "RAD").values.reshape(-1, radii.size)
    return _profiles(part, rows, radii, part.units("RAD_LO", "arcmin" if ogip else "deg"), energies)
