"""`tl.gene_modules`."""

from __future__ import annotations

from numbers import Integral

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.arrays import Array
from .._core.evidence.contrasts import LEVEL
from .._core.modules import find_modules, shapes_of
from .._data import keys
from .._data.inputs.genes import Names
from .._data.messages import timed, warn
from .._data.results.evidence import comparisons
from .._data.results.evidence.counts import counts_behind
from .._data.results.evidence.replication import Replication
from .._data.results.genes.trends import Genes, Smoothed, Trend, side_by_side
from .._data.store.fit import Fit
from .._data.store.groups import Groupby

_MOST_GENES = 1000
_STEADY = 10
"""Where a lineage has so many cells, its curve counts half as much as it can."""


def gene_modules(
    adata: AnnData,
    genes: Names | None = None,
    *,
    groupby: Groupby = None,
    groups: Names | None = None,
    along: keys.Along = "time",
    n_modules: int | None = None,
    gene_symbols: str | None = None,
    use_raw: bool | None = None,
    key: str = keys.DEFAULT,
) -> pd.DataFrame:
    """Group genes by the shape of their trends, whatever their level and their range.

    Modules describe the trends, and test nothing.
    :func:`~mioflow_sc.pl.gene_modules` draws them.

    Parameters
    ----------
    adata
        A fitted AnnData.
    genes
        By default those that change by :func:`~mioflow_sc.tl.dynamic_genes`, at an adjusted 0.05:
        of these, the 1,000 that change most. That test is at the sampled times, whatever `along`.
    groupby, groups, along, gene_symbols, use_raw, key
        As in :func:`~mioflow_sc.get.gene_trends`. With `groupby`, a gene's shape is made of its
        trends in all groups, so a rise in one lineage differs from a rise in another.
    n_modules
        How many to make. By default as many as have distinct shapes, up to 12.

    Returns
    -------
    A row for each gene, by module and then most typical first: `module`, numbered from 1 in the
    order of their peaks, or 0 for a gene that is constant; `peak_time`, when its trend is highest;
    with `groupby`, the `peak_group` in which it is; and `correlation`, with its module's mean.

    `attrs` holds the arguments that name the trends and, if the genes were chosen by the test, its
    `replication`, as for :func:`~mioflow_sc.tl.dynamic_genes`.
    """
    if n_modules is not None and not (isinstance(n_modules, Integral) and n_modules >= 1):
        raise ValueError(f"n_modules must be a whole number from 1 up, not {n_modules!r}.")
    fit = Fit(adata, key)
    with timed("grouping genes by their trends"):
        chosen = Genes(fit, genes, gene_symbols, use_raw)
        rows, attrs = np.arange(len(chosen.names)), Replication(None).attrs
        if genes is None:
            rows, attrs = _changing(chosen, use_raw, groupby, groups)
        trends = chosen.trends(groupby, groups, along)
        times, owners, curves = side_by_side(trends)
        curves = curves[:, rows].T
        moving = np.ptp(curves, axis=1) > 1e-6 * np.abs(curves).max(axis=1)
        if moving.sum() < (n_modules or 1):
            raise ValueError(
                f"{moving.sum()} of the genes have a trend that changes, which is too few for "
                f"{n_modules or 'any'} modules. Name more genes, or lower n_modules."
            )
        weights = np.concatenate([_weights(fit, trend) for trend in trends.values()])
        labels, correlations = find_modules(shapes_of(curves[moving], weights), n_modules)
    peaks = curves.argmax(axis=1)
    names = pd.Index(chosen.names, name="gene")[rows]
    table = pd.DataFrame({"module": 0, "peak_time": np.where(moving, times[peaks], np.nan)}, names)
    if groupby is not None:
        table["peak_group"] = np.where(moving, np.array([*trends], object)[owners[peaks]], np.nan)
    places = pd.DataFrame({"time": times[peaks], "group": owners[peaks]})[moving]
    order = places.groupby(labels).median().sort_values(["time", "group"]).index.to_numpy()
    table.loc[moving, "module"] = order.argsort()[labels] + 1
    table.loc[moving, "correlation"] = correlations
    table = table.iloc[np.lexsort((-table["correlation"], table["module"], ~moving))]
    # The names of lineages within conditions are not those that `groups` takes.
    named = list(trends) if isinstance(groupby, str) else groups
    table.attrs = attrs | chosen.described(trends)
    table.attrs |= {
        "groupby": groupby,
        "groups": named,
        "gene_symbols": gene_symbols,
        "use_raw": use_raw,
        "key": key,
    }
    return table


def _changing(
    chosen: Genes, use_raw: bool | None, groupby: Groupby, groups: Names | None
) -> tuple[Array, dict]:
    """Return the places of the genes that change most, and what the test's units were."""
    fit, genes = chosen.fit, chosen.features
    lineages = comparisons.over_time(fit, groupby, groups)
    counts = counts_behind(fit, use_raw, None)
    effects, replications = np.zeros(len(genes.names)), []
    for replication, table in comparisons.dynamics(fit, genes, counts, lineages):
        kept = table[~(table["pvalue_adj"] >= LEVEL)]
        effects[kept.index] = np.maximum(effects[kept.index], kept["effect"])
        replications.append(replication)
    if not effects.any():
        raise ValueError(
            "No gene changes over time at an adjusted p-value of 0.05. To group some regardless, "
            "name them in genes=."
        )
    if any(replication.flaw for replication in replications):
        warn("This design cannot be tested, so genes are chosen by the size of their change alone.")
    rows = np.argsort(-effects, kind="stable")[: min(_MOST_GENES, np.count_nonzero(effects))]
    return rows, min(replications, key=lambda each: each.holds).attrs


def _weights(fit: Fit, trend: Trend) -> Array:
    """Give each interval between samples the same say, and less where a lineage has few cells."""
    if isinstance(trend.source, Smoothed):  # Its points stand for equally many cells.
        return np.ones(len(trend.times))
    sampled = fit.timeline.times
    places = np.interp(trend.times, sampled, np.arange(len(sampled)))
    weights = np.gradient(places) if len(places) > 1 else np.ones(1)
    if not isinstance(trend.source, list):
        return np.asarray(weights)
    strands = [part.strand for part in trend.source]
    cells = sum(np.interp(trend.times, own.times, own.sizes, left=0, right=0) for own in strands)
    return np.asarray(weights * cells / (cells + _STEADY))
