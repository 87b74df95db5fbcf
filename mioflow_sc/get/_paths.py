"""`get.trajectories` and `get.embedding`."""

from __future__ import annotations

import numpy as np
import pandas as pd
from anndata import AnnData

from .._anndata import keys
from .._anndata.cells import as_list
from .._anndata.genes import Names
from .._genes.features import find_features
from .._genes.trends import values_along
from .._lineage.lineages import find_lineages
from .._lineage.paths import Embedding, PathSampler, Trajectories, lineage_paths, weighted_mean
from .._store.fates import Groupby
from .._store.fit import Fit
from .._utils.arrays import Array, Seed
from .._utils.docs import doc_params
from .._utils.messages import require_memory

_PATHS_PER_GROUP = 100
"""By default. The docstring of `trajectories` states it."""


@doc_params
def trajectories(
    adata: AnnData,
    *,
    genes: Names | None = None,
    basis: str | None = None,
    groupby: Groupby = None,
    groups: Names | None = None,
    n_paths: int | None = None,
    mean: bool = False,
    fates: bool = False,
    gene_symbols: str | None = None,
    use_raw: bool | None = None,
    obsm: str | None = None,
    key: str = keys.DEFAULT,
    rng: Seed = 0,
) -> pd.DataFrame:
    """Return single paths as a table.

    Parameters
    ----------
    %(adata)s
    genes
        Return the expression of these genes in place of coordinates.
    basis
        Return coordinates in this embedding. By default those of `use_rep`.
    groupby, groups
        Draw paths from each lineage or condition, as in :func:`~mioflow_sc.get.gene_trends`, in
        place of the stored ones. A lineage's paths end in cells of its end state, while its trend
        also counts the progenitors that are still there in the last sample.
    n_paths
        Paths in each group. By default all stored ones, or 100 with `groupby`.
    mean
        Return one path for each group: the weighted mean of its paths. In an embedding such as UMAP
        or PHATE, it keeps to those of them that are nearest to the mean.
    fates
        Add the column `fate`: the likeliest end state of :func:`~mioflow_sc.tl.fates` for the cell
        in which the path ends.
    %(gene_symbols)s
    %(use_raw)s
    obsm
        A table in `obsm` whose columns are named in `genes`.
    %(key)s
    %(rng)s

    Returns
    -------
    A row for each path and time: `trajectory`, the `cell` that it passes through, its `condition`
    if there are any, its `group` with `groupby`, `time` and `weight`, which is 0 once it has ended.
    Then a column for each gene, or for each coordinate (`pca_1`, `pca_2`, ...). A mean path has no
    `cell` and no `condition`.
    """
    fit = Fit(adata, key)
    generator = np.random.default_rng(rng)
    if genes is not None and basis is not None:
        raise ValueError("Pass genes= or basis=, not both.")
    if mean and fates:
        raise ValueError("A mean path has no one fate. Pass mean= or fates=, not both.")
    if n_paths is not None and n_paths < 1:
        raise ValueError(f"n_paths must be at least 1, not {n_paths}.")
    if groupby is None and groups is None:
        stored = Trajectories.load(fit)
        by_group = {"all": stored.at_most(n_paths or len(stored.paths), generator)}
    else:
        sampler = PathSampler.from_fit(fit, anchored=True)
        by_group = {
            name: lineage_paths(fit, sampler, lineage, n_paths or _PATHS_PER_GROUP, generator)
            for name, lineage in find_lineages(fit, groupby, groups).items()
        }

    average = weighted_mean
    if genes is not None:
        genes = as_list(genes)
        n_rows = sum(drawn.weights.size for drawn in by_group.values())
        require_memory(
            32.0 * n_rows * len(genes),
            f"{len(genes):,} genes at {n_rows:,} points of trajectories",
            "Ask for fewer genes, or for their means with mf.get.gene_trends.",
        )
        features = find_features(fit, genes, gene_symbols, use_raw, obsm)
        arrays = [np.dstack(list(values_along(features, drawn))) for drawn in by_group.values()]
        names = features.names
    else:
        arrays = [drawn.paths for drawn in by_group.values()]
        if basis is not None:
            layout = Embedding(fit, basis)
            arrays = list(map(layout.paths, arrays))
            average = layout.mean_path
        prefix = (basis or fit.use_rep).removeprefix("X_")
        names = [f"{prefix}_{i + 1}" for i in range(arrays[0].shape[2])]

    parts = []
    n_before = 0
    for (group, drawn), values in zip(by_group.items(), arrays, strict=True):
        origins = drawn.origins.assign(fate=drawn.fates(fit)) if fates else drawn.origins
        weights = drawn.weights
        if mean:
            values = average(values, weights)
            origins = pd.DataFrame(index=[0])
            weights = np.sign(weights.sum(axis=0))
        rows = np.repeat(np.arange(len(values)), len(drawn.times))
        labels = origins.iloc[rows].reset_index(drop=True)
        labels.insert(0, "trajectory", n_before + rows)
        if groupby is not None:
            labels["group"] = group
        labels = labels.assign(time=np.tile(drawn.times, len(values)), weight=weights.ravel())
        table = pd.DataFrame(values.reshape(len(rows), -1), columns=names)
        parts.append(pd.concat([labels, table], axis=1))
        n_before += len(values)
    return pd.concat(parts, ignore_index=True)


@doc_params
def embedding(
    adata: AnnData,
    *,
    basis: str | None = None,
    velocity: bool = False,
    gene: str | None = None,
    key: str = keys.DEFAULT,
) -> pd.DataFrame:
    """Return the two coordinates at which the plots draw each cell.

    Parameters
    ----------
    %(adata)s
    basis
        As in :func:`~mioflow_sc.pl.trajectories`.
    velocity
        Add each cell's velocity in that plane, per unit of time.
    gene
        Add each cell's value of this gene, in the unit of :func:`~mioflow_sc.get.gene_trends`.
    %(key)s

    Returns
    -------
    A row for each cell: `x`, `y` and `time`; with `velocity` also `dx` and `dy`, and with `gene`
    its `expression`. `attrs["basis"]` names the embedding.
    """
    fit = Fit(adata, key)
    layout = Embedding(fit, basis)
    columns: dict[str, Array] = {
        "x": layout.cells[:, 0],
        "y": layout.cells[:, 1],
        "time": fit.times,
    }
    if velocity:
        arrows = layout.velocities(fit.flow.rates(fit.points, fit.times, fit.conditions)[0])
        columns |= {"dx": arrows[:, 0], "dy": arrows[:, 1]}
    if gene is not None:
        feature = find_features(fit, [gene])
        values = feature.expression.values(np.arange(adata.n_obs), feature.columns)
        columns["expression"] = values[:, 0]
    table = pd.DataFrame(columns, adata.obs_names)
    table.attrs["basis"] = layout.key
    return table
