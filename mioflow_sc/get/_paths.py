"""`get.trajectories`."""

from __future__ import annotations

import numpy as np
import pandas as pd
from anndata import AnnData

from .._data import keys
from .._data.inputs.cells import as_list
from .._data.messages import require_memory
from .._data.results.bundles import grouped_paths
from .._data.results.embeddings import Embedding
from .._data.store.fit import Fit
from ._trends import Names, Trends


def trajectories(
    adata: AnnData,
    *,
    genes: Names | None = None,
    basis: str | None = None,
    gene_symbols: str | None = None,
    use_raw: bool | None = None,
    key: str = keys.DEFAULT,
) -> pd.DataFrame:
    """Return the stored paths as a table.

    Parameters
    ----------
    adata
        A fitted AnnData.
    genes
        Return the expression of these genes in place of coordinates.
    basis
        Return coordinates in this embedding. By default those of `use_rep`.
    gene_symbols
        Column of `var` with the names used in `genes`.
    use_raw
        Take genes from `raw`. By default if it is there and no layer was fitted.
    key
        Name of the fit.

    Returns
    -------
    A row for each path and time: `trajectory`, the `cell` that it passes through, its `condition`
    if there are any, `time` and `weight`. Then a column for each gene, or for each coordinate
    (`pca_1`, `pca_2`, ...).
    """
    fit = Fit(adata, key)
    paths = grouped_paths(fit, None, None)["all"]
    n_paths, n_times = paths.weights.shape
    if genes is not None:
        if basis is not None:
            raise ValueError("Pass genes= or basis=, not both.")
        genes = as_list(genes)
        require_memory(
            32.0 * n_paths * n_times * len(genes),
            f"{len(genes):,} genes on {n_paths:,} trajectories of {n_times} times",
            "Ask for fewer genes, or for their means with mf.get.gene_trends.",
        )
        trends = Trends(fit, genes, gene_symbols, use_raw)
        values, names = trends.decoder(paths.points), trends.genes
    else:
        values = paths.points if basis is None else Embedding(fit, basis).paths(paths.points)
        prefix = (basis or fit.use_rep).removeprefix("X_")
        names = [f"{prefix}_{i + 1}" for i in range(values.shape[2])]
    rows = np.repeat(np.arange(n_paths), n_times)
    labels = fit.record["origins"].iloc[rows].reset_index(drop=True)
    labels.insert(0, "trajectory", rows)
    labels = labels.assign(time=np.tile(paths.times, n_paths), weight=paths.weights.ravel())
    return pd.concat([labels, pd.DataFrame(values.reshape(len(rows), -1), columns=names)], axis=1)
