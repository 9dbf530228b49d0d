"""Many fits as one: bands, sweeps of priors and the tiles of a mosaic, in turn or on Dask."""

from .dimensions import independent, observation, swept
from .mapping import finished, fit_many
from .mosaic import fit_tiles
from .packing import single
from .questions import flux, predict, samples, sources, validate

__all__ = [
    "finished",
    "fit_many",
    "fit_tiles",
    "flux",
    "independent",
    "observation",
    "predict",
    "samples",
    "single",
    "sources",
    "swept",
    "validate",
]
