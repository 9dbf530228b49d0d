"""The evidence for each source, with the diffuse field and its brighter neighbours free.

Along a source's image, whatever else is free can add a Gaussian amount t of flux. The exact
Poisson likelihood of the total then gives the flux and the significance, with t eliminated.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..grids.base import Array
from ..model.likelihood import poisson_sigma
from ..model.point_prior import source_posterior
from .footprints import Stamps, source_prior
from .freedom import Survey
from .problem import Sources

#: A source keeps at least this share of its information from its neighbours, or is one of them.
_DISTINCT = 0.02
#: Prior odds of a rival blob against a point.
_BLOB_ODDS = 0.1
#: A blob must explain this much more than the point, so that a PSF error does not cost a source.
_BLOB_MARGIN = 0.1
#: A blob's gain is cut by this multiple of the χ², beyond 3σ, of the best unlisted neighbour.
_NEIGHBOUR = 1.5
#: And by this multiple of the χ² of any elongation, where the source outshines the diffuse flux by
#: this contrast: that is a blend of points, while an elongated knot of low contrast is a filament.
_BLEND, _BLEND_CONTRAST = 2.0, 1.0
#: One spectrum serves the whole sky, but rims and filaments are rougher than it allows. There,
#: knots as small as the PSF are expected with this multiple of the excess roughness.
_KNOTS = 0.8
#: In a patchy sky those places set the spectrum, so the others have only this share of its freedom.
_PATCHY_SHARE = 0.5
#: The share of a diffuse peak's relative rise that counts towards its log-normal tail; its cap.
_PEAKED, _MOST_RISE = 0.9, 4.0


@dataclass(frozen=True)
class Verdict:
    log_odds: Array
    flux: Array
    spread: Array
    significance: Array
    extension: Array
    #: Error of the flux at the present λ, with the diffuse field free.
    noise: Array


def best_total(
    image: Array, counts: Array, rest: Array, start: Array, centre: Array | float, precision: Array
) -> Array:
    """The y ≥ 0 that maximises log Poisson(counts | rest + y·image) − ½ precision (y − centre)².

    Each step takes the stamp for a single bin, which is exact at both low and high counts.
    """
    total, light = start, image.sum(1)
    for _ in range(3):
        ratio = image / (rest + total[:, None] * image)
        first = np.vecdot(ratio, counts) + 1e-300
        inverse_span = np.vecdot(ratio * ratio, counts) / first
        drag = light + precision * (total - centre)
        linear = drag * inverse_span + precision
        root = np.sqrt((linear**2 + 4 * precision * inverse_span * (first - drag)).clip(0))
        total = (total + 2 * (first - drag) / np.maximum(linear + root, 1e-100)).clip(0)
    return total


def neighbours(fisher: sparse.csr_array, sources: Sources, scores: Array) -> tuple[Array, Array]:
    """What happens to each source when the brighter sure ones are free.

    `scores` holds those of every pattern. Returns the share of its information that survives,
    and the part of its score that they would take.
    """
    n, patterns = scores.shape
    diagonal = fisher.diagonal() + 1e-300
    own = fisher[::patterns].tocoo()
    rank = np.argsort(np.argsort(sources.mean))
    other = own.col // patterns
    counted = sources.sure[other] & (rank[other] > rank[own.row])
    source, column, other = own.row[counted].astype(int), own.col[counted], other[counted]
    regression = own.data[counted] / diagonal[column]
    overlap = regression * own.data[counted] / diagonal[source * patterns]
    pairs, pair = np.unique(source * n + other, return_inverse=True)
    logs = np.log1p(-np.bincount(pair, overlap).clip(0, 1 - 1e-6))
    alone = np.exp(np.bincount(pairs // n, logs, n))
    return alone, np.bincount(source, regression * scores.ravel()[column], n)


def judge(survey: Survey, sources: Sources, stamps: Stamps, fisher: sparse.csr_array) -> Verdict:
    """`fisher` is the stamps' Gram matrix. The point must be near the minimum of its energy."""
    point, problem, freedom = survey.point, survey.problem, survey.freedom
    # A tempered datum is one with fewer photons.
    trust = point.energy.likelihood.trust_at(stamps.index)
    image, counts = stamps.image * trust, problem.counts[stamps.index] * trust
    expected, unresolved = (c[stamps.index] * trust for c in (point.expected, point.unresolved))
    present, squares = sources.mean, image**2
    rest = np.maximum(expected - present[:, None] * image, unresolved)
    information = (squares / expected).sum(1) + 1e-150
    faint = (squares / rest).sum(1) + 1e-150
    diffuse = point.diffuse[sources.anchor]
    lookup = freedom.at(diffuse, faint)
    free = lookup(freedom.point)

    # The variance of t, and where its prior is centred, given that the fit is now stationary.
    scores = np.einsum("ncm,nm->nc", stamps.values, (counts / expected - 1) * trust)
    score = scores[:, 0]
    alone, claimed = neighbours(fisher, sources, scores)
    distinct, alone = alone > _DISTINCT, alone.clip(_DISTINCT)
    of_diffuse, of_neighbours = (1 / free - 1) / faint, (1 / alone - 1) / information
    of_diffuse *= problem.one_sided[sources.anchor]
    within = diffuse / problem.response.sharpness + 1e-100
    rough = survey.roughness(sources.anchor, lookup)
    others = of_neighbours + (_KNOTS * within) ** 2 * rough + 1e-9 / faint
    variance = of_diffuse + others
    centre = -np.minimum(of_diffuse * score, within)
    centre += claimed / (information * alone) - of_neighbours * score
    start = np.maximum(present + score / information, 0)
    best = best_total(image, counts, rest, start, 0.0, np.zeros(len(sources)))
    null = best * variance / (variance + 1 / faint)
    typical = _PATCHY_SHARE if len(point.energy.state.texture) else 1.0
    for _ in range(2):
        # The diffuse flux is log-normal, so a peak costs less than its linear response suggests.
        rise = (_PEAKED * (null - centre) / within).clip(1e-6, _MOST_RISE)
        variance = of_diffuse * (rise / np.log1p(rise)) ** 2 * typical + others
        null = best_total(image, counts, rest, null, centre, 1 / variance)
    ratio = (rest + best[:, None] * image) / (rest + null[:, None] * image)
    gain = np.vecdot(counts, np.log(ratio)) - (best - null) * image.sum(1)
    gain += (null - centre) ** 2 / (2 * variance)
    texture = point.energy.texture[sources.anchor]
    flux, gain = best - centre, gain / texture
    found = (flux > 0) & (gain > 0.1) & (best > 0) & distinct
    chi2 = np.where(found, 2 * gain, 0.01)
    flux = np.where(found, flux, 0.1 / np.sqrt(faint))
    significance = np.sqrt(chi2)
    prior = source_prior(problem, point.energy.state, sources)
    log_odds, mean, spread = source_posterior(flux, flux / significance, *prior)

    # The source could lie in any of the pixels that its position error covers.
    reach = np.sqrt(4 * np.pi) * problem.response.width / np.maximum(significance, 2)
    log_odds += problem.grid.ndim * np.log(reach.clip(1))

    blob_score, around = survey.blobs(sources)
    cross, blob = (np.array([lookup(row) for row in t]) for t in (freedom.cross, freedom.blob))
    alike = (cross / np.sqrt(free * blob)).clip(0, 0.995)
    # Each blob's significance is what it shares with the point plus what it would add to it.
    around = around.clip(0.1 * information) * blob
    added = blob_score / np.sqrt(around) - alike * score / np.sqrt(information * free)
    added /= np.sqrt(texture)
    # The wings of a bright source on a dark sky are many Gaussian σ, but only a few photons.
    behind = problem.response.sensitivity[sources.anchor] ** 2 * texture / around
    tempered = np.where(added > 1, poisson_sigma(added, behind) / added.clip(1), 1)
    added *= tempered
    wider = (alike * significance + added).clip(0) ** 2 - chi2
    # A neighbour that is not yet in the list would explain the same excess.
    beside = survey.excess[stamps.index % problem.grid.size].max(1).clip(0)
    wider -= sources.sure * _NEIGHBOUR * (beside**2 - 9).clip(0)
    contrast = flux / within
    blend = survey.elongation(sources, information) * (contrast / _BLEND_CONTRAST - 1).clip(0, 1)
    # A point that is not yet in its place will gain this much by moving.
    moving = (scores**2 / (fisher.diagonal().reshape(scores.shape) + 1e-150))[:, 1:].sum(1)
    wider -= (_BLEND * blend + moving) * tempered**2 / texture
    extension = (added.clip(0) ** 2 / (1 - alike**2)).max(0)
    if problem.diffuse:
        rivals = np.logaddexp.reduce((wider[1:] - _BLOB_MARGIN * chi2) / 2, 0)
        log_odds = -np.logaddexp(-log_odds, rivals + np.log(_BLOB_ODDS))
    noise = np.sqrt(texture * (1 / information + of_diffuse + others))
    log_odds = np.where(found, log_odds, -np.inf)
    return Verdict(log_odds, mean, spread, significance, extension, noise)
