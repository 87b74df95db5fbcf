"""What the readers of all formats share."""

from __future__ import annotations

from anndata import AnnData
from anndata.utils import make_index_unique

from .._anndata.columns import text_index


class RefusedError(ValueError):
    """A reader knows why a file cannot be read. The message follows "Cannot read X as Y:"."""


def embedding_name(name: str) -> str:
    """Return the name in `obsm`: 'X_umap' for 'UMAP'."""
    return "X_" + name.removeprefix("X_").lower().replace("/", "_")


def tidied(adata: AnnData) -> AnnData:
    """Make the genes' names unique, and text columns with repeats or gaps categorical."""
    adata.var_names = make_index_unique(text_index(adata.var_names))
    for table in (adata.obs, adata.var):
        for name in [name for name, dtype in table.dtypes.items() if dtype.kind == "O"]:
            # anndata cannot write a column of objects that mixes strings and missing values.
            if table[name].isna().any() or table[name].nunique() < len(table):
                table[name] = table[name].astype("category")
    return adata
