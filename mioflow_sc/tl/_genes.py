"""`tl.drivers` and `tl.gene_modules`."""

from __future__ import annotations

from numbers import Integral

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import stats

from .._anndata import keys
from .._anndata.cells import find_names
from .._anndata.genes import Names
from .._anndata.keys import SIGNIFICANCE_LEVEL
from .._anndata.sums import Pending
from .._anndata.times import Time
from .._genes.features import Features, find_features
from .._genes.modules import curve_shapes, find_modules
from .._genes.trends import (
    CellTimeTrend,
    SampledTrend,
    Trend,
    find_trends,
    stack_trends,
    trend_attrs,
)
from .._lineage.fates import fate_bootstraps
from .._stats.design import Replication
from .._stats.drivers import ask_correlations, choose_times, samples_differ
from .._stats.genes import ask_changes
from .._store.fates import Groupby, stored_fates
from .._store.fit import Fit
from .._utils.arrays import Array
from .._utils.docs import doc_params
from .._utils.messages import timed, warn

_MOST_GENES = 1000
"""That are grouped into modules by default."""
_STEADY_CELLS = 10
"""Where a lineage has so many cells, its curve counts half as much in a shape as it can. A rule of
thumb."""


@doc_params
def drivers(
    adata: AnnData,
    fate: Names | None = None,
    *,
    time: Time | None = None,
    gene_symbols: str | None = None,
    use_raw: bool | None = None,
    obsm: str | None = None,
    key: str = keys.DEFAULT,
) -> pd.DataFrame:
    """Rank genes by how well they foretell a fate among the cells of one time.

    Genes are correlated with the stored fate probability, within each condition and replicate.
    That probability was learned from the later cells, and the p-values allow for chance among
    those too. They hold for these samples, and show a link, not a cause. If the samples of all
    times are alike, as with shuffled times, the p-values are NaN.

    Parameters
    ----------
    %(adata_with_fates)s
    fate
        One of the end states, or several. By default all.
    time
        A sampled time. By default, for each fate, the one at which the cells that are in no end
        state yet differ most in their probabilities of it. A time is passed over if chance among
        the later cells could explain those differences.
    gene_symbols
        Column of `var` with the names to report.
    %(use_raw)s
    obsm
        A table in `obsm` whose columns stand for the genes, as in
        :func:`~mioflow_sc.get.gene_trends`.
    %(key)s

    Returns
    -------
    A row for each gene, best first: `correlation`; `effect`, the expression of a cell sure of this
    fate less that of one sure of another; `pvalue`; and `pvalue_adj` (Benjamini-Hochberg). Genes
    that speak against the fate come last. `attrs["time"]` is the time that was used, and
    `attrs["replication"]` is `"cell"`.

    Unless one fate was named, rows are indexed by gene and fate, and `attrs["time"]` is a
    dictionary. `table.xs("A", level="fate")` gives those of one fate.
    """
    genes = find_features(Fit(adata, key), None, gene_symbols, use_raw, obsm)
    return ask_drivers(genes, fate, time)()


def ask_drivers(genes: Features, fate: Names | None, time: Time | None) -> Pending[pd.DataFrame]:
    """Ask for the table of `drivers`."""
    fit = genes.fit
    query, table = stored_fates(fit)
    if fate is not None:
        table = table.iloc[:, find_names(fate, query.states, "fate")]
    try:
        fit.require_all_times()
        bootstraps = fate_bootstraps(fit, query, table.to_numpy())
    except ValueError as error:
        warn(f"The p-values are too small, as the model of descent cannot be read. {error}")
        bootstraps = [[] for _ in table]
    ordered = samples_differ(fit)
    if not ordered:
        warn(
            "The cells of all times are alike, so nothing says which come first, and no gene can "
            "be said to foretell a fate. The p-values are NaN. Check the column of times."
        )
    chosen = choose_times(fit, table, bootstraps, query.undecided(fit), time, ordered=ordered)
    correlations = ask_correlations(genes.expression, list(chosen.values()))
    times = {name: at_time.time for name, at_time in chosen.items()}
    single = table.columns[0] if fate is not None and table.shape[1] == 1 else None

    def answer() -> pd.DataFrame:
        tables = {}
        for name, columns in zip(chosen, correlations, strict=True):
            columns["pvalue_adj"] = stats.false_discovery_control(columns["pvalue"])
            tables[name] = pd.DataFrame(columns, pd.Index(genes.names, name="gene"))
        result = pd.concat(tables, names=["fate"]).swaplevel() if single is None else tables[single]
        result = result.sort_values("correlation", ascending=False, kind="stable")
        if not ordered:
            result[["pvalue", "pvalue_adj"]] = np.nan
        result.attrs = {"time": times if single is None else times[single], "replication": "cell"}
        return result

    return answer


@doc_params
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
    %(adata)s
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
        features = find_features(fit, genes, gene_symbols, use_raw)
        rows = np.arange(len(features.names))
        replication = Replication(None)
        if genes is None:
            rows, replication = _changing_genes(features, groupby, groups)
        trends = find_trends(features, groupby, groups, along)
        times, owners, means = stack_trends(trends.values())
        curves = means[:, rows].T
        moving = np.ptp(curves, axis=1) > 1e-6 * np.abs(curves).max(axis=1)
        if moving.sum() < (n_modules or 1):
            raise ValueError(
                f"{moving.sum()} of the genes have a trend that changes, which is too few for "
                f"{n_modules or 'any'} modules. Name more genes, or lower n_modules."
            )
        weights = np.concatenate([_shape_weights(fit, trend) for trend in trends.values()])
        labels, correlations = find_modules(curve_shapes(curves[moving], weights), n_modules)

    peaks = curves.argmax(axis=1)
    names = pd.Index(features.names, name="gene")[rows]
    table = pd.DataFrame({"module": 0, "peak_time": np.where(moving, times[peaks], np.nan)}, names)
    if groupby is not None:
        table["peak_group"] = np.where(moving, np.array([*trends], object)[owners[peaks]], np.nan)
    # Modules are numbered in the order of their median peaks.
    peaked = pd.DataFrame({"time": times[peaks], "group": owners[peaks]})[moving]
    order = peaked.groupby(labels).median().sort_values(["time", "group"]).index.to_numpy()
    table.loc[moving, "module"] = order.argsort()[labels] + 1
    table.loc[moving, "correlation"] = correlations
    table = table.iloc[np.lexsort((-table["correlation"], table["module"], ~moving))]
    table.attrs = {
        **replication.attrs,
        **trend_attrs(fit, trends),
        "groupby": groupby,
        # The names of lineages within conditions are not those that `groups` takes.
        "groups": list(trends) if isinstance(groupby, str) else groups,
        "gene_symbols": gene_symbols,
        "use_raw": use_raw,
        "key": key,
    }
    return table


def _changing_genes(
    genes: Features, groupby: Groupby, groups: Names | None
) -> tuple[Array, Replication]:
    """Return the positions of the genes that change most, and the weakest design of the tests."""
    effects = np.zeros(len(genes.names))
    replications = []
    for replication, table in ask_changes(genes, groupby, groups)().values():
        # This keeps NaN, for want of a test.
        kept = table[~(table["pvalue_adj"] >= SIGNIFICANCE_LEVEL)]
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
    return rows, min(replications, key=lambda replication: replication.strength)


def _shape_weights(fit: Fit, trend: Trend) -> Array:
    """Give each interval between samples the same say, and less where a lineage has few cells."""
    if isinstance(trend, CellTimeTrend):  # Its points stand for equally many cells.
        return np.ones(len(trend.times))
    sampled = fit.timeline.times
    numbers = np.interp(trend.times, sampled, np.arange(len(sampled)))
    weights = np.gradient(numbers) if len(numbers) > 1 else np.ones(1)
    if not isinstance(trend, SampledTrend):
        return weights
    n_cells = sum(part.subpop.size_at(trend.times) for part in trend.parts)
    return weights * n_cells / (n_cells + _STEADY_CELLS)
