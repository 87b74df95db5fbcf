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
from scipy import sparse

from .._anndata.columns import as_text
from .._anndata.tiles import TILE_ENTRIES
from .._utils.arrays import chunks
from .._utils.messages import info, listing
from .common import RefusedError, embedding_name, tidied

_RNA = ("rna", "gex", "gene expression", "gene_expression", "expression", "mrna")
_CELLS = ("CellID", "obs_names", "cell_id", "cell_names")
_GENES = ("Gene", "var_names", "gene_name", "gene_names", "Accession")


def read_h5mu(path: Path) -> AnnData:
    """Read the RNA, with the columns and embeddings that all modalities share."""
    with h5py.File(path, "r") as file:
        known = list(file["mod"])
        found = [name for name in known if name.lower() in _RNA or len(known) == 1]
        if not found:
            raise RefusedError(
                f"none of its modalities ({listing(known)}) is named as RNA. Open it with "
                "mudata.read_h5mu, and pass the one that you want."
            )
        info(f"    reading the modality {(name := found[0])!r}")
        adata, shared = read_elem(file["mod"][name]), read_elem(file["obs"])
        # For each shared row, the map holds its row in the modality, counted from 1.
        places = file["obsmap"][name][...].ravel()
        rows = places.argsort(kind="stable")[-adata.n_obs :]
        others = tuple(f"{other}:" for other in known if other != name)
        for column, values in shared.items():
            bare = column.removeprefix(f"{name}:")
            if bare not in adata.obs and not column.startswith(others):
                adata.obs[bare] = values.iloc[rows].array
        for key, stored in file.get("obsm", {}).items():
            if key not in (*known, *adata.obsm) and isinstance(stored, h5py.Dataset):
                adata.obsm[key] = stored[...][rows]
    return adata


def read_loom(path: Path) -> AnnData:
    """Read the matrix and its layers as sparse cells × genes, and the attributes."""
    with h5py.File(path, "r") as file:
        (obs, obsm), (var, _) = (
            _attributes(file[group], names, size)
            for group, names, size in zip(
                ("col_attrs", "row_attrs"),
                (_CELLS, _GENES),
                file["matrix"].shape[::-1],
                strict=True,
            )
        )
        layers = {name: _transposed(layer) for name, layer in file.get("layers", {}).items()}
        return tidied(AnnData(_transposed(file["matrix"]), obs, var, obsm=obsm, layers=layers))


def _transposed(stored: h5py.Dataset) -> sparse.csr_matrix:
    bands = chunks(stored.shape[1], max(TILE_ENTRIES // stored.shape[0] // 64, 1) * 64)
    return sparse.vstack(
        [sparse.csr_matrix(stored[:, band].T, dtype="f4") for band in bands], "csr"
    )


def _attributes(
    group: h5py.Group, names: tuple[str, ...], size: int
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Return the attributes with one value each as a table, and those with several."""
    columns, embeddings = dict[str, Any](), dict[str, Any]()
    for name, stored in group.items():
        if (values := stored[...]).ndim == 1 and values.dtype.kind in "SO":
            columns[name] = [html.unescape(as_text(value)) for value in values]  # As loom escapes.
        elif values.dtype.kind in "biuf":
            holder, key = (
                (columns, name) if values.ndim == 1 else (embeddings, embedding_name(name))
            )
            holder[key] = values
    index = next((columns.pop(name) for name in names if name in columns), np.arange(size))
    return pd.DataFrame(columns, list(map(str, index))), embeddings


def refuse_h5seurat(path: Path) -> AnnData:
    """Say what to do with the format of SeuratDisk."""
    raise RefusedError("that format is not supported. In R, save the object with saveRDS.")
