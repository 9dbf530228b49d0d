"""Which HDU of a FITS file holds the counts, the exposure or another role."""

from ..layers import ROLE_NAMES
from .fitsfile import Part

_PREFERRED = {
    "counts": (("spectrum", "light curve"), ("image", "healpix")),
    "exposure": (("image", "healpix", "effective area"),),
    "psf": (("psf table",),),
}


def choose(file: Part, role: str, wanted: str | int | None) -> Part:
    """The HDU that the caller named, or is named for the role, or is the only candidate."""
    parts = file.all()
    usable = [part for part in parts if part.kind]
    listing = ", ".join(f"{parts.index(p)} ({p.name or 'unnamed'})" for p in usable) or "none"
    if wanted is not None:
        name = str(wanted).strip().upper()
        for index, part in enumerate(parts):
            if name in (part.name, str(index)) and part.kind:
                return part
        for part in usable:
            if name in part.columns:
                return Part(part.path, part.hdus, part.hdu, name)
        raise ValueError(
            f"{file.path.name} has no usable HDU or column {wanted!r}. Its usable HDUs: {listing}."
        )
    named = [p for p in parts if p.name in ROLE_NAMES[role] and p.hdu.header.get("NAXIS")]
    if named and not any(part.kind for part in named):
        raise ValueError(
            f"{named[0].label} is in a layout that is not understood: it has the columns "
            f"{named[0].columns}. Give the {role} as an array, or in one of the documented formats."
        )
    if not usable:
        raise ValueError(
            f"{file.path.name} holds no image, HEALPix map, spectrum, light curve, event list or "
            f"PSF table to take the {role} from. Its HDUs: {[part.name for part in parts]}."
        )
    named = [part for part in named if part.kind]
    others = {name for names in ROLE_NAMES.values() for name in names}
    neutral = [part for part in usable if part.name not in others]
    # An image beside a spectrum is a by-product, but one beside events is those events binned.
    for kinds in _PREFERRED.get(role, ()):
        neutral = [part for part in neutral if part.kind in kinds] or neutral
    candidates = named or neutral
    if not candidates and len(usable) == 1:
        raise ValueError(
            f"{usable[0].label} does not hold the {role}, by its name. Check the order of the "
            f"arguments, or insist with '{file.path.name}[{usable[0].name}]'."
        )
    if len(candidates) != 1:
        raise ValueError(
            f"Cannot tell which HDU of {file.path.name} holds the {role}: {listing}. Name it, as "
            f"in '{file.path.name}[{parts.index((candidates or usable)[-1])}]'"
            f"{' or with hdu=' if role == 'counts' else ''}."
        )
    return candidates[0]
