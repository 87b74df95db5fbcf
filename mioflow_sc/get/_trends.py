"""`get.gene_trends`, `get.gene_means`, `get.gene_fit` and `get.heatmap`."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from itertools import product

import numpy as np
import pandas as pd
from anndata import AnnData

from .._anndata import keys
from .._anndata.cells import as_list
from .._anndata.columns import groups_of, joint_name
from .._anndata.genes import Names
from .._anndata.sums import Pending
from .._genes.features import Features, find_features
from .._genes.quality import lineage_quality, population_quality
from .._genes.trends import (
    CellTimeTrend,
    SampledTrend,
    Trend,
    ask_cell_time_trends,
    ask_means,
    cell_bands,
    find_trends,
    measure_lineages,
    stack_trends,
    trend_attrs,
)
from .._lineage.lineages import Lineage, find_lineages, timed_groups
from .._stats.genes import trend_margins
from .._store.fates import Groupby, current_query, stored_query
from .._store.fit import Fit
from .._transport.groups import CellGroups
from .._utils.arrays import Array, indicator, split_rows
from .._utils.docs import doc_params


def _tidy(genes: list[str], group: str, times: Array, **values: Array) -> pd.DataFrame:
    """Stack (n_times, n_genes) arrays, gene by gene."""
    labels = {"gene": np.array(genes, dtype=object).repeat(len(times)), "group": group}
    columns = {name: array.T.ravel() for name, array in values.items()}
    return pd.DataFrame(labels | {"time": np.tile(times, len(genes))} | columns)


@doc_params
def gene_trends(
    adata: AnnData,
    genes: Names,
    *,
    groupby: Groupby = None,
    groups: Names | None = None,
    along: keys.Along = "time",
    gene_symbols: str | None = None,
    use_raw: bool | None = None,
    obsm: str | None = None,
    key: str = keys.DEFAULT,
) -> pd.DataFrame:
    """Return the expression of genes along the trajectories.

    At a sampled time a trend is the mean of its cells. Between those times it changes as the flow
    does. Values are in the units that scanpy would plot, or log-normalised where those are raw
    counts. A gene that is negative in no cell is not negative here. The fit's `covariates` are
    taken out. If the samples differ much in depth and there are counts, means are those of the
    median depth.

    Parameters
    ----------
    %(adata)s
    genes
        Names of genes. Case may differ, and symbols stand for identifiers, if one gene matches.
        A numeric column of `obs`, such as a score of `sc.tl.score_genes`, may stand for a gene.
    groupby
        Column of `obs`. Gives one trend per lineage: a group's cells and their ancestors, each
        weighted by its fate. The fit's `condition_key` gives one per condition. A list of both, as
        in `["condition", "cell_type"]`, gives each lineage within each condition, under names such
        as `"treated, neuron"`. By default there is one trend, `"all"`, of what the stored
        trajectories stand for.
    groups
        The lineages, or else the conditions. By default the end states that
        :func:`~mioflow_sc.tl.fates` stored. A trend ends where its group was last seen.
    along
        `"cell_time"` orders a lineage's cells by :func:`~mioflow_sc.tl.cell_time`, whenever they
        were sampled, and smooths their expression. Where a sample holds cells of many stages, this
        shows passing genes that the samples' means blur. Without `groupby` it takes all cells. The
        order was learned from the genes, so tests stay at the sampled times.
    %(gene_symbols)s
    %(use_raw)s
    obsm
        A table in `obsm` whose columns stand for the genes, such as decoupler's activities or the
        levels of proteins. Its values are not normalised. Columns without names count from 0.
    %(key)s

    Returns
    -------
    The columns `gene`, `group`, `time` and `mean`, and two bands:

    `lower`, `upper`
        They enclose the middle 80% of cells, and the mean: they show how cells differ.
    `ci_lower`, `ci_upper`
        The 95% confidence interval of the mean, at each time by itself. For a lineage it includes
        the doubt about which cells belong to it. Between the samples it is a rough guide. It ends
        at the least and the greatest value of any cell.

    `attrs["unit"]` names the values. `attrs["replication"]` is `"replicate"` if all intervals come
    from replicates. If it is `"cell"`, they speak of these samples only; along cell time they also
    take the cells' order and lineages for certain. `attrs["along"]` says what the column `time`
    holds. `attrs["cells"]` is `"chosen"` if the trend is of the cells that were named in
    :func:`~mioflow_sc.tl.trajectories`, and else `"all"`.
    """
    features = find_features(Fit(adata, key), genes, gene_symbols, use_raw, obsm)
    return trend_table(features, groupby, groups, along)


def trend_table(
    features: Features, groupby: Groupby, groups: Names | None, along: keys.Along = "time"
) -> pd.DataFrame:
    """Return the table of `gene_trends`."""
    trends = find_trends(features, groupby, groups, along)
    margins, replicated = zip(*trend_margins(features, trends.values()), strict=True)
    bands = cell_bands(features, trends.values())
    # With two replicates, a t interval can reach far past anything that a mean of cells could.
    least = features.decoder.ranges[0]
    greatest = np.minimum(features.decoder.ranges[1], features.ceilings())
    parts = []
    for (group, trend), margin, (lower, upper) in zip(trends.items(), margins, bands, strict=True):
        columns = {"mean": trend.mean, "lower": lower, "upper": upper}
        columns["ci_lower"] = np.maximum(trend.mean - margin, np.minimum(least, trend.mean))
        columns["ci_upper"] = np.minimum(trend.mean + margin, np.maximum(greatest, trend.mean))
        parts.append(_tidy(features.names, group, trend.times, **columns))
    table = pd.concat(parts, ignore_index=True)
    table.attrs = trend_attrs(features.fit, trends)
    table.attrs["unit"] = features.unit
    table.attrs["replication"] = "replicate" if all(replicated) else "cell"
    return table


@doc_params
def gene_means(
    adata: AnnData,
    genes: Names | None,
    *,
    groupby: Groupby = None,
    lineages: Names | None = None,
    gene_symbols: str | None = None,
    use_raw: bool | None = None,
    obsm: str | None = None,
    key: str = keys.DEFAULT,
) -> pd.DataFrame:
    """Return the observed mean of genes at each sampled time.

    Parameters
    ----------
    %(adata)s
    genes, gene_symbols, use_raw, obsm, key
        As in :func:`~mioflow_sc.get.gene_trends`. With `None` for `genes`, all are taken.
    groupby
        Column of `obs`, or several. Gives the means of the cells that bear each label, without
        their ancestors. The types of a stored end state are pooled under its name.
        By default all cells are one group, `"all"`.
    lineages
        Some groups of `groupby`. Gives the means of their lineages instead, in which each ancestor
        counts by its fate. Their trends pass through these.

    Returns
    -------
    The columns `gene`, `group`, `time`, `mean` and `n_cells`.
    """
    features = find_features(Fit(adata, key), genes, gene_symbols, use_raw, obsm)
    if lineages is None:
        return label_means(features, groupby)
    means = ask_lineage_means(features, groupby, lineages)()
    parts = []
    for name, rows in means.groupby(level="group", sort=False):
        times = rows.index.get_level_values("time").to_numpy()
        sizes = rows.index.get_level_values("n_cells").to_numpy()
        n_cells = np.broadcast_to(sizes[:, None], rows.shape)
        parts.append(_tidy(features.names, name, times, mean=rows.to_numpy(), n_cells=n_cells))
    return pd.concat(parts, ignore_index=True)


def label_means(features: Features, groupby: Groupby) -> pd.DataFrame:
    """Return the table of `gene_means` for the cells that bear each label."""
    fit = features.fit
    codes, names = _joint_groups(fit, groupby)
    cell_groups = CellGroups.from_labels([codes, fit.times])
    codes = codes[cell_groups.first_cells]
    times = fit.times[cell_groups.first_cells]
    order = np.lexsort((times, codes))
    kept = order[((codes >= 0) & ~np.isnan(times))[order]]
    if not len(kept):
        raise ValueError(f"No cell with a time has a group in adata.obs[{groupby!r}].")
    means, _ = features.ask_means(cell_groups, list(kept[:, None]))()
    parts = []
    for i, mean in zip(kept, means, strict=True):
        part = _tidy(features.names, names[codes[i]], times[[i]], mean=mean[None])
        parts.append(part.assign(n_cells=cell_groups.sizes[i]))
    return pd.concat(parts, ignore_index=True)


def ask_lineage_means(features: Features, groupby: Groupby, groups: Names) -> Pending[pd.DataFrame]:
    """Ask for a column for each gene, with rows indexed by `group`, `time` and `n_cells`."""
    lineages = find_lineages(features.fit, groupby, groups)
    pending = ask_means(features, [subpop for lineage in lineages.values() for subpop in lineage])
    return lambda: _lineage_means(features, lineages, pending()[0])


def _lineage_means(features: Features, lineages: dict[str, Lineage], means: Array) -> pd.DataFrame:
    """Join the means of each lineage's conditions, which count by their cells as in a trend."""
    n_rows = [sum(len(subpop.times) for subpop in lineage) for lineage in lineages.values()]
    parts = {}
    by_lineage = split_rows(means, n_rows)
    for (name, lineage), subpop_means in zip(lineages.items(), by_lineage, strict=True):
        times, rows = np.unique(np.concatenate([s.times for s in lineage]), return_inverse=True)
        sizes = indicator(rows, weights=np.concatenate([subpop.sizes for subpop in lineage]))
        n_cells = sizes.sum(axis=1)
        pooled = sizes @ subpop_means / n_cells[:, None]
        parts[name] = pd.DataFrame(pooled, index=[times, n_cells], columns=features.names)
    return pd.concat(parts, names=["group", "time", "n_cells"])


def _joint_groups(fit: Fit, groupby: Groupby) -> tuple[Array, list[str]]:
    """Return each cell's group in some columns or −1, and the names."""
    if groupby is None:
        return timed_groups(fit, None)
    codes, names = zip(*(_end_states_of(fit, column) for column in as_list(groupby)), strict=True)
    joint = np.ravel_multi_index(codes, [len(labels) or 1 for labels in names], mode="clip")
    return np.where(np.min(codes, axis=0) < 0, -1, joint), list(map(joint_name, product(*names)))


def _end_states_of(fit: Fit, column: str) -> tuple[Array, list[str]]:
    """Return the groups of a column, in which a stored end state takes the place of its types."""
    codes, names = groups_of(fit.adata, column)
    query = stored_query(fit)
    if not (query and query.merged and query.cluster_key == column and current_query(fit)):
        return codes, names
    states = {name: state for state, types in query.merged.items() for name in types}
    new_codes, merged = pd.factorize(np.array([states.get(name, name) for name in names], object))
    return np.append(new_codes, -1)[codes], list(merged)


@doc_params
def gene_fit(
    adata: AnnData,
    genes: Names,
    *,
    groupby: Groupby = None,
    groups: Names | None = None,
    gene_symbols: str | None = None,
    use_raw: bool | None = None,
    obsm: str | None = None,
    key: str = keys.DEFAULT,
) -> pd.DataFrame:
    """Say how far the trend of each gene can be trusted.

    A trend always passes through the measured means, so that does not show that it is right. This
    checks whether the model, which shapes the curve between the samples, predicts those means.

    Parameters
    ----------
    %(adata)s
    genes, groupby, groups, gene_symbols, use_raw, obsm, key
        As in :func:`~mioflow_sc.get.gene_trends`. Without `groupby` the whole population is judged.

    Returns
    -------
    A row for each gene, or with `groupby` for each gene and group, with:

    `variance_explained`
        The share of its variance among all cells that the representation carries.
    `trend_rmse`, `trend_r2`
        How far the population's decoded means lie from the observed ones, and the share of their
        variation over time that they explain. With `groupby`, the same of the changes from each
        time to the next, as the flow predicts them for the lineage's cells.
    `n_cells`
        With `groupby`: how many cells the lineage is expected to have at its thinnest time.
    `reliable`, `doubt`
        False, with the reason, if the representation carries under 10%; if the model explains
        under half and misses by more than three standard errors, and in a lineage also by a quarter
        of the gene's standard deviation; or if `n_cells` is under five.
    """
    features = find_features(Fit(adata, key), genes, gene_symbols, use_raw, obsm)
    if groupby is None and groups is None:
        return population_quality(features)
    return quality_table(features, groupby, groups)


def quality_table(features: Features, groupby: Groupby, groups: Names | None) -> pd.DataFrame:
    """Return the table of `gene_fit` for some groups."""
    fit = features.fit
    measured = measure_lineages(features, find_lineages(fit, groupby, groups), fit.timeline.times)
    tables = {group: lineage_quality(features, parts) for group, parts in measured.items()}
    return pd.concat(tables, names=["group"]).swaplevel().loc[features.names]


@doc_params
def heatmap(
    adata: AnnData,
    genes: Names | None = None,
    *,
    n_genes: int = 40,
    groupby: Groupby = None,
    groups: Names | None = None,
    along: keys.Along = "time",
    shared: bool = False,
    gene_symbols: str | None = None,
    use_raw: bool | None = None,
    obsm: str | None = None,
    key: str = keys.DEFAULT,
) -> pd.DataFrame:
    """Return each group's trends in the order of the times at which they peak.

    Parameters
    ----------
    %(adata)s
    genes
        By default the `n_genes` of all whose trends change most in each group.
    n_genes
        How many genes to choose.
    groupby, groups, along, gene_symbols, use_raw, obsm, key
        As in :func:`~mioflow_sc.get.gene_trends`.
    shared
        Choose, order and scale the genes by their trends in all groups together.

    Returns
    -------
    The columns `gene`, `group`, `time` and `mean`; `scaled`, the mean from 0 to 1; and `reliable`,
    as in :func:`~mioflow_sc.get.gene_fit`. Along cell time no model shapes the curve, and only a
    gene that some samples did not measure is doubted.
    `attrs` has `along` and `cells`, as for trends.
    """
    if n_genes < 1:
        raise ValueError(f"n_genes must be at least 1, not {n_genes}.")
    features = find_features(Fit(adata, key), genes, gene_symbols, use_raw, obsm)
    trends = find_trends(features, groupby, groups, along)
    return _heatmap(features, trends, groupby, n_genes if genes is None else None, shared=shared)


def ask_cell_time_heatmap(
    features: Features, groupby: Groupby, groups: Names, n_genes: int
) -> Pending[pd.DataFrame]:
    """Ask for the table of `heatmap`, for the genes that change most along cell time."""
    pending = ask_cell_time_trends(features, find_lineages(features.fit, groupby, groups))
    return lambda: _heatmap(features, pending(), groupby, n_genes, shared=False)


def _heatmap(
    features: Features,
    trends: Mapping[str, Trend],
    groupby: Groupby,
    most: int | None,
    *,
    shared: bool,
) -> pd.DataFrame:
    common = _by_peak(trends.values(), most) if shared else None
    parts = []
    for group, trend in trends.items():
        columns, lows, ranges = common or _by_peak([trend], most)
        mean = trend.mean[:, columns]
        scaled = (mean - lows) / (ranges + 1e-12)
        if isinstance(trend, CellTimeTrend):
            reliable = ~features.unmeasured
        elif groupby is not None and isinstance(trend, SampledTrend):
            reliable = lineage_quality(features, trend.parts)["reliable"].to_numpy()
        else:
            reliable = population_quality(features)["reliable"].to_numpy()
        reliable = np.broadcast_to(reliable[columns], mean.shape)
        names = [features.names[column] for column in columns]
        parts.append(_tidy(names, group, trend.times, mean=mean, scaled=scaled, reliable=reliable))
    table = pd.concat(parts, ignore_index=True)
    table.attrs = trend_attrs(features.fit, trends)
    return table


def _by_peak(trends: Collection[Trend], most: int | None) -> tuple[Array, Array, Array]:
    """Return the genes that change most, in the order of their peaks, and their lows and ranges."""
    times, owners, means = stack_trends(trends)
    ranges = np.ptp(means, axis=0)
    columns = np.argsort(-ranges, kind="stable")[:most]
    peaks = means[:, columns].argmax(axis=0)
    columns = columns[np.lexsort((owners[peaks], times[peaks]))]
    return columns, means[:, columns].min(axis=0), ranges[columns]
