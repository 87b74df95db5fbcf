"""What a reader raises when it knows why a file will not do.

What all readers do alike, so that their AnnData is as scanpy would have made it.
"""

from __future__ import annotations

from anndata import AnnData
from anndata.utils import make_index_unique

from .._anndata.columns import text_index


class RefusedError(ValueError):
    """Its message goes on after "Cannot read the file as its format:"."""


def embedding_name(name: str) -> str:
    """Return the name in `obsm`: 'X_umap' for 'UMAP'."""
    return "X_" + name.removeprefix("X_").lower().replace("/", "_")


def tidied(adata: AnnData) -> AnnData:
    """Make the names of the genes unique, and columns of text categories that can be saved."""
    adata.var_names = make_index_unique(text_index(adata.var_names))
    for table in (adata.obs, adata.var):
        for name in [name for name, kind in table.dtypes.items() if kind.kind == "O"]:
            if table[name].isna().any() or table[name].nunique() < len(table):
                table[name] = table[name].astype("category")
    return adata
