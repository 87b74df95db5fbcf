"""MuData's and loom's files. Both are plain HDF5, so neither needs its own package."""

from __future__ import annotations

import html
from pathlib import Path
from typing import Any

import h5py
import pandas as pd
from anndata import AnnData
from anndata.io import read_elem
from scipy import sparse

from .._anndata.columns import as_text
from .._anndata.tiles import TILE_ENTRIES
from .._utils.arrays import chunks
from .._utils.messages import info, listing
from .common import RefusedError, embedding_name, tidied

_RNA_MODALITIES = ("rna", "gex", "gene expression", "gene_expression", "expression", "mrna")
"""Names that mark a MuData's modality as RNA, in lower case."""
_CELL_NAMES = ("CellID", "obs_names", "cell_id", "cell_names")
"""Attributes of a loom file that may name its cells, in the order of preference."""
_GENE_NAMES = ("Gene", "var_names", "gene_name", "gene_names", "Accession")
"""The same for its genes."""
_LOOM_CHUNK = 64
"""Cells in one HDF5 chunk of a loom file. loompy's default; no result depends on it."""


def read_h5mu(path: Path) -> AnnData:
    """Read the RNA, with the columns and embeddings that all modalities share."""
    with h5py.File(path, "r") as file:
        modalities = list(file["mod"])
        candidates = [
            name for name in modalities if name.lower() in _RNA_MODALITIES or len(modalities) == 1
        ]
        if not candidates:
            raise RefusedError(
                f"none of its modalities ({listing(modalities)}) is named as RNA. Open it with "
                "mudata.read_h5mu, and pass the one that you want."
            )
        rna = candidates[0]
        info(f"    reading the modality {rna!r}")
        adata = read_elem(file["mod"][rna])
        # For each shared row, the map holds its row in the modality, counted from 1. Cells that
        # the modality lacks have 0, and so are sorted to the front.
        rows = file["obsmap"][rna][...].ravel().argsort(kind="stable")[-adata.n_obs :]
        # The shared table may repeat each modality's columns, as "modality:column".
        other_prefixes = tuple(f"{name}:" for name in modalities if name != rna)
        for column, values in read_elem(file["obs"]).items():
            name = column.removeprefix(f"{rna}:")
            if name not in adata.obs and not column.startswith(other_prefixes):
                adata.obs[name] = values.iloc[rows].array
        for key, stored in file.get("obsm", {}).items():
            if key not in (*modalities, *adata.obsm) and isinstance(stored, h5py.Dataset):
                adata.obsm[key] = stored[...][rows]
    return adata


def read_loom(path: Path) -> AnnData:
    """Read the matrix and its layers as sparse cells × genes, and the attributes."""
    with h5py.File(path, "r") as file:
        n_genes, n_cells = file["matrix"].shape
        obs, obsm = _attributes(file["col_attrs"], _CELL_NAMES, n_cells)
        var, _ = _attributes(file["row_attrs"], _GENE_NAMES, n_genes)
        layers = {name: _transposed(layer) for name, layer in file.get("layers", {}).items()}
        return tidied(AnnData(_transposed(file["matrix"]), obs, var, obsm=obsm, layers=layers))


def _transposed(stored: h5py.Dataset) -> sparse.csr_matrix:
    """Read a dense (n_genes, n_cells) matrix in blocks of cells, so that it is never held whole."""
    n_genes, n_cells = stored.shape
    size = max(TILE_ENTRIES // n_genes // _LOOM_CHUNK, 1) * _LOOM_CHUNK
    blocks = [sparse.csr_matrix(stored[:, cells].T, dtype="f4") for cells in chunks(n_cells, size)]
    return sparse.vstack(blocks, "csr")


def _attributes(
    group: h5py.Group, index_names: tuple[str, ...], size: int
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Return the one-dimensional attributes as a table, and the others as embeddings."""
    columns: dict[str, Any] = {}
    embeddings = {}
    for name, stored in group.items():
        values = stored[...]
        is_numeric = values.dtype.kind in "biuf"
        if values.ndim == 1 and values.dtype.kind in "SO":
            # loom stores characters beyond ASCII as XML entities.
            columns[name] = [html.unescape(as_text(value)) for value in values]
        elif values.ndim == 1 and is_numeric:
            columns[name] = values
        elif is_numeric:
            embeddings[embedding_name(name)] = values
    index = next((columns.pop(name) for name in index_names if name in columns), range(size))
    return pd.DataFrame(columns, list(map(str, index))), embeddings


def refuse_h5seurat(path: Path) -> AnnData:
    """Say what to do with the format of SeuratDisk."""
    raise RefusedError("that format is not supported. In R, save the object with saveRDS.")
