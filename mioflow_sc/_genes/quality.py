"""How far a gene's trend can be trusted.

A trend meets its cells' means by construction, so that is no check. What can fail is the part that
shapes it between them: the representation and the flow, which are not fitted to any gene's means.
The thresholds are conventions, and `get.gene_fit` states them.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from .._lineage import paths
from .._store.fit import Fit
from .._transport import settings
from .._transport.design import SHARED
from .._transport.groups import CellGroups
from .._utils.arrays import NEGLIGIBLE, TINY, Array
from .features import Features
from .trends import Measured

_LEAST_EXPLAINED = 0.1
"""The share of a gene's variance that the representation must carry. A rule of thumb."""
_LEAST_R2 = 0.5
"""The share of the variation of its means that the model must explain. A rule of thumb."""
_STANDARD_ERRORS = 3
"""A miss within so many does not count. A convention."""
_SLIGHT_MISS = 0.25
"""Nor does a lineage's miss below this share of the gene's standard deviation. A rule of thumb."""


def population_quality(features: Features) -> pd.DataFrame:
    """Compare the decoded means of all cells, or of plain paths, with the observed ones."""
    fit = features.fit
    samples = CellGroups.from_labels([fit.times])
    times = fit.times[samples.first_cells]
    order = times.argsort()[: np.isfinite(times).sum()]
    observed, errors = features.ask_means(samples, list(order[:, None]))()
    if fit.anchored or fit.n_gone:
        centres = samples.sums(fit.points)[order] / samples.sizes[order, None]
    else:
        centres = _plain_means(fit)
    missed = np.square(features.decoder(centres) - observed).mean(axis=0)
    return _verdict(features, missed, observed.var(axis=0), _STANDARD_ERRORS**2 * errors.mean(0))


def _plain_means(fit: Fit) -> Array:
    """Return where the flow alone puts the mean of all cells at each sampled time.

    It does not rest on the stored paths, which the user may have narrowed to chosen cells.
    """
    rng = np.random.default_rng(0)
    sampled = fit.timeline.times
    cells, conditions = paths.cells_of_all_times(fit.time_series, 2 * paths.N_PATHS, rng)
    drawn = paths.PathSampler.from_fit(fit, anchored=False).draw(cells, conditions, sampled, rng)
    weights = drawn.weights.astype(float)
    for code in np.unique(conditions):
        # Each condition counts as much as it does among the observed cells of each time.
        observed = np.isin(fit.conditions, [code, SHARED])
        counts = np.array([(observed & (fit.times == time)).sum() for time in sampled])
        rows = conditions == code
        weights[rows] *= (counts + NEGLIGIBLE) / (weights[rows].sum(axis=0) + TINY)
    return np.einsum("pt,ptd->td", weights / weights.sum(axis=0), drawn.paths)


def lineage_quality(features: Features, parts: list[Measured]) -> pd.DataFrame:
    """Compare each interval's observed change with the one that the flow predicts.

    The flow is followed from both ends, since either can fail at a split or a merge. A change
    between its two answers is no miss.
    """
    # The first term stands in for a lineage of one time, which has no interval.
    terms = [np.zeros((3, 1, len(features.names)))]
    weights = [np.array([TINY])]
    for part in parts:
        predicted = np.r_[part.motion.forwards, part.motion.backwards] @ features.decoder.loadings
        change = np.diff(part.means, axis=0)
        miss = change - change.clip(predicted.min(axis=0), predicted.max(axis=0))
        terms.append(np.stack([miss**2, change**2, part.errors[1:] + part.errors[:-1]]))
        weights.append(np.full(len(change), part.subpop.sizes.mean()))
    missed, changed, noise = np.average(np.concatenate(terms, axis=1), 1, np.concatenate(weights))
    allowed = np.maximum(_STANDARD_ERRORS**2 * noise, _SLIGHT_MISS**2 * features.decoder.variance)
    table = _verdict(features, missed, changed, allowed)

    subpops = [part.subpop for part in parts]
    times = np.concatenate([np.r_[subpop.times, subpop.skipped] for subpop in subpops])
    sizes = np.concatenate([np.pad(subpop.sizes, (0, len(subpop.skipped))) for subpop in subpops])
    counts = pd.Series(sizes).groupby(times).sum()
    table.insert(3, "n_cells", counts.min())
    if round(counts.min()) < settings.FEWEST_CELLS:
        table["reliable"] = False
        table["doubt"] = f"few cells at {features.fit.timeline.label(counts.idxmin())}"
    return table


def _verdict(features: Features, missed: Array, variation: Array, allowed: Array) -> pd.DataFrame:
    """Judge each gene by its mean squared miss, beside the variation that was to be explained."""
    with np.errstate(invalid="ignore", divide="ignore"):
        r2 = np.where(variation > 0, 1 - missed / variation, np.nan)
    # A flat gene has a low R² however well it is fitted, so a miss must also exceed the noise.
    misses = (r2 < _LEAST_R2) & (missed > allowed)
    explained = features.decoder.explained
    reasons = np.where(misses, "poor fit to the observed means", "").astype(object)
    for gene in np.flatnonzero(explained < _LEAST_EXPLAINED):
        reasons[gene] = f"poorly represented: {explained[gene]:.0%} of variance"
    reasons[features.unmeasured] = "not measured in some samples"
    columns = {"variance_explained": explained, "trend_rmse": np.sqrt(missed), "trend_r2": r2}
    columns |= {"reliable": reasons == "", "doubt": reasons}
    return pd.DataFrame(columns, pd.Index(features.names, name="gene"))
