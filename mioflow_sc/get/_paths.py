"""`get.trajectories` and `get.embedding`."""

from __future__ import annotations

import numpy as np
import pandas as pd
from anndata import AnnData

from .._anndata import keys
from .._anndata.cells import as_list
from .._anndata.genes import Names
from .._genes.trends import Genes
from .._lineage.lineages import find_lineages
from .._lineage.paths import Embedding, Trajectories, lineage_paths
from .._store.fates import Groupby
from .._store.fit import Fit
from .._utils.arrays import Array, Seed
from .._utils.messages import require_memory

_PATHS_PER_GROUP = 100


def trajectories(
    adata: AnnData,
    *,
    genes: Names | None = None,
    basis: str | None = None,
    groupby: Groupby = None,
    groups: Names | None = None,
    n_paths: int | None = None,
    gene_symbols: str | None = None,
    use_raw: bool | None = None,
    obsm: str | None = None,
    key: str = keys.DEFAULT,
    rng: Seed = 0,
) -> pd.DataFrame:
    """Return single paths as a table.

    Parameters
    ----------
    adata
        A fitted AnnData.
    genes
        Return the expression of these genes in place of coordinates.
    basis
        Return coordinates in this embedding. By default those of `use_rep`.
    groupby, groups
        Draw paths from each lineage or condition, as in :func:`~mioflow_sc.get.gene_trends`, in
        place of the stored ones.
    n_paths
        Paths in each group. By default all stored ones, or 100 with `groupby`.
    gene_symbols
        Column of `var` with the names used in `genes`.
    use_raw
        Take genes from `raw`. By default if it is there and no layer was fitted.
    obsm
        A table in `obsm` whose columns are named in `genes`.
    key
        Name of the fit.
    rng
        Seed or generator.

    Returns
    -------
    A row for each path and time: `trajectory`, the `cell` that it passes through, its `condition`
    if there are any, its `group` with `groupby`, `time` and `weight`, which is 0 once it has ended.
    Then a column for each gene, or for each coordinate (`pca_1`, `pca_2`, ...).
    """
    fit, generator = Fit(adata, key), np.random.default_rng(rng)
    if genes is not None and basis is not None:
        raise ValueError("Pass genes= or basis=, not both.")
    if n_paths is not None and n_paths < 1:
        raise ValueError(f"n_paths must be at least 1, not {n_paths}.")
    if groupby is None and groups is None:
        stored = Trajectories.stored(fit)
        bundles = {"all": stored.at_most(n_paths or len(stored.paths), generator)}
    else:
        bundles = {
            name: lineage_paths(fit, lineage, n_paths or _PATHS_PER_GROUP, generator)
            for name, lineage in find_lineages(fit, groupby, groups).items()
        }
    if genes is not None:
        genes, n_rows = as_list(genes), sum(bundle.weights.size for bundle in bundles.values())
        require_memory(
            32.0 * n_rows * len(genes),
            f"{len(genes):,} genes at {n_rows:,} points of trajectories",
            "Ask for fewer genes, or for their means with mf.get.gene_trends.",
        )
        chosen = Genes(fit, genes, gene_symbols, use_raw, obsm)
        values = [np.concatenate(list(chosen.along(b)), axis=2) for b in bundles.values()]
        names = chosen.names
    else:
        place = (lambda paths: paths) if basis is None else Embedding(fit, basis).paths
        values = [place(bundle.paths) for bundle in bundles.values()]
        names = _axes(basis or fit.use_rep, values[0].shape[2])
    parts, first = [], 0
    for (group, bundle), part in zip(bundles.items(), values, strict=True):
        rows = np.repeat(np.arange(len(part)), len(bundle.times))
        labels = bundle.origins.iloc[rows].reset_index(drop=True)
        labels.insert(0, "trajectory", first + rows)
        if groupby is not None:
            labels["group"] = group
        labels = labels.assign(time=np.tile(bundle.times, len(part)), weight=bundle.weights.ravel())
        parts.append(
            pd.concat([labels, pd.DataFrame(part.reshape(len(rows), -1), columns=names)], axis=1)
        )
        first += len(part)
    return pd.concat(parts, ignore_index=True)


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
    adata
        A fitted AnnData.
    basis
        As in :func:`~mioflow_sc.pl.trajectories`.
    velocity
        Add each cell's velocity in that plane, per unit of time.
    gene
        Add each cell's value of this gene, in the unit of :func:`~mioflow_sc.get.gene_trends`.
    key
        Name of the fit.

    Returns
    -------
    A row for each cell: `x`, `y` and `time`; with `velocity` also `dx` and `dy`, and with `gene`
    its `expression`. `attrs["basis"]` names the embedding.
    """
    fit = Fit(adata, key)
    found = Embedding(fit, basis)
    columns: dict[str, Array] = {"x": found.cells[:, 0], "y": found.cells[:, 1], "time": fit.times}
    if velocity:
        arrows = found.velocities(fit.flow.rates(fit.points, fit.times, fit.conditions)[0])
        columns |= {"dx": arrows[:, 0], "dy": arrows[:, 1]}
    if gene is not None:
        own = Genes(fit, [gene], None, None)
        columns["expression"] = own.expression.values(np.arange(adata.n_obs), own.columns)[:, 0]
    table = pd.DataFrame(columns, adata.obs_names)
    table.attrs["basis"] = found.key
    return table


def _axes(basis: str, n_dims: int) -> list[str]:
    return [f"{basis.removeprefix('X_')}_{i + 1}" for i in range(n_dims)]
