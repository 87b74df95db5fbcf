"""The counts that Cell Ranger writes: as an h5 file, or as a matrix with two lists beside it."""

from __future__ import annotations

import gzip
import io
import re
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse
from scipy.io import mmread

from .._anndata.scanpy_calls import read_10x_h5
from .._utils.messages import listing
from .common import RefusedError, tidied

_MATRIX = re.compile(r"(.*)matrix\.mtx(\.gz)?")
_PLACES = (
    "*matrix.mtx*",
    "*filtered_*_bc_matri*.h5",
    "*filtered_feature_bc_matrix/matrix.mtx*",
    "filtered_gene_bc_matrices/*/matrix.mtx*",
)
"""Where the called cells are, within a run's folder or its `outs`."""


def is_matrix(path: Path) -> bool:
    """Whether a file is named as the matrix of a folder is."""
    return bool(_MATRIX.fullmatch(path.name))


def read_h5(path: Path) -> AnnData:
    """Read all features. Those that are no RNA are marked in `var["feature_types"]`."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Variable names are not unique")
        return tidied(read_10x_h5(path))


def read_folder(path: Path) -> AnnData:
    """Read a folder of a matrix, one that holds such a folder, or the matrix by its name."""
    if path.is_dir():
        path = _matrix_in(path)
    if not (named := _MATRIX.fullmatch(path.name)):
        return read_h5(path)

    def content(name: str) -> bytes:
        if (plain := path.with_name(name)).exists():
            return plain.read_bytes()
        return gzip.decompress(path.with_name(f"{name}.gz").read_bytes())

    try:
        return read_matrix(content, named[1])
    except FileNotFoundError as error:
        raise RefusedError(
            f"{path.name} needs {named[1]}barcodes.tsv and {named[1]}features.tsv beside it, "
            "gzipped or not."
        ) from error


def _matrix_in(folder: Path) -> Path:
    for inner in ("", "outs", "count"):
        for place in _PLACES:
            found = [own for own in sorted((folder / inner).glob(place)) if own.name[0] != "."]
            if len({own.with_name(own.name.removesuffix(".gz")) for own in found}) > 1:
                raise RefusedError(
                    f"it holds several samples ({listing(own.name for own in found)}). Name one "
                    "of these files, or list them all in a sample sheet."
                )
            if found:
                return found[0]
    raise RefusedError(
        "this folder is no zarr store, and has no matrix.mtx or filtered_feature_bc_matrix."
    )


def read_matrix(content: Callable[[str], bytes], prefix: str) -> AnnData:
    """Read the three files of one sample. `content` gives each, from a folder or an archive."""
    try:
        features = content(f"{prefix}features.tsv")
    except (FileNotFoundError, KeyError):
        features = content(f"{prefix}genes.tsv")
    stored = mmread(io.BytesIO(content(f"{prefix}matrix.mtx")), spmatrix=False)
    counts = sparse.csr_matrix(stored.T, dtype=np.float32)
    rows = [line.split("\t") for line in features.decode().splitlines() if line]
    var = pd.DataFrame({"gene_ids": [row[0] for row in rows]})
    if all(len(row) > 2 for row in rows):
        var["feature_types"] = [row[2] for row in rows]
    barcodes = content(f"{prefix}barcodes.tsv").decode().split()
    adata = AnnData(counts, pd.DataFrame(index=barcodes), var.rename(index=str))
    adata.var.index = pd.Index([row[:2][-1] for row in rows])
    return tidied(adata)
