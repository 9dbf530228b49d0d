"""Datasets as flat tables, and text and units as FITS allows them."""

from collections.abc import Hashable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

if TYPE_CHECKING:
    from astropy.io.fits import BinTableHDU
    from astropy.table import Table


def flat_table(dataset: xr.Dataset, rows: Hashable) -> "Table":
    """A column for each variable along `rows`, and for each band of one that has bands."""
    from astropy.table import Column, Table

    names = [name for name in (*dataset.coords, *dataset.data_vars) if rows in dataset[name].dims]
    return Table(
        [
            Column(_plain(part.values), name, unit=_unit(part), description=description)
            for variable in names
            for name, description, part in _columns(dataset[variable], rows)
        ]
    )


def _columns(array: xr.DataArray, rows: Hashable) -> Iterator[tuple[str, str, xr.DataArray]]:
    others = [dim for dim in array.dims if dim != rows]
    for index in np.ndindex(*(array.sizes[dim] for dim in others)):
        place = dict(zip(others, index, strict=True))
        part = array.isel(place)
        name = str(array.name) + "".join(f"_{dim}{i}" for dim, i in place.items())
        labels = [
            f"{label} = {value.values} {value.attrs.get('units', '')}".strip()
            for label, value in part.coords.items()
            if place.keys() & set(array[label].dims) and not value.dims
        ]
        yield name, ", ".join([str(array.attrs.get("long_name", array.name)), *labels]), part


def _plain(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind == "m":
        return values / np.timedelta64(1, "s")
    return values.astype(str) if values.dtype.kind in "MO" else values


def _unit(array: xr.DataArray) -> Any:
    from astropy.units import Unit

    text = "s" if array.dtype.kind == "m" else str(array.attrs.get("units", ""))
    return Unit(text.replace("counts", "count"), parse_strict="silent") if text else None


def fits_text(value: object) -> str:
    """Printable ASCII, with anything else written as its escape."""
    return "".join(
        c if " " <= c <= "~" else c.encode("unicode_escape").decode() for c in str(value)
    )


def fits_unit(array: xr.DataArray) -> str:
    """The units in the spelling of the FITS standard, or as they are if it has none for them."""
    return _fits_spelling(_unit(array))


def _fits_spelling(unit: Any) -> str:
    try:
        return "" if unit is None else fits_text(unit.to_string("fits"))
    except ValueError:
        return fits_text(unit)


def table_hdu(table: "Table", name: str, cards: Mapping[str, Any] | None = None) -> "BinTableHDU":
    """A binary table with upper-case columns, their units and their descriptions."""
    from astropy.io import fits
    from astropy.table import Table

    columns = {
        fits_text(column.name).upper(): (
            np.array([fits_text(text) for text in column], dtype=str)
            if column.dtype.kind == "U"
            else np.asarray(column)
        )
        for column in table.itercols()
    }
    hdu = fits.table_to_hdu(Table(columns, copy=False))
    hdu.name = fits_text(name)
    for number, column in enumerate(table.itercols(), 1):
        if column.unit is not None:
            hdu.columns[number - 1].unit = _fits_spelling(column.unit)[:68]
        hdu.header[f"TCOMM{number}"] = fits_text(column.description)
    hdu.header.update(cards or {})
    return hdu
