"""Energies, by whichever table, axis or keyword a file gives them."""

import re
from typing import Any

import numpy as np
import xarray as xr

from ...labelling.units import conversion, units_of
from ..layers import quantity, unit_name
from ..opening.fitsfile import Part

ENERGY_COORDS = ("energy", "energy_min", "energy_max")


def energy_coords(low: Any, high: Any, units: str) -> dict[str, xr.Variable]:
    """Coordinates on `band` for bins; with `high` None, for planes sampled at `low`."""
    low = np.atleast_1d(low).astype(float)
    values = {"energy": low}
    if high is not None:
        high = np.atleast_1d(high).astype(float)
        middle = np.where(low > 0, np.sqrt(np.abs(low * high)), high / 2)
        values = {"energy": middle, "energy_min": low, "energy_max": high}
    return {name: xr.Variable("band", value, {"units": units}) for name, value in values.items()}


def bands_table(part: Part, count: int) -> Part | None:
    """The table that describes the `count` planes of a map."""
    names = (part.hdu.header.get("BANDSHDU"), f"{part.name}_BANDS", "BANDS", "EBOUNDS", "ENERGIES")
    tables = (part.sibling(name) for name in names if name)
    return next((t for t in tables if t and t.columns and t.hdu.header["NAXIS2"] == count), None)


def file_energies(part: Part, count: int) -> dict[str, xr.Variable]:
    """The energies of a map's planes, wherever the file states them."""
    table = bands_table(part, count)
    if table is not None:
        return table_energies(table)
    header = part.hdu.header
    units = unit_name(header.get("CUNIT3"))
    if (
        units.endswith("eV")
        and "CDELT3" in header
        and "LOG" not in header.get("CTYPE3", "").upper()
    ):
        offsets = np.arange(count + 1) + 0.5 - header.get("CRPIX3", 0)
        edges = header.get("CRVAL3", 0) + offsets * header["CDELT3"]
        return energy_coords(edges[:-1], edges[1:], units)
    return selected_energies(part) if count == 1 else {}


def table_energies(table: Part, rows: Any = slice(None)) -> dict[str, xr.Variable]:
    """Energy coordinates from a BANDS, EBOUNDS or ENERGIES table."""
    axes = [str(table.hdu.header.get(f"AXCOLS{axis}", "")).upper() for axis in (1, 2)]
    node = table.find("ENERGY", "ENERGY_TRUE")
    if not (node and (node in axes or table.name == "ENERGIES")):
        for stem in ("E", "ENERGY", "ENERGY_TRUE"):
            if table.find(f"{stem}_MIN") and table.find(f"{stem}_MAX"):
                low, high = (table.column(f"{stem}_{end}").ravel()[rows] for end in ("MIN", "MAX"))
                return energy_coords(low, high, table.units(f"{stem}_MIN", "keV"))
    if node is None:
        return {}
    return energy_coords(table.column(node).ravel()[rows], None, table.units(node, "MeV"))


def selected_energies(part: Part) -> dict[str, xr.Variable]:
    """The energy cut that Fermi and Chandra tools record in data-subspace keywords."""
    header = part.hdu.header
    for key, value in header["DSTYP*"].items():
        limits = re.fullmatch(r"([\d.eE+]+):([\d.eE+]+)", str(header.get(f"DSVAL{key[5:]}")))
        units = unit_name(header.get(f"DSUNI{key[5:]}") or header.get(f"DSUNIT{key[5:]}"))
        if str(value).upper() == "ENERGY" and limits and units:
            return energy_coords(float(limits[1]), float(limits[2]), units)
    return {}


def edges_of(layer: xr.DataArray | xr.Dataset, units: str | None = None) -> np.ndarray | None:
    """The (low, high) energies of each band, equal for sampled planes; None if unknown."""
    if "energy" not in layer.coords or "energy" in layer.dims:
        return None
    names = ENERGY_COORDS[1:] if "energy_min" in layer.coords else ("energy", "energy")
    own = units_of(layer["energy"])
    factor = conversion(own, own if units is None else units)
    if factor is None:
        raise ValueError(
            f"Energies in {own or 'no units'} cannot be matched to bands in {units or 'no units'}. "
            "Give a response for the chosen band alone."
        )
    return factor * np.column_stack([np.atleast_1d(layer[name].values) for name in names])


def parse_edges(energy: Any, units: str) -> np.ndarray:
    """The rising energies that a caller gave, in the file's units."""
    listed = list(energy) if np.ndim(np.asarray(energy, dtype=object)) == 1 else []
    edges = np.array([quantity(edge, units, "Each energy") for edge in listed])
    if edges.size < 2 or edges[0] < 0 or np.any(np.diff(edges) <= 0) or np.isinf(edges[-1]):
        raise ValueError(
            f"energy must be two or more rising, finite band edges, such as ('10 GeV', '1 TeV'), "
            f"not {energy!r}."
        )
    return edges
