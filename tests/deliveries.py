"""Simulated cells in the layouts that Cell Ranger documents. Cell Ranger did not write them."""

import gzip
import io

import h5py
import numpy as np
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
