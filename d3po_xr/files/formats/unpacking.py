"""From what was opened to a layer, by the reader of its format."""

from typing import Any

import numpy as np
import xarray as xr

from ..layers import ROLE_NAMES, Hints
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
        frame = {"frame": found.attrs["frame"]} if "frame" in found.attrs else {}
        return found[role].assign_attrs(frame)
    if not isinstance(found, Part):
        return found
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


def companions(found: Found) -> dict[str, list[Any]]:
    """The exposure, PSF, background and masks that come in one file with the counts."""
    roles = [role for role in ROLE_NAMES if role != "counts"]
    if isinstance(found, xr.Dataset):
        return {role: [found] for role in roles if role in found}
    if not isinstance(found, Part):
        return {}
    if found.kind == "healpix" and found.find(*ROLE_NAMES["counts"]):
        beside = {role: found.find(*ROLE_NAMES[role]) for role in roles}
        parts = {r: [Part(found.path, found.hdus, found.hdu, c)] for r, c in beside.items() if c}
    else:
        parts = {
            role: [p for p in found.all() if p.name in ROLE_NAMES[role] and p.kind in _MAPS]
            for role in roles
        }
        # Beside counts alone, a BACKGROUND image is often an estimate of the very emission that
        # the fit is to find.
        if not parts["exposure"] and not found.sibling("COUNTS_BANDS"):
            parts["background"] = []
    return _keyword_exposure(found) | {role: some for role, some in parts.items() if some}


def _keyword_exposure(part: Part) -> dict[str, list[Any]]:
    seconds = part.number("EXPOSURE", "LIVETIME", "EXPTIME")
    return {"exposure": [xr.DataArray(seconds, attrs={"units": "s"})]} if seconds else {}


def _a(noun: str | None) -> str:
    return f"{'an' if str(noun)[0] in 'aeiou' else 'a'} {noun}"
