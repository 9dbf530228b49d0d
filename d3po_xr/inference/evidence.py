"""The evidence for each source, with the diffuse field and its brighter neighbours free.

Along a source's image, whatever else is free can add a Gaussian amount t of flux. The exact
Poisson likelihood of the total then gives the flux and the significance, with t eliminated.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..grids.base import Array
from ..model.point_prior import source_posterior
from . import ridges, rivals
from .footprints import Stamps, source_prior
from .freedom import Survey
from .problem import Problem, Sources

#: A source keeps at least this share of its information from its neighbours, or is one of them.
_DISTINCT = 0.02
#: One spectrum serves the whole sky, but rims and filaments are rougher than it allows. There,
#: knots as small as the PSF are expected with this multiple of the excess roughness.
_KNOTS = 0.8
#: In a patchy sky those places set the spectrum, so the others have only this share of its freedom.
_PATCHY_SHARE = 0.5
#: The share of a diffuse peak's relative rise that counts towards its log-normal tail; its cap.
_PEAKED, _MOST_RISE = 0.9, 4.0
#: The weight of the second opinion, at these shares of a source's information that the diffuse
#: field leaves it. It is not asked below these log odds.
_SAY, _HOPELESS = ((0.6, 0.8), (0.85, 0.0)), -25.0
#: Its log odds on simulated rims and filaments, from its own, that share, and 1.
_CALIBRATION = np.array([0.8, 4.0, 0.4])
#: A source that only it believes stays doubtful, or the fit of the fields would take its flux.
_DISPUTED = 2.0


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

    # A point that is not yet in its place will gain this much by moving.
    moving = (scores**2 / (fisher.diagonal().reshape(scores.shape) + 1e-150))[:, 1:].sum(1)
    fit = rivals.PointFit(score, information, significance, flux / within, moving)
    blob_odds, extension = rivals.blobs(survey, sources, stamps, lookup, fit)
    log_odds += _places(problem, significance)
    # What looks like a blob round a known source is more likely its known neighbours.
    blob_odds[prior[1] > survey.catalogue_level[sources.anchor]] = -np.inf
    if problem.diffuse:
        log_odds = -np.logaddexp(-log_odds, blob_odds)
    log_odds = np.where(found, log_odds, -np.inf)
    noise = np.sqrt(texture * (1 / information + of_diffuse + others))
    verdict = Verdict(log_odds, mean, spread, significance, extension, noise)
    _reconsider(survey, sources, stamps, verdict, alone)
    return verdict


def _places(problem: Problem, significance: Array) -> Array:
    """Log of the number of pixels that a source could lie in: those its position error covers."""
    reach = np.sqrt(4 * np.pi) * problem.response.width / np.maximum(significance, 2)
    return problem.grid.ndim * np.log(reach.clip(1))


def _reconsider(
    survey: Survey, sources: Sources, stamps: Stamps, verdict: Verdict, alone: Array
) -> None:
    """Where a patchy sky could mimic much of a source, lean on the judgement of `ridges`."""
    if not ridges.apply_to(survey.point):
        return
    energy, free = survey.point.energy, survey.free[sources.anchor]
    # It knows neither of free neighbours nor of errors of the PSF.
    trust = energy.likelihood.trust_at(sources.anchor) / energy.texture[sources.anchor]
    say = np.interp(free, *_SAY) * (2 * alone * trust - 1).clip(0)
    open_case = (verdict.significance < ridges.BRIGHTEST) & (verdict.log_odds > _HOPELESS)
    rows = np.flatnonzero((say > 0.05) & open_case)
    if not len(rows):
        return
    second, flux, spread, sound = ridges.weigh(survey.point, sources[rows], stamps[rows])
    second = _CALIBRATION @ np.array([second, free[rows], np.ones(len(rows))])
    first, say = verdict.log_odds[rows].clip(-8), say[rows] * sound
    odds = say * second + (1 - say) * first
    verdict.log_odds[rows] = np.where(first < 0, np.minimum(odds, _DISPUTED), odds)
    verdict.flux[rows] += say * (flux - verdict.flux[rows])
    verdict.spread[rows] += say * (spread - verdict.spread[rows])
    verdict.significance[rows] += say * (flux / spread - verdict.significance[rows])
