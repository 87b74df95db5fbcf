"""The real time courses, each with a float `obs["time"]` and the space of scores, `obsm["X_ref"]`.

Downloads come through pooch, into the cache of `mf.datasets`. The `PREPARED` studies have no public
file that gives them. They are read from `data/<name>.h5ad` in the folder that MIOFLOW_SC_SHARED
names, and so are those of `sources.py` if that folder has them.
"""

from __future__ import annotations

import os
from functools import cache
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import scanpy as sc
from scipy import sparse

import mioflow_sc as mf
from benchmarks.common import sources
from benchmarks.common.paths import ROOT
from mioflow_sc._io import r_objects
from mioflow_sc.datasets import _studies

FOLDER = Path(os.environ.get("MIOFLOW_SC_SHARED", ROOT.parent / "shared")) / "data"
N_COMPONENTS = 20
"""Studies with genes are scored in so many principal components."""


def log_normalised(counts: ad.AnnData) -> ad.AnnData:
    return sc.pp.log1p(sc.pp.normalize_total(counts, copy=True), copy=True)


def _with_components(adata: ad.AnnData, values: ad.AnnData) -> ad.AnnData:
    adata.obsm["X_ref"] = sc.pp.pca(values.X, N_COMPONENTS, svd_solver="arpack", random_state=0)
    return adata


def _of_logs(adata: ad.AnnData) -> ad.AnnData:
    return _with_components(adata, adata)


def _of_counts(adata: ad.AnnData) -> ad.AnnData:
    return _with_components(adata, log_normalised(adata))


def _dusp1() -> ad.AnnData:
    adata = mf.datasets.dusp1()
    adata.obsm["X_ref"] = adata.X.copy()
    return adata


def _eb_pca5() -> ad.AnnData:
    adata = mf.datasets.embryoid_body_pcs()
    adata.obs["time"] = mf.pp.parse_time(adata, "day")
    adata.obsm["X_ref"] = adata.obsm.pop("X_pca")
    return adata


def _semrau2017() -> ad.AnnData:
    adata = mf.datasets.semrau2017()
    # The total of so few genes is no measure of depth.
    return _with_components(adata, sc.pp.log1p(adata, copy=True))


def _termeg2025() -> ad.AnnData:
    adata = mf.datasets.termeg2025()
    adata.obs["cell_type"] = adata.obs["cell_type"].cat.remove_unused_categories()
    return _of_counts(adata)


def _median_ages(cells: pd.DataFrame) -> pd.Series:
    """Return the median of the estimated ages in each worm cell's bin of ages."""
    return cells.groupby("embryo.time.bin", observed=True)["embryo.time"].transform("median")


def _packer2019() -> ad.AnnData:
    adata = mf.datasets.packer2019()
    adata.obs["time"] = _median_ages(adata.obs)
    logs = log_normalised(adata)
    sc.pp.highly_variable_genes(logs, flavor="seurat", n_top_genes=2000, subset=True)
    return _with_components(adata, logs)


def _worm_ciliated() -> ad.AnnData:
    """Return all cells in the files of `datasets.worm_sampled`, by their estimated ages."""
    genes = r_objects.load(_studies._file("worm_sampled", "global_mapped_genes.rds"))
    counts = genes.items["inputs_enrich_test"].items["exp"]
    cells = r_objects.load(_studies._file("worm_sampled", "global_meta.rds"))
    table = r_objects.as_table(cells, pd.Index(cells.slots["rownames"].strings))
    types = table["cell.type"].astype(object)
    obs = pd.DataFrame({"time": _median_ages(table).astype(float)})
    obs["cell_type"] = types.mask(types == "Unknown").astype("category")
    matrix = sparse.csr_matrix(counts.numbers, dtype=np.float32)
    return _of_counts(ad.AnnData(matrix, obs, pd.DataFrame(index=pd.Index(counts.names(1)))))


DOWNLOADED = {
    "chu2016": lambda: _of_logs(mf.datasets.chu2016()),
    "dusp1": _dusp1,
    "eb_pca5": _eb_pca5,
    "kouno2013": lambda: _of_logs(mf.datasets.kouno2013()),
    "packer2019": _packer2019,
    "semrau2017": _semrau2017,
    "termeg2025": _termeg2025,
    "worm_ciliated": _worm_ciliated,
    "worm_sampled": lambda: _of_counts(mf.datasets.worm_sampled()),
}
PREPARED = ["dyngen", "hsmm", "larry", "larry_pca50", "petal"]
NAMES = [*DOWNLOADED, *sources.SOURCES, *PREPARED]


@cache
def _read(name: str) -> ad.AnnData:
    if name in DOWNLOADED:
        return DOWNLOADED[name]()
    file = FOLDER / f"{name}.h5ad"
    if name in PREPARED:
        return ad.read_h5ad(file)
    adata = ad.read_h5ad(file) if file.exists() else sources.downloaded(name)
    if name == "treutlein2014":  # The only one of these with genes.
        return _of_logs(adata)
    adata.obsm["X_ref"] = adata.X.copy()
    return adata


def load(name: str) -> ad.AnnData:
    """Return a copy of a study."""
    return _read(name).copy()


@cache
def is_available(name: str) -> bool:
    """Whether a study can be had. If not, print why."""
    try:
        _read(name)
    except OSError as error:
        print(f"Cannot get {name}: {error}", flush=True)
        return False
    return True
