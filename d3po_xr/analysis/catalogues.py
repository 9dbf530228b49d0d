"""Other people's catalogues: finding the names and positions in a table."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

#: Columns are sought in this order, whatever their case.
_NAMES = ("name", "source_name", "iauname", "iau_name", "main_id", "designation", "object", "id")
_EQUATORIAL = [
    *(("ra", "dec"), ("raj2000", "dej2000"), ("raj2000", "decj2000"), ("_raj2000", "_dej2000")),
    *(("ra_icrs", "de_icrs"), ("sc_ra", "sc_dec"), ("ra_deg", "dec_deg"), ("radeg", "dedeg")),
    *(("ra", "de"), ("alpha_j2000", "delta_j2000")),
]
_GALACTIC = [("glon", "glat"), ("l", "b"), ("lii", "bii")]
#: Columns of position errors: their unit if they state none, and how many σ of one axis they are.
_ERRORS = {
    "position_std": ("deg", 1.0),
    "conf_95_semimajor": ("deg", 2.448),
    "pos_err_95": ("deg", 2.448),
    "radec_err": ("arcsec", 1.414),
    "sc_poserr": ("arcsec", 1.414),
}


def as_table(catalogue: Any) -> Any:
    """An astropy Table from a file, a Dataset, a DataFrame, a SkyCoord or a dict of columns."""
    from astropy.coordinates import SkyCoord
    from astropy.table import Column, Table

    if isinstance(catalogue, Table):
        return catalogue
    if isinstance(catalogue, str | os.PathLike):
        return _read(Path(catalogue).expanduser())
    if isinstance(catalogue, SkyCoord):
        return Table({"position": catalogue.reshape(-1)})
    if isinstance(catalogue, xr.Dataset):
        rows = "source" if "source" in catalogue.dims else next(iter(catalogue.dims), None)
        columns = [
            Column(v.values, str(name), unit=v.attrs.get("units") or None)
            for name, v in catalogue.variables.items()
            if v.dims == (rows,) and "flux" not in str(name)
        ]
        return Table(columns, meta={"frame": catalogue.attrs.get("frame")})
    if hasattr(catalogue, "columns") and hasattr(catalogue, "reset_index"):
        return Table.from_pandas(catalogue.reset_index())
    if isinstance(catalogue, Mapping | np.ndarray):
        return Table(catalogue)
    raise ValueError(
        "A catalogue must be a file, an astropy Table, a DataFrame, a Dataset, a SkyCoord or a "
        f"dict of columns, not {type(catalogue).__name__}."
    )


def _read(path: Path) -> Any:
    import warnings

    from astropy.io.registry import IORegistryError
    from astropy.table import Table
    from astropy.utils.exceptions import AstropyWarning

    if not path.is_file():
        raise FileNotFoundError(f"There is no catalogue {path}. Check the name and the folder.")
    # Published tables have several extensions and units of their own, of which astropy warns.
    with warnings.catch_warnings(action="ignore", category=AstropyWarning):
        try:
            try:
                encoding = {"encoding": "utf-8-sig"} if path.suffix.lower() == ".csv" else {}
                return Table.read(path, **encoding)
            except IORegistryError:
                return Table.read(path, format="ascii")
        except (OSError, ValueError) as error:
            raise ValueError(
                f"Cannot read {path} as a table ({str(error).splitlines()[0]}). Give FITS, "
                "VOTable, ECSV or CSV with a row of column names."
            ) from error


def _column(table: Any, names: Iterable[str]) -> Any:
    known = {str(name).strip().lower(): name for name in table.colnames}
    return next((table[known[name]] for name in names if name in known), None)


def _numbers(column: Any) -> np.ndarray:
    return np.ma.filled(
        np.ma.array(np.asarray(column), mask=np.ma.getmask(column), dtype=float), np.nan
    )


def _degrees(column: Any, hours: bool = False, unit: str = "deg") -> np.ndarray:
    """Sexagesimal text is in `hours` or degrees. Missing values are NaN."""
    from astropy.coordinates import Angle

    if column.dtype.kind in "iuf":
        stated = getattr(column, "unit", None)
        angular = stated is not None and stated.is_equivalent("deg")
        return np.asarray(Angle(_numbers(column), stated if angular else unit).deg)
    found = []
    for text in _texts(column):
        try:
            found.append(float(text or "nan"))
        except ValueError:
            found.append(Angle(text, "hourangle" if hours else "deg").deg)
    return np.array(found)


def _texts(column: Any) -> list[str]:
    missing = np.ma.getmaskarray(column)
    return [
        "" if gone else (v.decode(errors="replace") if isinstance(v, bytes) else str(v)).strip()
        for v, gone in zip(np.asarray(column), missing, strict=True)
    ]


def names(table: Any, column: str | None = None) -> np.ndarray:
    """Rows are named by their number, from 0, if no column names them."""
    found = _column(table, _NAMES if column is None else [column.lower()])
    if found is None and column is not None:
        raise ValueError(f"The catalogue has no column {column!r}, only {table.colnames}.")
    return np.array(
        [f"row {i}" for i in range(len(table))] if found is None else _texts(found), str
    )


def sky_positions(table: Any, frame: str | None) -> tuple[np.ndarray, np.ndarray]:
    """Degrees in `frame`. Columns `lon` and `lat` are in the table's own `frame`, else in that."""
    from astropy.coordinates import SkyCoord

    own = table.meta.get("frame") or table.meta.get("FRAME") or frame
    kinds = [([("lon", "lat")], own), (_EQUATORIAL, "icrs"), (_GALACTIC, "galactic")]
    where = next((c for c in table.itercols() if isinstance(c, SkyCoord)), None)
    for pairs, theirs in kinds:
        for pair in pairs:
            lon, lat = (_column(table, [name]) for name in pair)
            if where is None and lon is not None and lat is not None:
                lon, lat = _degrees(lon, theirs != "galactic"), _degrees(lat)
                if theirs == frame:
                    return lon, lat
                where = SkyCoord(lon, lat, unit="deg", frame=str(theirs).lower())
    if where is None:
        raise ValueError(
            f"The catalogue has no positions among its columns {table.colnames[:30]}. Name them "
            "ra and dec, or glon and glat."
        )
    if frame is None:
        raise ValueError("These data state no sky frame. Read them with frame=, such as 'icrs'.")
    moved = where.transform_to(frame, merge_attributes=False).spherical
    return moved.lon.deg, moved.lat.deg


def grid_positions(table: Any, dims: Sequence[str]) -> np.ndarray:
    columns = [_column(table, [dim.lower()]) for dim in dims]
    if any(column is None for column in columns):
        raise ValueError(
            f"These data have no sky coordinates, so the catalogue needs the columns {list(dims)}; "
            f"it has {table.colnames[:30]}."
        )
    return np.transpose([_numbers(column) for column in columns])


def position_errors(table: Any, on_sky: bool) -> np.ndarray:
    """One σ along one axis, or 0 where the table does not say."""
    for name, (unit, sigmas) in _ERRORS.items():
        if (column := _column(table, [name])) is not None:
            values = _degrees(column, unit=unit) if on_sky else _numbers(column)
            return np.nan_to_num(values) / sigmas
    return np.zeros(len(table))
