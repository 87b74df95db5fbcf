"""How far a gene's trend can be trusted.

A trend meets its cells' means by construction, so that is no check. What can fail is the part that
shapes it between them: the representation and the flow, which are not fitted to any gene's means.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from .._lineage import paths as bundles
from .._lineage.lineages import FEWEST_CELLS
from .._transport.groups import CellGroups
from .._utils.arrays import Array
from .trends import Genes, Measured

_LEAST_EXPLAINED = 0.1
_LEAST_R2 = 0.5
_STANDARD_ERRORS = 3
_SLIGHT = 0.25
"""A lineage's miss does not count below this share of the gene's standard deviation."""


def of_population(genes: Genes) -> pd.DataFrame:
    """Compare the decoded means of all cells, or of plain paths, with the observed ones."""
    fit = genes.fit
    cell_groups = CellGroups.from_labels([fit.times])
    times = fit.times[cell_groups.first_cells]
    kept = times.argsort()[: np.isfinite(times).sum()]
    observed, errors = genes.means(cell_groups, list(kept[:, None]))
    if fit.anchored or fit.n_gone:
        places = cell_groups.sums(fit.points)[kept] / cell_groups.sizes[kept, None]
    else:
        places = bundles.plain_means(fit)
    missed = np.square(genes.decoder(places) - observed).mean(axis=0)
    return _verdict(genes, missed, observed.var(axis=0), _STANDARD_ERRORS**2 * errors.mean(axis=0))


def of_lineage(genes: Genes, measured: list[Measured]) -> pd.DataFrame:
    """Compare each interval's observed change with the one that the flow predicts.

    The flow is followed from both ends, since either can fail at a split or a merge. A change
    between its two answers is no miss.
    """
    terms, weights = [np.zeros((3, 1, len(genes.names)))], [np.array([1e-300])]
    for part in measured:
        ways = np.r_[part.motion.forwards, part.motion.backwards] @ genes.decoder.loadings
        change = np.diff(part.means, axis=0)
        miss = change - change.clip(ways.min(axis=0), ways.max(axis=0))
        terms.append(np.stack([miss**2, change**2, part.errors[1:] + part.errors[:-1]]))
        weights.append(np.full(len(change), part.subpop.sizes.mean()))
    missed, changed, noise = np.average(np.concatenate(terms, axis=1), 1, np.concatenate(weights))
    allowed = np.maximum(_STANDARD_ERRORS**2 * noise, _SLIGHT**2 * genes.decoder.variance)
    table = _verdict(genes, missed, changed, allowed)

    subpops = [part.subpop for part in measured]
    times = np.concatenate([np.r_[subpop.times, subpop.skipped] for subpop in subpops])
    sizes = np.concatenate([np.pad(subpop.sizes, (0, len(subpop.skipped))) for subpop in subpops])
    counts = pd.Series(sizes).groupby(times).sum()
    table.insert(3, "n_cells", counts.min())
    if round(counts.min()) < FEWEST_CELLS:
        when = genes.fit.timeline.label(counts.idxmin())
        table["reliable"], table["doubt"] = False, f"few cells at {when}"
    return table


def _verdict(genes: Genes, missed: Array, varied: Array, allowed: Array) -> pd.DataFrame:
    with np.errstate(invalid="ignore", divide="ignore"):
        r2 = np.where(varied > 0, 1 - missed / varied, np.nan)
    # A flat gene has a low R² however well it is fitted, so a miss must also exceed the noise.
    misses, explained = (r2 < _LEAST_R2) & (missed > allowed), genes.decoder.explained
    uncertainty = [
        f"poorly represented: {share:.0%} of variance"
        if share < _LEAST_EXPLAINED
        else "poor fit to the observed means" * int(miss)
        for share, miss in zip(explained, misses, strict=True)
    ]
    for place in np.flatnonzero(genes.unmeasured):
        uncertainty[place] = "not measured in some samples"
    columns = {"variance_explained": explained, "trend_rmse": np.sqrt(missed), "trend_r2": r2}
    verdict = {"reliable": [not doubt for doubt in uncertainty], "doubt": uncertainty}
    return pd.DataFrame(columns | verdict, pd.Index(genes.names, name="gene"))
