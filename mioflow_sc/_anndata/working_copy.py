"""An AnnData that takes results in the place of the user's, and shares its matrices."""

from __future__ import annotations

import pandas as pd
from anndata import AnnData
from anndata.utils import make_index_unique

from .genes import feature_table, gene_names, symbol_column
from .keys import ORIGINAL_NAME
from .slots import in_memory, layer_names, matrix_of, require_anndata


def working_copy(adata: AnnData, gene_symbols: str | None) -> AnnData:
    """Return the copy, in which genes go by their symbols, made unique."""
    require_anndata(adata)
    if adata.isbacked and adata.is_view:
        adata = adata.to_memory()
    var = feature_table(adata)
    raw = None
    if adata.raw is not None:
        raw_var = feature_table(adata, use_raw=True)
        raw = {"X": matrix_of(adata, use_raw=True), "var": _renamed(raw_var, gene_symbols)}
        # It is enough that `raw` has the column.
        gene_symbols = gene_symbols if gene_symbols in var else None
    return AnnData(
        matrix_of(adata),
        obs=in_memory(adata.obs).copy(),
        var=_renamed(var, gene_symbols),
        uns=dict(adata.uns),
        obsm=dict(adata.obsm),
        layers={name: adata.layers[name] for name in layer_names(adata)},
        raw=raw,
    )


def _renamed(var: pd.DataFrame, gene_symbols: str | None) -> pd.DataFrame:
    names = make_index_unique(gene_names(var, gene_symbols or symbol_column(var)))
    return var.assign(**{ORIGINAL_NAME: var.index}).set_axis(names)
