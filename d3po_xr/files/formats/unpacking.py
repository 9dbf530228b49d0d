"""From what was opened to a layer, by the reader of its format."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ..conventions.units import in_seconds
from ..conventions.unobserved import FLAG_NAMES, WEIGHT_NAMES, good_quality
from ..layers import ROLE_NAMES, Hints
from ..opening.choosing import role_columns
from ..opening.delimited import Table
from ..opening.fitsfile import Part
from ..opening.locating import Found
from .images import read_image, read_sparse_image
from .lightcurves import read_light_curve
from .spectra import read_spectrum
from .spheres import read_healpix
from .text import read_text

_MAPS = ("image", "sparse image", "healpix", "psf table")
_REMEDIES = {
    ("event list", "counts"): "Bin it with read_events.",
    ("livetime cube", "exposure"): "Make an exposure cube from it with gtexpcube2.",
    ("effective area", "exposure"): "Give an exposure map, or one number such as area times time.",
}


def as_layer(found: Found, role: str, hints: Hints) -> xr.DataArray | np.ndarray:
    """The one array that `found` offers for the role."""
    found = read_text(found, role) if isinstance(found, Table) else found
    if isinstance(found, xr.Dataset):
        if role not in found:
            raise ValueError(
                f"The Dataset has no variable {role!r}, only {list(found.data_vars)}. Rename one, "
                "or name it after the path, as in 'file.nc[name]'."
            )
        frame = {key: found.attrs[key] for key in ("frame", "equinox") if key in found.attrs}
        found = found[role].assign_attrs(frame)
    if not isinstance(found, Part):
        return in_seconds(found) if isinstance(found, xr.DataArray) else found
    if found.kind == "image":
        return read_image(found, hints)
    if found.kind == "sparse image":
        return read_sparse_image(found, hints)
    if found.kind == "healpix":
        return read_healpix(found, role, hints)
    remedy = _REMEDIES.get((str(found.kind), role), "Check the arguments.")
    raise ValueError(f"{found.label} holds {_a(found.kind)}, which cannot be the {role}. {remedy}")


def unpack(found: Found, hints: Hints) -> Found:
    """A spectrum, light curve or text as the Dataset it amounts to; anything else unchanged."""
    if isinstance(found, Table):
        return read_text(found, "counts")
    if isinstance(found, Part) and found.kind == "light curve":
        return read_light_curve(found)
    if isinstance(found, Part) and found.kind == "spectrum":
        return read_spectrum(found, hints)
    return found


def companions(found: Found, hints: Hints) -> dict[str, list[Any]]:
    """What comes in one file with the counts, by role; also "flags" and "weights"."""
    roles = [role for role in ROLE_NAMES if role != "counts"]
    if isinstance(found, xr.Dataset):
        return {role: [found] for role in roles if role in found}
    if not isinstance(found, Part):
        return {}
    beside = [part for part in found.all() if part.kind in _MAPS and part.hdu is not found.hdu]

    def named(*names: str) -> list[Part]:
        columns = [name for name in names if found.kind == "healpix" and found.find(name)]
        return [replace(found, only=name) for name in columns[:1]] or [
            part for part in beside if part.name in names
        ]

    def belongs(part: Part) -> bool:
        """A file may hold the flags of other chips, or in the detector's own pixels."""
        keys = ("NAXIS2", "EXTVER", "NAXIS1")[: 3 if found.hdu.is_image else 2]
        return all(part.hdu.header.get(key, 1) == found.hdu.header.get(key, 1) for key in keys)

    parts: dict[str, list[Any]] = {role: named(*ROLE_NAMES[role]) for role in roles}
    if found.kind == "healpix":
        parts |= {r: [replace(found, only=None)] for r in roles if role_columns(found, r)}
    # Beside counts alone, a BACKGROUND image is often an estimate of the very emission that the fit
    # is to find.
    in_table = found.kind == "healpix" and role_columns(found, "background")
    if not (parts["exposure"] or found.sibling("COUNTS_BANDS") or in_table):
        parts["background"] = []
    parts["flags"] = [part for part in parts["mask"] if part.name == "MASK_SAFE"]
    parts["mask"] = [part for part in parts["mask"] if part.name != "MASK_SAFE"]
    for part in filter(belongs, named(*FLAG_NAMES)):
        flags = as_layer(part, "mask", hints)
        assert isinstance(flags, xr.DataArray)
        parts["flags"].append(flags.copy(data=good_quality(flags.values)))
    parts["weights"] = list(filter(belongs, named(*WEIGHT_NAMES)))[:1]
    return {role: some for role, some in parts.items() if some}


def _a(noun: str | None) -> str:
    return f"{'an' if str(noun)[0] in 'aeiou' else 'a'} {noun}"
