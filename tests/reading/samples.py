"""Small files of each kind that missions write."""

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS


def photons(*shape, mean=3.0, seed=0):
    return np.random.default_rng(seed).poisson(mean, shape).astype(np.int32)


def sky_header(shape, pixel=0.1, centre=(0.0, 0.0), kind="GLON-CAR", turn=0.0, **cards):
    """The WCS of an image of this shape, with its reference point in the middle."""
    latitude = {"GLON": "GLAT", "RA--": "DEC-"}[kind[:4]] + kind[4:]
    header = {"CTYPE1": kind, "CTYPE2": latitude, "CDELT1": -pixel, "CDELT2": pixel}
    header |= {"CRVAL1": centre[0], "CRVAL2": centre[1]}
    header |= {"CRPIX1": (shape[-1] + 1) / 2, "CRPIX2": (shape[-2] + 1) / 2}
    return fits.Header(header | ({"CROTA2": turn} if turn else {}) | cards)


def pixel_positions(header, shape):
    """The SkyCoord of every pixel, by astropy alone."""
    rows, columns = np.indices(shape[-2:])
    return WCS(header).celestial.pixel_to_world(columns, rows)


def table(name, columns, units=None, **cards):
    arrays = [np.asarray(values) for values in columns.values()]
    dtype = [(key, a.dtype, a.shape[1:]) for key, a in zip(columns, arrays, strict=True)]
    hdu = fits.BinTableHDU(np.rec.fromarrays(arrays, dtype=dtype), name=name)
    for key, unit in (units or {}).items():
        hdu.columns[key].unit = unit
    hdu.header.update(cards)
    return hdu


def write(path, *hdus):
    first = [] if isinstance(hdus[0], fits.PrimaryHDU) else [fits.PrimaryHDU()]
    fits.HDUList([*first, *hdus]).writeto(path, overwrite=True)
    return path


def image(path, values, header=None, *extensions):
    return write(path, fits.PrimaryHDU(values, header), *extensions)


def healpix_table(columns, nside, ordering="RING", name="SKYMAP", **cards):
    return table(name, columns, PIXTYPE="HEALPIX", NSIDE=nside, ORDERING=ordering, **cards)


def ebounds(edges_kev, name="EBOUNDS", **more):
    columns = {"E_MIN": edges_kev[:-1], "E_MAX": edges_kev[1:], **more}
    return table(name, columns, {"E_MIN": "keV", "E_MAX": "keV"})


def gaussian_kernel(shape, sigma, centre=None):
    centre = (np.array(shape) - 1) / 2 if centre is None else centre
    squares = sum((index - c) ** 2 for index, c in zip(np.indices(shape), centre, strict=True))
    kernel = np.exp(-squares / (2 * sigma**2))
    return kernel / kernel.sum()


def gtpsf(path, energies_mev, sigmas_deg):
    """Gaussian profiles per steradian, at quadratically spaced angles and with no units."""
    theta = 3 * np.linspace(0, 1, 200) ** 2
    sigma = np.array(sigmas_deg)[:, None]
    profiles = np.exp(-(theta**2) / (2 * sigma**2)) / (2 * np.pi * np.radians(sigma) ** 2)
    columns = {"Energy": energies_mev, "Exposure": np.ones(len(sigma)), "Psf": profiles}
    return write(path, table("PSF", columns), table("THETA", {"Theta": theta}))


def moments(values):
    """The centroid and the variance of an array along each axis, in pixels."""
    weights, index = np.asarray(values) / np.sum(values).item(), np.indices(np.shape(values))
    mean = np.array([(weights * i).sum() for i in index])
    return mean, np.array(
        [(weights * (i - m) ** 2).sum() for i, m in zip(index, mean, strict=True)]
    )
