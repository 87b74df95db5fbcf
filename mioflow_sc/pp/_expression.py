"""`pp.preprocess` and `pp.recipe_moon19`."""

from __future__ import annotations

import numpy as np
from anndata import AnnData
from scipy import sparse

from .._core.arrays import Array
from .._data import keys
from .._data.inputs.cells import groups_of
from .._data.inputs.expression import Expression
from .._data.inputs.representation import N_COMPONENTS, N_VARIABLE_GENES
from .._data.messages import info, timed
from .._data.store import slots


def preprocess(
    adata: AnnData,
    *,
    n_top_genes: int = N_VARIABLE_GENES,
    n_comps: int = N_COMPONENTS,
    batch_key: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Take counts to log-normalised values and principal components, through scanpy.

    Values that are already logged stay as they are. No gene or cell is removed.

    Parameters
    ----------
    adata
        Cells with expression in `X`.
    n_top_genes
        Variable genes that enter the PCA.
    n_comps
        Principal components; fewer if the data have fewer genes or cells.
    batch_key
        Column of `obs` within whose groups variable genes are chosen. It corrects no batch effect.
    copy
        Return a copy, and leave `adata` as it is.

    Returns
    -------
    `None`, or the copy. Sets `X`, `layers["counts"]`, `var["highly_variable"]`, `obsm["X_pca"]`,
    `varm["PCs"]` and `uns["pca"]`.
    """
    import scanpy as sc

    with timed("preprocessing"):
        work = _working_copy(adata, copy)
        if batch_key is not None:
            codes = groups_of(work, batch_key)[0]
        if Expression.of(work).is_unlogged:
            work.layers.setdefault(keys.COUNTS, work.X.copy())
            work.X = work.X.astype(np.float32)
            work.uns.pop("log1p", None)
            sc.pp.normalize_total(work)
            sc.pp.log1p(work)
        else:
            info("    adata.X holds no raw counts, and stays as it is")
        if work.n_vars > n_top_genes:
            # scanpy wants categories, and the user's column should keep its type.
            holder = AnnData(work.X, var=work.var)
            if batch_key is not None:
                holder.obs[batch_key] = codes.astype(str)
                holder.obs = holder.obs.astype("category")
            sc.pp.highly_variable_genes(holder, n_top_genes=n_top_genes, batch_key=batch_key)
            work.var = holder.var
        else:
            work.var["highly_variable"] = True
        n_genes = int(work.var["highly_variable"].sum())
        sc.pp.pca(work, n_comps=min(n_comps, n_genes - 1, work.n_obs - 1))
    return _hand_over(work, adata, copy)


def recipe_moon19(
    adata: AnnData, *, sample_key: str, n_comps: int = 200, copy: bool = False
) -> AnnData | None:
    """Preprocess as Moon et al. (2019) and the MIOFlow paper do for embryoid bodies.

    In each sample, keep the cells above the 20th percentile of library size, then those below the
    75th of the rest. Keep genes seen in 10 cells or more, and normalise to 10,000 counts. Drop the
    cells from the 90th percentile of mitochondrial (`MT-`) expression up, and take square roots.

    Parameters
    ----------
    adata
        Raw counts, with gene symbols as `var_names`.
    sample_key
        Column of `obs` that names each cell's sample.
    n_comps
        Principal components; fewer if the data have fewer genes or cells.
    copy
        Return a copy, and leave `adata` as it is.

    Returns
    -------
    `None`, or the copy. Removes cells and genes, and sets `X`, `layers["counts"]`,
    `obsm["X_pca"]`, `varm["PCs"]`, `uns["pca"]` and `uns["recipe_moon19"]`.
    """
    import scanpy as sc

    with timed("preprocessing as in Moon et al. 2019"):
        work = _working_copy(adata, copy)
        samples = groups_of(work, sample_key)[0]
        if not Expression.of(work).is_unlogged:
            raise ValueError("recipe_moon19 needs raw counts in adata.X.")
        totals, kept = _totals(work.X), np.ones(work.n_obs, dtype=bool)
        for sample in (samples == code for code in np.unique(samples)):
            kept[sample] = totals[sample] > np.percentile(totals[sample], 20)
            if kept[sample].any():
                kept[sample] &= totals[sample] < np.percentile(totals[sample & kept], 75)
        work = work[kept, _totals((work.X[kept] > 0).T) >= 10].copy()
        if min(work.shape) < 3:
            raise ValueError("recipe_moon19 leaves too few cells or genes. Use mf.pp.preprocess.")
        mitochondrial = work.var_names.str.upper().str.startswith("MT-")
        if not mitochondrial.any():
            raise ValueError(
                "recipe_moon19 finds no gene whose name starts with 'MT-'. Set adata.var_names to "
                "gene symbols, or use mf.pp.preprocess."
            )
        share = _totals(work.X[:, mitochondrial]) / np.maximum(_totals(work.X), 1)
        work = work[share < np.percentile(share, 90)].copy()
        work.layers[keys.COUNTS] = work.X.copy()
        work.X = work.X.astype(np.float32)
        sc.pp.normalize_total(work, target_sum=10_000)
        work.X = work.X.sqrt() if sparse.issparse(work.X) else np.sqrt(work.X)
        sc.pp.pca(work, n_comps=min(n_comps, min(work.shape) - 1), mask_var=None)
        work.uns[keys.SQUARE_ROOT] = {"sample_key": sample_key, "n_comps": n_comps}
    return _hand_over(work, adata, copy)


def _totals(matrix: Array) -> Array:
    return np.asarray(matrix.sum(axis=1, dtype=float)).ravel()


def _working_copy(adata: AnnData, copy: bool) -> AnnData:
    """Return a copy to work on, so that a failure half-way costs the user nothing."""
    work = slots.writable(adata, copy=True)
    if adata.isbacked and not copy:
        raise ValueError(
            "A backed file cannot be preprocessed in place. Pass copy=True, or call mf.tl.fit "
            "directly, which reads counts from disk."
        )
    return work


def _hand_over(work: AnnData, adata: AnnData, copy: bool) -> AnnData | None:
    if copy:
        return work
    adata._init_as_actual(work)  # How scanpy's own filters replace an object in place.
    return None
