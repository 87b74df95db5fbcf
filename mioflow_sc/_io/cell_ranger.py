"""Finding the counts in the folder of a run, and Cell Ranger's h5 files."""

from __future__ import annotations

import warnings
from itertools import product
from pathlib import Path

import anndata
import h5py
import numpy as np
import pandas as pd
from anndata import AnnData

from .._anndata.scanpy_calls import read_10x_h5
from .._utils.messages import listing
from .common import REPEATED_NAMES, Reading, RefusedError, add_columns, tidied
from .droplets import empty_droplets
from .join import joined_samples
from .matrix_market import MATRIX_NAME, read_file
from .text import decode, split, typed

_SUBFOLDERS = (
    *("", "outs", "count", "outs/count"),  # Cell Ranger
    *("DGE_filtered", "all-sample/DGE_filtered", "all-well/DGE_filtered"),  # Parse
    *("alevin", "af_quant/alevin"),  # alevin-fry
    *("counts_filtered", "counts_unfiltered"),  # kallisto
)
"""Where the programs put their counts, within the folder of a run."""
_MATRIX_GLOBS = (
    "*matrix.mtx*",
    "*filtered_*_bc_matri*.h5",
    "*filtered_feature_bc_matrix/matrix.mtx*",
    "filtered_gene_bc_matrices/*/matrix.mtx*",
    "cells_x_genes.total.mtx*",
    "cells_x_genes.mtx*",
    "quants_mat.mtx*",
    "DGE.mtx*",
)
"""The matrix within those. The first match wins."""


def read_h5(path: Path, reading: Reading) -> AnnData:
    """Read all features. Those that are no RNA are marked in `var["feature_types"]`."""
    with h5py.File(path, "r") as file:
        groups = [name for name, item in file.items() if isinstance(item, h5py.Group)]
        matrices = [name for name in groups if {"barcodes", "indptr"} <= set(file[name])]
        if "umi" in file:
            raise RefusedError(
                "it lists molecules, as molecule_info.h5 does, and is no matrix. Name "
                "filtered_feature_bc_matrix.h5, which lies beside that file."
            )
        if not matrices:
            raise RefusedError(
                f"it holds {listing(file)}, and no matrix with barcodes. Export the counts as h5ad."
            )
    # Up to version 2, Cell Ranger writes a matrix for each genome.
    genomes = [None] if "matrix" in matrices else matrices
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", REPEATED_NAMES)
        adata, *others = (read_10x_h5(path, genome) for genome in genomes)
        if others:
            options = {"label": "genome", "keys": genomes, "join": "outer"}
            adata = anndata.concat([adata, *others], axis=1, **options)
    reading.left_out("Groups", [name for name in groups if name not in matrices])
    return _finished(tidied(adata, reading), path, reading)


def read_folder(path: Path, reading: Reading) -> AnnData:
    """Read a matrix, given its file, the folder of that file, or the folder of the run."""
    if samples := _samples_of_multi(path):
        parts = {sample.name: read_folder(sample, reading) for sample in samples}
        return joined_samples(parts, reading)
    path = _matrix_in(path) if path.is_dir() else path
    if not MATRIX_NAME.fullmatch(path.name):
        return read_h5(path, reading)
    return _finished(read_file(path, reading), path, reading)


def run_of(path: Path) -> Path:
    """Return one path for all the ways to name a run's counts: raw or filtered, h5 or folder."""
    if path.is_dir():
        try:
            path = _matrix_in(path)
        except RefusedError:  # It is of another format, or its reader will say what is wrong.
            return path.resolve()
    path = path.resolve()
    path = path.parent if path.name.startswith("matrix.mtx") else path
    if "_bc_matri" in path.name:
        return path.with_name(path.name.removesuffix(".h5").replace("raw_", "filtered_"))
    return path


def _samples_of_multi(folder: Path) -> list[Path]:
    """Return the folders of the samples, if this is a run of `cellranger multi`."""
    for samples in (folder / "outs" / "per_sample_outs", folder / "per_sample_outs", folder):
        if samples.name == "per_sample_outs" and samples.is_dir():
            return sorted(sample for sample in samples.iterdir() if sample.is_dir())
    return []


def _matrix_in(folder: Path) -> Path:
    """Find the one filtered matrix in a folder."""
    for subfolder, pattern in product(_SUBFOLDERS, _MATRIX_GLOBS):
        files = [file for file in sorted((folder / subfolder).glob(pattern)) if file.name[0] != "."]
        # A matrix and its gzipped copy are one sample.
        if len({file.with_name(file.name.removesuffix(".gz")) for file in files}) > 1:
            names = listing(file.relative_to(folder) for file in files)
            raise RefusedError(
                f"it holds several samples ({names}). Name one of these files, or list them all "
                "in a sample sheet."
            )
        if files:
            return files[0]
    found = listing(sorted(file.name for file in folder.iterdir()), 5)
    raise RefusedError(
        f"this folder has no matrix.mtx or filtered_feature_bc_matrix, and is no zarr store. It "
        f"holds {found}. Name the matrix itself, or list your samples in a sample sheet."
    )


def _finished(adata: AnnData, path: Path, reading: Reading) -> AnnData:
    """Add what the run says of the cells, and warn of empty droplets that will not be dropped."""
    will_be_filtered = reading.filter_cells is not None or reading.sample
    if not will_be_filtered and empty_droplets(np.ravel(adata.X.sum(axis=1))).any():
        reading.warn(
            "Most barcodes look like empty droplets. Name the filtered matrix, or pass "
            "filter_cells=True."
        )
    # The table lies in `outs`, and the matrix in that or in `outs/count`.
    counts = run_of(path)
    if "_bc_matri" in counts.name:
        outs = counts.parents[1] if counts.parent.name == "count" else counts.parent
        for table in [*outs.glob("aggregation.csv"), *outs.glob("aggregation_csv.csv")][:1]:
            _add_aggregation(adata, table, reading)
    return adata


def _add_aggregation(adata: AnnData, path: Path, reading: Reading) -> None:
    """Add the columns of `cellranger aggr`. The suffix of a barcode is the number of its row."""
    text = decode(path, None)
    header, _, rows = split(text, "library_id" if "sample_id" not in text else "sample_id")
    table = pd.DataFrame([fields for _, fields in rows], columns=header, dtype=object)
    suffixes = adata.obs_names.str.rpartition("-").get_level_values(2)
    places = pd.Index(map(str, table.index + 1)).get_indexer(suffixes)
    if (places < 0).any():
        reading.warn(f"{path.name} was left out, as the barcodes' suffixes are not its rows.")
        return
    table["sample"] = table.get("sample", table.get("sample_id", table.get("library_id")))
    columns = {name: typed(values).take(places) for name, values in table.items()}
    add_columns(adata, pd.DataFrame(columns), reading)
