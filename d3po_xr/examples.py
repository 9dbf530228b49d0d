"""Observations to try the package on: the paper's two simulations, and real public data.

Real data come from the folder named in `D3PO_XR_DATA` if that is set, and are otherwise downloaded
once from their origin into the user's cache. Either way each file's checksum is verified.
"""

import os
from pathlib import Path
from typing import NamedTuple

import xarray as xr

from .simulation import paper_1d, paper_2d

__all__ = [
    "chandra_galactic_centre",
    "fermi_all_sky",
    "fermi_catalogue",
    "fermi_galactic_centre",
    "paper_1d",
    "paper_2d",
    "path",
]

_HOST = "https://raw.githubusercontent.com"


class _Folder(NamedTuple):
    origin: str
    sha256: dict[str, str]


_GAMMAPY_DATA = "gammapy/gammapy-data/fbafe93016c65778594289fc1127ca25a6e7d742"
_FOLDERS = {
    "fermi-3fhl-gc": _Folder(
        f"{_GAMMAPY_DATA}/fermi-3fhl-gc",
        {
            "fermi-3fhl-gc-counts.fits.gz": (
                "6da311f7d4a78ee1cde94fb0102d0ee2ed01df9e98cbe2e82f490def56961c85"
            ),
            "fermi-3fhl-gc-exposure.fits.gz": (
                "c152fd79fd81958ca733c4ead22da2bb4c40ccf28b8226beee5de50d584b08d2"
            ),
            "fermi-3fhl-gc-psf.fits.gz": (
                "f0c21600aef1815f05ab29f50d610057e540162685322d22b63a4bbcc51c6084"
            ),
        },
    ),
    "fermi-2fhl-allsky": _Folder(
        "gammapy/gammapy-fermi-lat-data/d8fbada03e3e57c66aab654493b6056ccbd5bdd1/2fhl",
        {
            "fermi_2fhl_events.fits.gz": (
                "81a04ab90a73819cc02c604a716a7f91365acc6ac3f75548b345cd9ee445cb84"
            ),
            "fermi_2fhl_exposure_cube_hpx.fits.gz": (
                "8a88de1086dfeab33bf9557993526fc5f6352ee61b3af2a81ff83a0cd48c03c6"
            ),
            "fermi_2fhl_psf_gc.fits.gz": (
                "596bfa84b300a23b56e06a6a971822f90b62897d5f1dbb81363337f13eab1715"
            ),
        },
    ),
    "chandra-gc-pylira": _Folder(
        "astrostat/pylira/9348762a079fe040a7adcbdf0cab40ef04be14d1/pylira/data/files",
        {
            "chandra-counts-obs-id-4683.fits.gz": (
                "6cd6214ba9ac65f18480a4b004a06446a4d29472d1b1ec0b3a27a44363c5e81f"
            ),
            "chandra-psf-obs-id-4683.fits.gz": (
                "098ce23a4ba8e21a04cfac5c2f93987648b995735db9d6ed461559d6d7be9269"
            ),
            "chandra-counts-obs-id-4684.fits.gz": (
                "80af9c588004423c4fd0c5aee9cefcb21f0ea5f650e5237589dbdd37eb743672"
            ),
            "chandra-psf-obs-id-4684.fits.gz": (
                "ff479843a47303a0f784456d1794cba301e64172f953f5bf75536a24a96dee9f"
            ),
        },
    ),
    "fermi-catalogs": _Folder(
        f"{_GAMMAPY_DATA}/catalogs/fermi",
        {
            "gll_psch_v09.fit.gz": (
                "6d327ab02efcb824af7ec1f1c5f776c8ce190391f73bc80d3ff863a9fbfca744"
            ),
            "gll_psch_v13.fit.gz": (
                "c8a6ee6a670f426d2e0afb2d70acc7a53452cfdffe353b6d39d258f5468c5993"
            ),
        },
    ),
}


def fermi_galactic_centre() -> xr.Dataset:
    """Fermi-LAT's view of the Galactic centre: 20° × 10°, 10 to 500 GeV, seven years.

    NASA Fermi-LAT data prepared by the Gammapy project, under CC BY-NC-SA 4.0.
    """
    from .files import read

    counts, exposure, psf = (
        path(f"fermi-3fhl-gc/fermi-3fhl-gc-{part}.fits.gz")
        for part in ("counts", "exposure", "psf")
    )
    ds = read(counts, exposure=exposure, psf=psf, exposure_first=True)
    ds["exposure"].attrs["units"] = "cm2 s"  # the file does not say
    return ds.assign_attrs(title="Fermi-LAT, Galactic centre, 10 to 500 GeV")


def fermi_all_sky(nside: int = 64) -> xr.Dataset:
    """Fermi-LAT's photons from 50 GeV to 2 TeV over 80 months, on a Galactic HEALPix grid.

    NASA Fermi-LAT data prepared by the Gammapy project.
    """
    from .files import read_events

    events, exposure, psf = (
        path(f"fermi-2fhl-allsky/fermi_2fhl_{part}.fits.gz")
        for part in ("events", "exposure_cube_hpx", "psf_gc")
    )
    ds = read_events(events, nside=nside, frame="galactic", exposure=exposure, psf=psf)
    ds["exposure"].attrs["units"] = "cm2 s"
    return ds.assign_attrs(title="Fermi-LAT, whole sky, 50 GeV to 2 TeV")


def chandra_galactic_centre(observation: int = 4683) -> xr.Dataset:
    """Chandra's view of Sgr A* in the 50 ks observation 4683 or 4684.

    NASA Chandra data prepared by the pylira project, whose repository is under GPL-3.0-or-later.
    """
    from .files import read

    if observation not in (4683, 4684):
        raise ValueError(f"observation must be 4683 or 4684, not {observation!r}.")
    counts, psf = (
        path(f"chandra-gc-pylira/chandra-{part}-obs-id-{observation}.fits.gz")
        for part in ("counts", "psf")
    )
    return read(counts, psf=psf, psf_centre="core").assign_attrs(
        title=f"Chandra, Sgr A*, observation {observation}"
    )


def fermi_catalogue(name: str = "3FHL") -> xr.Dataset:
    """The Fermi-LAT catalogue "3FHL" (Ajello et al. 2017) or "2FHL" (Ackermann et al. 2016).

    On `source`: `name`, Galactic `lon` and `lat` in degrees, and `flux` in photons / cm² / s.
    """
    from astropy.io import fits

    known = {"3FHL": ("gll_psch_v13.fit.gz", "Flux"), "2FHL": ("gll_psch_v09.fit.gz", "Flux50")}
    if name not in known:
        raise ValueError(f"The catalogue must be '3FHL' or '2FHL', not {name!r}.")
    file, flux = known[name]
    rows = fits.getdata(path(f"fermi-catalogs/{file}"), 1)
    return xr.Dataset(
        {
            "name": ("source", [text.strip() for text in rows["Source_Name"]]),
            "lon": ("source", rows["GLON"].astype(float), {"units": "deg"}),
            "lat": ("source", rows["GLAT"].astype(float), {"units": "deg"}),
            "flux": ("source", rows[flux].astype(float), {"units": "cm-2 s-1"}),
        }
    )


def path(name: str) -> Path:
    """Where an example file is, such as "fermi-3fhl-gc/fermi-3fhl-gc-counts.fits.gz"."""
    import pooch

    folder, _, file = name.partition("/")
    if folder not in _FOLDERS or file not in _FOLDERS[folder].sha256:
        names = ", ".join(f"{key}/{f}" for key, value in _FOLDERS.items() for f in value.sha256)
        raise ValueError(f"There is no example file {name!r}. Choose from: {names}.")
    checksum = _FOLDERS[folder].sha256[file]
    url = f"{_HOST}/{_FOLDERS[folder].origin}/{file}"
    if given := os.environ.get("D3PO_XR_DATA"):
        local = Path(given).expanduser() / folder / file
        if not local.is_file():
            raise FileNotFoundError(
                f"D3PO_XR_DATA is set, but {local} does not exist. Save {url} there, "
                "or unset D3PO_XR_DATA to have it downloaded."
            )
        if pooch.file_hash(str(local)) != checksum:
            raise ValueError(f"{local} fails its checksum. Replace it with {url}.")
        return local
    cache = _cache() / folder
    try:
        downloader = pooch.HTTPDownloader(timeout=20)
        return Path(pooch.retrieve(url, checksum, file, cache, downloader=downloader))
    except ValueError as error:
        raise ValueError(
            f"The download of {url} fails its checksum and was discarded. A proxy or a login page "
            "may have answered in its place: try again on another network."
        ) from error
    except OSError as error:
        raise OSError(
            f"Could not download {url} ({type(error).__name__}). Fetch it on a machine with "
            f"internet and save it as {cache / file}, or set D3PO_XR_DATA to a folder that holds "
            f"{name}. examples.paper_1d() and paper_2d() need no download."
        ) from None


def _cache() -> Path:
    import pooch

    return Path(pooch.os_cache("d3po-xr"))
