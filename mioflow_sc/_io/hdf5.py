"""MuData's and loom's files. Both are plain HDF5, so neither needs its own package."""

from __future__ import annotations

import html
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd
from anndata import AnnData
from anndata.io import read_elem
from anndata.utils import make_index_unique
from scipy import sparse

from .._anndata.columns import as_text
from .._anndata.tiles import TILE_ENTRIES
from .._utils.arrays import Array, chunks
from .._utils.messages import info, listing, suggest
from .common import Reading, RefusedError, embedding_name, tidied

_RNA_MODALITIES = ("rna", "gex", "gene expression", "gene_expression", "expression", "mrna")
"""Names that mark a MuData's modality as RNA, in lower case."""
_CELL_NAMES = ("CellID", "obs_names", "cell_id", "cell_names")
"""Attributes of a loom file that may name its cells, in the order of preference."""
_GENE_NAMES = ("Gene", "var_names", "gene_name", "gene_names", "Accession")
"""The same for its genes."""
_LOOM_CHUNK = 64
"""Cells in one HDF5 chunk of a loom file. loompy's default; no result depends on it."""


def read_h5mu(path: Path, reading: Reading) -> AnnData:
    """Read the RNA, with the columns and embeddings that all modalities share."""
    with h5py.File(path, "r") as file:
        modalities = list(file["mod"])
        rna = _chosen_modality(modalities, reading.assay)
        info(f"    reading the modality {rna!r}")
        adata = read_elem(file["mod"][rna])
        others = [name for name in modalities if name != rna]
        reading.left_out("Modalities", others)
        shared = read_elem(file["obs"]) if "obs" in file else adata.obs[[]]
        rows = _shared_rows(file, rna, shared.index, adata.obs_names)
        if rows is None:
            reading.warn("The shared table of cells was left out, as it names other cells.")
            return adata
        if n_lacking := len(shared) - adata.n_obs:
            reading.note(f"{n_lacking:,} cells were left out, as {rna!r} lacks them.")
        # The shared table may repeat each modality's columns, as "modality:column".
        other_prefixes = tuple(f"{name}:" for name in others)
        for column, values in shared.items():
            name = column.removeprefix(f"{rna}:")
            if name not in adata.obs and not column.startswith(other_prefixes):
                adata.obs[name] = values.iloc[rows].array
        left_out = []
        for key, stored in file.get("obsm", {}).items():
            if key not in (*modalities, *adata.obsm) and isinstance(stored, h5py.Dataset):
                adata.obsm[key] = stored[...][rows]
            elif key not in modalities:
                left_out.append(key)
        reading.left_out("Shared embeddings", left_out)
    return adata


def _chosen_modality(modalities: list[str], asked: str | None) -> str:
    if asked is not None and asked not in modalities:
        raise RefusedError(f"it has no modality {asked!r}. {suggest(asked, modalities)}")
    named = [name for name in modalities if name.lower() in _RNA_MODALITIES or len(modalities) == 1]
    if asked is None and not named:
        raise RefusedError(
            f"none of its modalities ({listing(modalities)}) is named as RNA. Choose one with "
            "assay=."
        )
    return asked or named[0]


def _shared_rows(file: h5py.File, modality: str, shared: pd.Index, cells: pd.Index) -> Array | None:
    """Return the row of each cell of a modality in the shared table, if all have one."""
    if shared.is_unique and (rows := shared.get_indexer(cells)).min(initial=0) >= 0:
        return np.asarray(rows)
    if f"obsmap/{modality}" not in file:
        return np.arange(len(cells)) if shared.equals(cells) else None
    # For each shared row, the map holds its row in the modality, counted from 1. Cells that the
    # modality lacks have 0, and so are sorted to the front.
    return np.asarray(file["obsmap"][modality][...].ravel().argsort(kind="stable")[-len(cells) :])


def read_loom(path: Path, reading: Reading) -> AnnData:
    """Read the matrix and its layers as sparse cells × genes, and the attributes."""
    with h5py.File(path, "r") as file:
        n_genes, n_cells = file["matrix"].shape
        obs, obsm = _attributes(file["col_attrs"], _CELL_NAMES, n_cells, reading)
        var, varm = _attributes(file["row_attrs"], _GENE_NAMES, n_genes, reading)
        layers = {name: _transposed(layer) for name, layer in file.get("layers", {}).items()}
        reading.left_out("Graphs", [*file.get("col_graphs", ()), *file.get("row_graphs", ())])
        matrix = _transposed(file["matrix"])
    return tidied(AnnData(matrix, obs, var, obsm=obsm, varm=varm, layers=layers), reading)


def _transposed(stored: h5py.Dataset) -> sparse.csr_matrix:
    """Read a dense (n_genes, n_cells) matrix in blocks of cells, so that it is never held whole."""
    n_genes, n_cells = stored.shape
    size = max(TILE_ENTRIES // n_genes // _LOOM_CHUNK, 1) * _LOOM_CHUNK
    blocks = [sparse.csr_matrix(stored[:, cells].T, dtype="f4") for cells in chunks(n_cells, size)]
    return sparse.vstack(blocks, "csr")


def _attributes(
    group: h5py.Group, index_names: tuple[str, ...], size: int, reading: Reading
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Return the one-dimensional attributes as a table, and the others as arrays or tables."""
    columns: dict[str, Any] = {}
    arrays = {}
    compounds = {}
    left_out = []
    for name, stored in group.items():
        values = stored[...]
        if values.ndim == 1 and values.dtype.names:
            compounds[name] = {field: _column(values[field]) for field in values.dtype.names}
        elif values.ndim == 1:
            columns[name] = _column(values)
        elif values.dtype.kind in "biuf":
            arrays[embedding_name(name)] = values
        else:
            left_out.append(name)
    reading.left_out("Attributes", left_out)
    names = next((columns.pop(name) for name in index_names if name in columns), range(size))
    index = list(map(str, names))
    # A repeated name would be renamed in the table, and then no longer match its arrays.
    unique = make_index_unique(pd.Index(index))
    tables = {name: pd.DataFrame(fields, unique) for name, fields in compounds.items()}
    return pd.DataFrame(columns, unique if tables else index), arrays | tables


def _column(values: Array) -> Any:
    # loom stores characters beyond ASCII as XML entities.
    is_text = values.dtype.kind in "SO"
    return [html.unescape(as_text(value)) for value in values] if is_text else values


def refuse_h5seurat(path: Path, reading: Reading) -> AnnData:
    """Say what to do with the format of SeuratDisk."""
    raise RefusedError("that format is not supported. In R, save the object with saveRDS.")
