"""`get.gene_trends`, `get.gene_means`, `get.gene_fit` and `get.heatmap`."""

from __future__ import annotations

import numpy as np
import pandas as pd
from anndata import AnnData

from .._anndata import keys
from .._anndata.genes import Names
from .._genes import quality
from .._genes.trends import Genes, side_by_side
from .._lineage.lineages import find_lineages
from .._stats.genes import margins
from .._store.fates import Groupby, labels_of
from .._store.fit import Fit
from .._transport.groups import CellGroups
from .._utils.arrays import Array


def _tidy(genes: list[str], group: str, times: Array, **values: Array) -> pd.DataFrame:
    """Stack times × genes arrays, gene by gene."""
    labels = {"gene": np.repeat(genes, len(times)).astype(object), "group": group}
    columns = {name: array.T.ravel() for name, array in values.items()}
    return pd.DataFrame(labels | {"time": np.tile(times, len(genes))} | columns)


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
    adata
        A fitted AnnData.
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
    gene_symbols
        Column of `var` with the names used in `genes`.
    use_raw
        Take genes from `raw`. By default if it is there and no layer was fitted.
    obsm
        A table in `obsm` whose columns stand for the genes, such as decoupler's activities or the
        levels of proteins. Its values are not normalised. Columns without names count from 0.
    key
        Name of the fit.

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
    chosen, parts, replicated = Genes(Fit(adata, key), genes, gene_symbols, use_raw, obsm), [], []
    trends = chosen.trends(groupby, groups, along)
    intervals = margins(chosen, list(trends.values()))
    spreads = chosen.bands(list(trends.values()))
    for (group, trend), (margin, from_replicates) in zip(trends.items(), intervals, strict=True):
        bands = dict(zip(("lower", "upper"), next(spreads), strict=True))
        # With two replicates, a t interval can reach far past anything that a mean of cells could.
        least, greatest = chosen.ranges
        bands["ci_lower"] = np.maximum(trend.mean - margin, np.minimum(least, trend.mean))
        bands["ci_upper"] = np.minimum(trend.mean + margin, np.maximum(greatest, trend.mean))
        parts.append(_tidy(chosen.names, group, trend.times, mean=trend.mean, **bands))
        replicated.append(from_replicates)
    table = pd.concat(parts, ignore_index=True)
    table.attrs = chosen.described(trends)
    table.attrs["unit"] = chosen.unit
    table.attrs["replication"] = "replicate" if all(replicated) else "cell"
    return table


def gene_means(
    adata: AnnData,
    genes: Names,
    *,
    groupby: Groupby = None,
    gene_symbols: str | None = None,
    use_raw: bool | None = None,
    obsm: str | None = None,
    key: str = keys.DEFAULT,
) -> pd.DataFrame:
    """Return the observed mean of genes at each sampled time.

    Parameters
    ----------
    adata
        A fitted AnnData.
    genes, gene_symbols, use_raw, obsm, key
        As in :func:`~mioflow_sc.get.gene_trends`.
    groupby
        Column of `obs`, or several. Gives the means of the cells that bear each label, without
        their ancestors. The types of a stored end state are pooled under its name.
        By default all cells are one group, `"all"`.

    Returns
    -------
    The columns `gene`, `group`, `time`, `mean` and `n_cells`.
    """
    fit = Fit(adata, key)
    chosen = Genes(fit, genes, gene_symbols, use_raw, obsm)
    codes, names = labels_of(fit, groupby)
    cell_groups = CellGroups.from_labels([codes, fit.times])
    codes, times = codes[cell_groups.first_cells], fit.times[cell_groups.first_cells]
    order = np.lexsort((times, codes))
    if not len(kept := order[((codes >= 0) & fit.timed[cell_groups.first_cells])[order]]):
        raise ValueError(f"No cell with a time has a group in adata.obs[{groupby!r}].")
    means = chosen.means(cell_groups, list(kept[:, None]))[0]
    parts = [
        _tidy(chosen.names, names[codes[lump]], times[[lump]], mean=mean[None]).assign(
            n_cells=cell_groups.sizes[lump]
        )
        for lump, mean in zip(kept, means, strict=True)
    ]
    return pd.concat(parts, ignore_index=True)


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
    adata
        A fitted AnnData.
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
    fit = Fit(adata, key)
    chosen = Genes(fit, genes, gene_symbols, use_raw, obsm)
    if groupby is None and groups is None:
        return quality.of_population(chosen)
    measured = chosen.measure(find_lineages(fit, groupby, groups), fit.timeline.times)
    tables = {group: quality.of_lineage(chosen, parts) for group, parts in measured.items()}
    return pd.concat(tables, names=["group"]).swaplevel().loc[chosen.names]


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
    adata
        A fitted AnnData.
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
    chosen, parts = Genes(Fit(adata, key), genes, gene_symbols, use_raw, obsm), []
    trends, most = chosen.trends(groupby, groups, along), n_genes if genes is None else None
    common = _ordered(*side_by_side(trends), most) if shared else None
    for group, trend in trends.items():
        rows, lows, ranges = common or _ordered(*side_by_side({group: trend}), most)
        mean = trend.mean[:, rows]
        scaled = (mean - lows) / (ranges + 1e-12)
        if along == "cell_time":
            sound = ~chosen.unmeasured
        elif groupby is not None and isinstance(trend.source, list):
            sound = quality.of_lineage(chosen, trend.source)["reliable"].to_numpy()
        else:
            sound = quality.of_population(chosen)["reliable"].to_numpy()
        reliable = np.broadcast_to(sound[rows], mean.shape)
        names = [chosen.names[row] for row in rows]
        parts.append(_tidy(names, group, trend.times, mean=mean, scaled=scaled, reliable=reliable))
    table = pd.concat(parts, ignore_index=True)
    table.attrs = chosen.described(trends)
    return table


def _ordered(
    times: Array, groups: Array, means: Array, most: int | None
) -> tuple[Array, Array, Array]:
    """Return the genes that change most, in the order of their peaks, and their lows and ranges."""
    ranges = np.ptp(means, axis=0)
    rows = np.argsort(-ranges, kind="stable")[:most]
    peaks = means[:, rows].argmax(axis=0)
    rows = rows[np.lexsort((groups[peaks], times[peaks]))]
    return rows, means[:, rows].min(axis=0), ranges[rows]
