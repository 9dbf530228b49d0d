"""Blobs wider than the PSF, which a source must beat or leave its light to the diffuse field."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..grids.base import Array
from ..model.likelihood import poisson_sigma
from .footprints import Stamps
from .freedom import Survey
from .local import Lookup
from .problem import Sources

#: Prior odds of a rival blob against a point.
_BLOB_ODDS = 0.1
#: A blob must explain this much more than the point, so that a PSF error does not cost a source.
_BLOB_MARGIN = 0.1
#: A blob's gain is cut by this multiple of the χ², beyond 3σ, of the best unlisted neighbour.
_NEIGHBOUR = 1.5
#: And by this multiple of the χ² of any elongation, where the source outshines the diffuse flux by
#: this contrast: that is a blend of points, while an elongated knot of low contrast is a filament.
_BLEND, _BLEND_CONTRAST = 2.0, 1.0


@dataclass(frozen=True)
class PointFit:
    """How each source does as a point."""

    #: The slope and the curvature of the log likelihood in its flux.
    score: Array
    information: Array
    significance: Array
    #: Its flux over the diffuse flux within its image, and the χ² that it would gain by moving.
    contrast: Array
    moving: Array


def blobs(
    survey: Survey, sources: Sources, stamps: Stamps, lookup: Lookup, fit: PointFit
) -> tuple[Array, Array]:
    """The log odds of a blob against each point, and the χ² that any wider profile gains."""
    problem, freedom = survey.problem, survey.freedom
    texture = survey.point.energy.texture[sources.anchor]
    free, chi2 = lookup(freedom.point), fit.significance**2
    score, around = survey.blobs(sources)
    cross, blob = (np.array([lookup(row) for row in t]) for t in (freedom.cross, freedom.blob))
    alike = (cross / np.sqrt(free * blob)).clip(0, 0.995)
    # Each blob's significance is what it shares with the point plus what it would add to it.
    around = around.clip(0.1 * fit.information) * blob
    added = score / np.sqrt(around) - alike * fit.score / np.sqrt(fit.information * free)
    added /= np.sqrt(texture)
    # The wings of a bright source on a dark sky are many Gaussian σ, but only a few photons.
    behind = problem.response.sensitivity[sources.anchor] ** 2 * texture / around
    tempered = np.where(added > 1, poisson_sigma(added, behind) / added.clip(1), 1)
    added *= tempered
    wider = (alike * fit.significance + added).clip(0) ** 2 - chi2
    # A neighbour that is not yet in the list would explain the same excess.
    beside = survey.excess[stamps.index % problem.grid.size].max(1).clip(0)
    wider -= sources.sure * _NEIGHBOUR * (beside**2 - 9).clip(0)
    blend = survey.elongation(sources, fit.information)
    blend *= (fit.contrast / _BLEND_CONTRAST - 1).clip(0, 1)
    wider -= (_BLEND * blend + fit.moving) * tempered**2 / texture
    log_odds = np.logaddexp.reduce((wider[1:] - _BLOB_MARGIN * chi2) / 2, 0) + np.log(_BLOB_ODDS)
    return log_odds, (added.clip(0) ** 2 / (1 - alike**2)).max(0)
