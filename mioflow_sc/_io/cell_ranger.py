"""The counts that Cell Ranger writes: as an h5 file, or as a matrix with two lists beside it."""

from __future__ import annotations

import gzip
import io
import re
import warnings
from collections.abc import Callable
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse
from scipy.io import mmread

from .._anndata.scanpy_calls import read_10x_h5
from .._utils.messages import listing
from .common import RefusedError, tidied

MATRIX_NAME = re.compile(r"(.*)matrix\.mtx(\.gz)?")
"""The name of a matrix file. The group is a prefix, such as GEO gives to each sample's files."""
_MATRIX_GLOBS = (
    "*matrix.mtx*",
    "*filtered_*_bc_matri*.h5",
    "*filtered_feature_bc_matrix/matrix.mtx*",
    "filtered_gene_bc_matrices/*/matrix.mtx*",
)
"""Where the filtered matrix may be within a run's folder or its `outs`. The first match wins."""


def read_h5(path: Path) -> AnnData:
    """Read all features. Those that are no RNA are marked in `var["feature_types"]`."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Variable names are not unique")  # They soon will be.
        return tidied(read_10x_h5(path))


def read_folder(path: Path) -> AnnData:
    """Read one sample, given its matrix file, the folder of that file, or the run's folder."""
    if path.is_dir():
        path = _matrix_in(path)
    if not (match := MATRIX_NAME.fullmatch(path.name)):
        return read_h5(path)
    prefix = match[1]

    def content(name: str) -> bytes:
        if (plain := path.with_name(name)).exists():
            return plain.read_bytes()
        return gzip.decompress(path.with_name(f"{name}.gz").read_bytes())

    try:
        return read_matrix(content, prefix)
    except FileNotFoundError as error:
        raise RefusedError(
            f"{path.name} needs {prefix}barcodes.tsv and {prefix}features.tsv beside it, "
            "gzipped or not."
        ) from error


def _matrix_in(folder: Path) -> Path:
    """Find the one filtered matrix in a folder."""
    for subfolder, pattern in product(("", "outs", "count"), _MATRIX_GLOBS):
        files = [file for file in sorted((folder / subfolder).glob(pattern)) if file.name[0] != "."]
        # A matrix and its gzipped copy are one sample.
        if len({file.with_name(file.name.removesuffix(".gz")) for file in files}) > 1:
            raise RefusedError(
                f"it holds several samples ({listing(file.name for file in files)}). Name one "
                "of these files, or list them all in a sample sheet."
            )
        if files:
            return files[0]
    raise RefusedError(
        "this folder is no zarr store, and has no matrix.mtx or filtered_feature_bc_matrix."
    )


def read_matrix(content: Callable[[str], bytes], prefix: str) -> AnnData:
    """Read the three files of one sample. `content` gives each, from a folder or an archive."""
    try:
        features = content(f"{prefix}features.tsv")
    except (FileNotFoundError, KeyError):  # Older versions of Cell Ranger use another name.
        features = content(f"{prefix}genes.tsv")
    stored = mmread(io.BytesIO(content(f"{prefix}matrix.mtx")), spmatrix=False)
    counts = sparse.csr_matrix(stored.T, dtype=np.float32)
    # A row holds an identifier, then a symbol and a feature type if there are any.
    rows = [line.split("\t") for line in features.decode().splitlines() if line]
    var = pd.DataFrame({"gene_ids": [row[0] for row in rows]})
    if all(len(row) > 2 for row in rows):
        var["feature_types"] = [row[2] for row in rows]
    barcodes = content(f"{prefix}barcodes.tsv").decode().split()
    adata = AnnData(counts, pd.DataFrame(index=barcodes), var.rename(index=str))
    adata.var.index = pd.Index([row[:2][-1] for row in rows])
    return tidied(adata)
