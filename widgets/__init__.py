"""Plots and dashboards. They know Datasets and the `.d3po` accessor, never the solver."""

from .dashboards import dashboard
from .fitpanel import explore
from .static import plot, save
from .teaching import sandbox

__all__ = ["dashboard", "explore", "plot", "sandbox", "save"]
