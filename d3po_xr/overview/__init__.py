"""A result at a glance, as one picture: data, diffuse flux, sources, residual and spectrum."""

from .figure import overview, write_overview

__all__ = ["overview", "write_overview"]
