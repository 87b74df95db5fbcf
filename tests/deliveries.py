"""Simulated cells in the layouts that other programs document. Those did not write them."""

import gzip
import io

import h5py
import numpy as np
import pandas as pd
from anndata import AnnData
from anndata.io import write_elem
from scipy import sparse
from scipy.io import mmwrite


def _features(adata):
    ids = adata.var.get("gene_ids", "ID_" + adata.var_names)
    types = adata.var.get("feature_types", ["Gene Expression"] * adata.n_vars)
    return list(ids), list(adata.var_names), list(types)


def write_folder(adata, folder, *, old=False, prefix=""):
    folder.mkdir(parents=True, exist_ok=True)
    matrix = io.BytesIO()
    mmwrite(matrix, sparse.coo_matrix(adata.X.T).astype(int))
    # The old layout has no feature types, and is not compressed.
    rows = zip(*_features(adata)[: 2 if old else 3], strict=True)
    features = "".join("\t".join(row) + "\n" for row in rows)
    files = {
        "matrix.mtx": matrix.getvalue(),
        "genes.tsv" if old else "features.tsv": features.encode(),
        "barcodes.tsv": "".join(f"{name}\n" for name in adata.obs_names).encode(),
    }
    for name, content in files.items():
        path = folder / (prefix + name + ("" if old else ".gz"))
        path.write_bytes(content if old else gzip.compress(content))


def write_h5(adata, path):
    path.parent.mkdir(parents=True, exist_ok=True)
    matrix = sparse.csr_matrix(adata.X, dtype=np.int32)
    ids, names, types = _features(adata)
    texts = {"barcodes": adata.obs_names, "features/id": ids, "features/name": names}
    texts |= {"features/feature_type": types, "features/genome": ["sim"] * adata.n_vars}
    with h5py.File(path, "w") as file:
        for name in ("data", "indices", "indptr"):
            file[f"matrix/{name}"] = getattr(matrix, name)
        file["matrix/shape"] = adata.shape[::-1]
        for name, values in texts.items():
            file[f"matrix/{name}"] = np.array(list(values), dtype="S")


def write_loom(adata, path):
    with h5py.File(path, "w") as file:
        file["matrix"] = sparse.csr_matrix(adata.X).toarray().T
        file["col_attrs/CellID"] = np.array(list(adata.obs_names), "S")
        file["row_attrs/Gene"] = np.array(list(adata.var_names), "S")
        file["row_attrs/Accession"] = np.array(_features(adata)[0], "S")


def write_h5mu(adata, path):
    """The shared table lists the cells backwards, and there is no map between the two."""
    with h5py.File(path, "w") as file:
        write_elem(file.create_group("mod"), "rna", AnnData(adata.X, adata.obs[[]], adata.var))
        write_elem(file, "obs", adata.obs[::-1])


def write_parse(adata, folder):
    folder = folder / "all-sample" / "DGE_filtered"
    folder.mkdir(parents=True)
    mmwrite(folder / "count_matrix.mtx", sparse.coo_matrix(adata.X))
    ids, names, _ = _features(adata)
    pd.DataFrame({"gene_id": ids, "gene_name": names}).to_csv(folder / "all_genes.csv", index=False)
    adata.obs.to_csv(folder / "cell_metadata.csv", index_label="bc_wells")


def write_kallisto(adata, folder):
    folder = folder / "counts_filtered"
    folder.mkdir(parents=True)
    mmwrite(folder / "cells_x_genes.mtx", sparse.coo_matrix(adata.X))
    ids, names, _ = _features(adata)
    for kind, lines in {"barcodes": adata.obs_names, "genes": ids, "genes.names": names}.items():
        (folder / f"cells_x_genes.{kind}.txt").write_text("\n".join(lines) + "\n")


def write_alevin(adata, folder):
    folder = folder / "alevin"
    folder.mkdir(parents=True)
    mmwrite(folder / "quants_mat.mtx", sparse.coo_matrix(adata.X))
    (folder / "quants_mat_rows.txt").write_text("\n".join(adata.obs_names) + "\n")
    (folder / "quants_mat_cols.txt").write_text("\n".join(_features(adata)[0]) + "\n")
