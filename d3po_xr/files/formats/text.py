"""Text files: a matrix of pixels, or a table of named columns."""

import re

import numpy as np
import xarray as xr

from ..layers import ROLE_NAMES, whole_counts
from ..opening.delimited import AXES, TIMES, Table, monotonic, split_title
from .lightcurves import counts_from_rate
from .series import bin_width, on_even_axis


def read_text(table: Table, role: str) -> np.ndarray | xr.Dataset:
    """A bare array, or for a table with an axis a Dataset that holds the variable `role`."""
    values, column = table.values, table.only
    if not table.titles:
        rising = len(values) > 4 and monotonic(values[:, 0])
        if values.shape[1] == 2 and (rising or len(values) > 2):
            table = Table(table.name, values, ["x", role], ["", ""])
        elif rising and 2 < values.shape[1] < min(8, len(values) / 2):
            raise ValueError(
                f"{table.name} looks like a table, but its columns have no names. Add a first line "
                "such as 'time counts exposure'."
            )
        elif column is None:
            return values.ravel() if 1 in values.shape else values
    axis = table.find(AXES)
    if table.find(("x",)) is not None and table.find(("y",)) is not None and len(table.titles) > 2:
        raise ValueError(f"{table.name} lists x and y in columns. Give an image as a matrix.")
    chosen = _value_columns(table, role, column, axis)
    if not chosen:
        return values
    if axis is None and role != "counts":
        return values[:, chosen[0]]
    return _series(table, role, axis, chosen)


def _value_columns(table: Table, role: str, column: str | None, axis: int | None) -> list[int]:
    """The columns that hold the role; none if the table is a matrix under a row of labels."""
    if column is not None:
        named = table.find((split_title(column)[0],))
        if named is None:
            raise ValueError(f"{table.name} has no column {column!r}; it has {table.titles}.")
        return [named]
    named = table.find(ROLE_NAMES[role])
    if named is not None:
        return [named]
    known = {name.lower() for names in ROLE_NAMES.values() for name in names}
    rest = [
        index
        for index, title in enumerate(table.titles)
        if index != axis and title not in known and not re.search("err|sigma|std|unc", title)
    ]
    like = [i for i in rest if re.match(r"counts?_?(?!_?rate)\w|\w+_counts$", table.titles[i])]
    if (
        role == "counts"
        and like
        and not any(re.search("net|back|b.?g", table.titles[i]) for i in like)
    ):
        return like
    if not rest:
        raise ValueError(f"{table.name} has no column for the {role}, only {table.titles}.")
    if len(rest) == 1:
        return rest
    if axis is None and len({re.sub(r"\d+", "", title) for title in table.titles}) == 1:
        return []
    raise ValueError(
        f"Cannot tell which column of {table.name} holds the {role}: {table.titles}. Name it, as "
        f"in '{table.name}[{table.titles[-1]}]'."
    )


def _series(table: Table, role: str, axis: int | None, chosen: list[int]) -> xr.Dataset:
    values, title = table.values, "x" if axis is None else table.titles[axis]
    dim = "time" if title in TIMES else "photon_energy" if title == "energy" else title
    if axis is None:
        spare = [i for i in range(values.shape[1]) if i not in chosen and monotonic(values[:, i])]
        axis = spare[0] if spare and spare[0] == 0 and len(values) > 4 else None
    positions = np.arange(len(values)) if axis is None else values[:, axis]
    units = "pixel" if axis is None else table.units[axis] or ("d" if "jd" in title else "")
    rows = xr.Dataset(coords={dim: (dim, positions, {"units": units} if units else {})})
    if role != "counts":
        return rows.assign({role: (dim, values[:, chosen[0]])})
    for other in ("exposure", "background", "mask"):
        found = table.find(ROLE_NAMES[other])
        if found is not None and found not in chosen:
            rows[other] = (dim, values[:, found], {"units": table.units[found]})
    counts = values[:, chosen].T
    if "rate" in table.titles[chosen[0]] or table.units[chosen[0]].endswith("/s"):
        seconds = bin_width(positions, table.name) * (86400 if units == "d" else 1)
        exposure = rows["exposure"].values if "exposure" in rows else np.full(len(values), seconds)
        counts, exposure = counts_from_rate(counts, [exposure], table.name)
        rows["exposure"] = (dim, exposure, {"units": "s"})
    whole_counts(counts, table.name)
    rows["counts"] = (("band", dim), counts)
    return on_even_axis(rows, table.name)
