"""From whatever a caller passes, a path or an array, to a layer. Files are known by content."""

import os
import re
import zipfile
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

import numpy as np
import xarray as xr

from ..export.atomic import is_zarr
from ..labelling.limits import check_size
from .fitsfile import Part, choose, open_fits, opened
from .images import read_image, read_sparse_image
from .layers import ROLE_NAMES, Hints
from .series import read_light_curve
from .spectra import read_spectrum
from .spheres import read_healpix
from .text import read_text

Found = Part | xr.Dataset | xr.DataArray | np.ndarray
_MAPS = ("image", "sparse image", "healpix", "psf table")
_REMEDIES = {
    ("event list", "counts"): "Bin it with read_events.",
    ("livetime cube", "exposure"): "Make an exposure cube from it with gtexpcube2.",
    ("effective area", "exposure"): "Give an exposure map, or one number such as area times time.",
}


def locate(source: Any, role: str, stack: ExitStack, wanted: str | int | None = None) -> Found:
    """Open a source as far as needed to tell what it is."""
    if isinstance(source, Part | xr.Dataset | xr.DataArray):
        return source
    if type(source).__module__.startswith("astropy.io.fits.hdu"):
        hdus = list(source) if isinstance(source, list) else [source]
        return choose(Part(Path(f"the {role}"), hdus, hdus[0]), role, wanted)
    if not isinstance(source, str | os.PathLike):
        return _array(source, role)
    path, named = split_path(source)
    wanted = named if wanted is None else wanted
    if path.is_dir():
        if not is_zarr(path):
            raise ValueError(f"{path} is a folder. Give the file that holds the {role}.")
        store = xr.open_zarr(path, chunks=None, consolidated=False)
        return _variable(stack.enter_context(store), role, wanted)
    with opened(path) as stream:
        start = stream.read(8)
        stream.seek(0)
        if start.startswith(b"\x93NUMPY"):
            return _npy(stream, path.name, role)
    if start.startswith(b"SIMPLE "):
        return choose(open_fits(path, stack), role, wanted)
    if start.startswith((b"\x89HDF", b"CDF\x01", b"CDF\x02")):
        try:
            return _variable(stack.enter_context(xr.open_dataset(path)), role, wanted)
        except OSError as error:
            raise ValueError(f"{path.name} is truncated or not netCDF: {error}") from error
    if start.startswith(b"PK\x03\x04"):
        return _npz(path, role, wanted)
    return read_text(path, role, None if wanted is None else str(wanted))


def split_path(source: str | os.PathLike[str]) -> tuple[Path, str | None]:
    """A file, and the HDU or column named in brackets after it."""
    path = Path(source).expanduser()
    bracketed = re.fullmatch(r"(.+)\[([^\[\]]+)\]", str(path))
    if bracketed and not path.exists():
        return Path(bracketed[1]), bracketed[2]
    return path, None


def as_layer(found: Found, role: str, hints: Hints) -> xr.DataArray | np.ndarray:
    """The one array that `found` offers for the role."""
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
    """A spectrum or light curve as the Dataset it amounts to; anything else unchanged."""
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


def _variable(ds: xr.Dataset, role: str, wanted: str | int | None) -> xr.Dataset:
    if wanted is None and (role in ds or len(ds.data_vars) != 1):
        return ds
    name = next(iter(ds.data_vars)) if wanted is None else wanted
    if name not in ds:
        raise ValueError(f"The file has no variable {name!r}, only {list(ds.data_vars)}.")
    return ds.assign({role: ds[name]})


def _array(source: Any, role: str) -> np.ndarray | xr.DataArray:
    check_size(getattr(source, "shape", ()), f"The {role} array")
    try:
        values = np.asarray(source)
    except ValueError:
        values = np.array(None)
    if values.dtype.kind not in "biuf" or not values.size:
        raise ValueError(f"The {role} must be a path or an array of real numbers, and not empty.")
    if np.ma.is_masked(source):
        values = np.where(source.mask, np.nan, values)
    if hasattr(source, "unit") and values.ndim == 0:
        return xr.DataArray(values, attrs={"units": str(source.unit)})
    return values


def _npy(stream: IO[bytes], name: str, role: str) -> np.ndarray | xr.DataArray:
    npy = np.lib.format
    try:
        old = npy.read_magic(stream) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(stream)
    except ValueError as error:
        raise ValueError(f"{name} is truncated or damaged: {error}") from error
    if dtype.kind not in "biuf":
        raise ValueError(
            f"{name} holds {dtype}, not plain numbers, and pickled objects are never loaded. Save "
            "an array of numbers."
        )
    check_size(shape, f"The array in {name}")
    stream.seek(0)
    try:
        values = npy.read_array(stream, allow_pickle=False)
    except ValueError as error:
        raise ValueError(f"{name} is truncated or damaged: {error}") from error
    return _array(values, role)


def _npz(path: Path, role: str, wanted: str | int | None) -> np.ndarray | xr.DataArray:
    try:
        with zipfile.ZipFile(path) as archive:
            names = [name[:-4] for name in archive.namelist() if name.endswith(".npy")]
            name = wanted or (names[0] if len(names) == 1 else role)
            if name not in names:
                raise ValueError(
                    f"{path.name} is a zip archive with no array {name!r}. Name one of {names}, as "
                    f"in '{path.name}[name]', or unpack it; save a spreadsheet as CSV."
                )
            with archive.open(f"{name}.npy") as stream:
                return _npy(stream, path.name, role)
    except zipfile.BadZipFile as error:
        raise ValueError(f"{path.name} is truncated or damaged: {error}") from error
