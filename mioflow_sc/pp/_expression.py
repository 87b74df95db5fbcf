"""`pp.preprocess` and `pp.recipe_moon19`."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._anndata import keys, slots
from .._anndata.columns import groups_of
from .._anndata.expression import Expression, read_expression
from .._anndata.representation import N_COMPONENTS, N_VARIABLE_GENES
from .._anndata.scanpy_calls import VARIABLE, gene_dispersions, store_pca
from .._anndata.slots import in_memory
from .._anndata.tiles import is_dask, row_sums
from .._utils.arrays import Array
from .._utils.docs import doc_params
from .._utils.messages import info, timed


@doc_params
def preprocess(
    adata: AnnData,
    *,
    n_top_genes: int = N_VARIABLE_GENES,
    n_comps: int = N_COMPONENTS,
    batch_key: str | None = None,
    normalize: bool | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Take counts to log-normalised values and principal components, through scanpy.

    Values that are already logged stay as they are. No gene or cell is removed. Features
    that are marked as something other than RNA enter neither the size factors nor the PCA.
    If `X` is scaled, variable genes are chosen from `raw`. A dense dask array is loaded.

    Parameters
    ----------
    adata
        Cells with expression in `X`.
    n_top_genes
        Variable genes that enter the PCA.
    %(n_comps)s
    batch_key
        Column of `obs` within whose groups variable genes are chosen. It corrects no batch effect.
    normalize
        As in :func:`~mioflow_sc.tl.fit`.
    %(copy)s

    Returns
    -------
    `None`, or the copy. Sets `X`, `layers["counts"]`, `var["highly_variable"]`, `obsm["X_pca"]`,
    `varm["PCs"]` and `uns["pca"]`.
    """
    import scanpy as sc

    with timed("preprocessing"):
        work = _working_copy(adata, copy)
        batches = None if batch_key is None else groups_of(work, batch_key)[0]
        expression = read_expression(work, None, normalize) or Expression.from_adata(work)
        if (factors := expression.size_factors) is not None:
            work.layers.setdefault(keys.COUNTS, work.X.copy())
            work.X = _divided(work.X, factors)
            work.uns.pop(keys.LOG, None)  # Or scanpy would warn that these are logged already.
            sc.pp.log1p(work, base=None)
        _mark_variable_genes(work, expression, n_top_genes, batches)
        store_pca(work, n_comps, variable_only=True)
    return _hand_over(work, adata, copy)


def _divided(matrix: Any, factors: Array) -> Any:
    """Return a float32 copy with each row divided by its factor. A dask array stays lazy."""
    from sklearn.utils.sparsefuncs import inplace_row_scale

    if is_dask(matrix):
        bands = np.split(factors, np.cumsum(matrix.chunks[0])[:-1])
        return matrix.map_blocks(
            lambda block, block_id: _divided(block, bands[block_id[0]]),
            meta=matrix._meta.astype(np.float32),
        )
    matrix = matrix.astype(np.float32)
    factors = factors.astype(np.float32)
    if not sparse.issparse(matrix):
        return matrix / factors[:, None]
    inplace_row_scale(matrix, 1 / factors)
    return matrix


def _mark_variable_genes(
    work: AnnData, expression: Expression, n_top_genes: int, batches: Array | None
) -> None:
    """Set `var["highly_variable"]` and scanpy's statistics, choosing among the RNA alone."""
    rna = np.arange(work.n_vars) if expression.rna is None else expression.rna
    if len(rna) <= n_top_genes:
        work.var[VARIABLE] = np.isin(np.arange(work.n_vars), rna)
        return
    if expression.first_tile.negative:
        logged, source = _unscaled(work, expression.var.index[rna])
    else:
        logged = work.X if expression.rna is None else work.X[:, rna]
        source = expression
    # Counts were logged just now, to the base e, whatever an older note in `uns` said.
    base = None if source.is_unlogged else source.log_base
    table = gene_dispersions(logged, base, n_top_genes, batches).set_axis(rna)
    for name, values in table.items():
        filler = False if values.dtype == bool else np.nan
        work.var[name] = values.reindex(range(work.n_vars), fill_value=filler).to_numpy()


def _unscaled(work: AnnData, genes: pd.Index) -> tuple[sparse.csr_matrix, Expression]:
    """Return the logged values of some genes in `raw`, and `raw`. Scaling erased their variance."""
    if work.raw is not None:
        raw = Expression.from_adata(work, use_raw=True)
        if (
            raw.var.index.is_unique
            and genes.isin(raw.var.index).all()
            and not raw.first_tile.negative
        ):
            info("    adata.X is scaled, so variable genes are chosen from adata.raw")
            values = raw.sparse_values(np.arange(work.n_obs))[:, raw.var.index.get_indexer(genes)]
            return values, raw
    raise ValueError(
        "adata.X has negative values, as after scaling, so variable genes cannot be told from "
        "noise, and adata.raw does not hold these genes unscaled. Start from counts or logged "
        "values, or call sc.pp.pca(adata) on the values as they are."
    )


@doc_params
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
    %(n_comps)s
    %(copy)s

    Returns
    -------
    `None`, or the copy. Removes cells and genes, and sets `X`, `layers["counts"]`,
    `obsm["X_pca"]`, `varm["PCs"]`, `uns["pca"]` and `uns["recipe_moon19"]`.
    """
    import scanpy as sc

    with timed("preprocessing as in Moon et al. 2019"):
        work = _working_copy(adata, copy, load=True)
        samples = groups_of(work, sample_key)[0]
        if not Expression.from_adata(work).is_unlogged:
            raise ValueError("recipe_moon19 needs raw counts in adata.X.")
        kept = _of_middle_size(row_sums(work.X), samples)
        n_cells_by_gene = row_sums((work.X[kept] > 0).T)
        work = work[kept, n_cells_by_gene >= 10].copy()
        if min(work.shape) < 3:
            raise ValueError("recipe_moon19 leaves too few cells or genes. Use mf.pp.preprocess.")
        mitochondrial = work.var_names.str.upper().str.startswith("MT-")
        if not mitochondrial.any():
            raise ValueError(
                "recipe_moon19 finds no gene whose name starts with 'MT-'. Set adata.var_names to "
                "gene symbols, or use mf.pp.preprocess."
            )
        # The share of the counts ranks the cells as their normalised expression would.
        share = row_sums(work.X[:, mitochondrial]) / np.maximum(row_sums(work.X), 1)
        work = work[share < np.percentile(share, 90)].copy()
        work.layers[keys.COUNTS] = work.X.copy()
        work.X = work.X.astype(np.float32)
        sc.pp.normalize_total(work, target_sum=10_000, exclude_highly_expressed=False)
        work.X = work.X.sqrt() if sparse.issparse(work.X) else np.sqrt(work.X)
        store_pca(work, n_comps, variable_only=False)
        work.uns[keys.SQUARE_ROOT] = {"sample_key": sample_key, "n_comps": n_comps}
    return _hand_over(work, adata, copy)


def _of_middle_size(totals: Array, samples: Array) -> Array:
    """Return the mask of the cells that pass the recipe's two filters on library size."""
    kept = np.ones(len(totals), dtype=bool)
    for code in np.unique(samples):
        sample = samples == code
        kept[sample] = totals[sample] > np.percentile(totals[sample], 20)
        if kept[sample].any():
            kept[sample] &= totals[sample] < np.percentile(totals[sample & kept], 75)
    return kept


def _working_copy(adata: AnnData, copy: bool, *, load: bool = False) -> AnnData:
    """Return a copy to work on, so that a failure half-way costs the user nothing."""
    work = slots.writable(adata, copy=True)
    if adata.isbacked and not copy:
        raise ValueError(
            "A backed file cannot be preprocessed in place. Pass copy=True, or call mf.tl.fit "
            "directly, which reads counts from disk."
        )
    if not isinstance(work.obs, pd.DataFrame):  # It came from `read_lazy`.
        work = work.to_memory()
    # scanpy's PCA of a dense dask array needs dask-ml, and 1.11 takes sparse arrays for dense.
    matrix = work.X
    if is_dask(matrix) and (load or not sparse.issparse(matrix._meta)):
        matrix = in_memory(matrix)
    if isinstance(matrix, sparse.sparray):
        matrix = sparse.csr_matrix(matrix)
    if matrix is not work.X:
        work.X = None  # AnnData would write into the old matrix.
        work.X = matrix
    return work


def _hand_over(work: AnnData, adata: AnnData, copy: bool) -> AnnData | None:
    """Return the working copy if one was asked for, and otherwise move it into `adata`."""
    if copy:
        return work
    adata._init_as_actual(work)  # How scanpy's own filters replace an object in place.
    return None
