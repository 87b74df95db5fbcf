"""The calls to scanpy whose defaults, keys or arguments vary with its version and its preset."""

from __future__ import annotations

from inspect import signature
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._utils.arrays import Array
from . import keys
from .tiles import is_dask

VARIABLE = "highly_variable"
"""The column of `var` in which scanpy marks the variable genes."""


def read_10x_h5(path: Path, genome: str | None) -> AnnData:
    """Read an h5 file of Cell Ranger, with the features of every kind."""
    import scanpy as sc

    readers = getattr(sc, "io", sc)  # They are in `io` from scanpy 1.13.
    return readers.read_10x_h5(path, genome=genome, gex_only=False)


def gene_dispersions(
    logged: Any, base: float | None, n_top_genes: int, batches: Array | None = None
) -> pd.DataFrame:
    """Return scanpy's table of variable genes, by the method of Satija et al. (2015).

    `logged` holds log(1 + x) to some `base`, or natural logarithms if that is None. The table has a
    row for each of its columns, and marks the chosen ones in "highly_variable".
    """
    import scanpy as sc

    holder = AnnData(logged, uns={keys.LOG: {"base": base}})
    options: dict[str, Any] = {}
    if batches is not None:
        holder.obs["batch"] = pd.Categorical(batches.astype(str))
        if "batch" in signature(sc.pp.highly_variable_genes).parameters:  # From scanpy 1.13.
            from anndata.acc import A

            options["batch"] = A.obs["batch"]
        else:
            options["batch_key"] = "batch"
    sc.pp.highly_variable_genes(holder, flavor="seurat", n_top_genes=n_top_genes, **options)
    return holder.var


def store_pca(adata: AnnData, n_comps: int, *, variable_only: bool) -> None:
    """Set `obsm["X_pca"]`, `varm["PCs"]` and `uns["pca"]`, with fewer components if need be.

    scanpy gets the bare matrix, since no way to name these three keys serves all its versions.
    """
    import scanpy as sc

    used = adata.var[VARIABLE].to_numpy() if variable_only else np.full(adata.n_vars, True)
    matrix = adata.X if used.all() else adata.X[:, used]
    points, axes, variance_ratio, variance = sc.pp.pca(
        matrix,
        n_comps=min(n_comps, min(matrix.shape) - 1),
        zero_center=True,
        svd_solver="covariance_eigh" if is_dask(matrix) else "arpack",
        random_state=0,
        dtype="float32",
        return_info=True,
    )
    loadings = np.zeros((adata.n_vars, len(axes)))
    loadings[used] = axes.T
    adata.obsm[keys.PCA] = points
    adata.varm[keys.LOADINGS[keys.PCA]] = loadings
    # scanpy's own `ingest` reads these: the first two up to 1.11, and later the first and last.
    params = {
        "zero_center": True,
        "use_highly_variable": variable_only,
        "mask_var": VARIABLE if variable_only else None,
    }
    adata.uns["pca"] = {"params": params, "variance": variance, "variance_ratio": variance_ratio}


def hashtags_of(counts: pd.DataFrame) -> pd.Series:
    """Return each cell's hashtag, "Doublet" or "Negative", by HashSolo (Bernstein et al. 2020)."""
    import scanpy as sc

    holder = AnnData(obs=counts.astype(int))
    priors = (0.01, 0.8, 0.19)  # Negative, singlet and doublet: the default of scanpy 1.11.
    if hasattr(sc.pp, "hashsolo"):  # From scanpy 1.13.
        from anndata.acc import A

        sc.pp.hashsolo(holder, A.obs[list(counts)], priors=priors, out=A.obs["Classification"])
    else:
        from scanpy.external.pp import hashsolo

        hashsolo(holder, list(counts), priors=priors)
    return holder.obs["Classification"].astype(str)
