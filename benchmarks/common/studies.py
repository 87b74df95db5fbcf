"""The real time courses, each with a float `obs["time"]` and the space of scores, `obsm["X_ref"]`.

A study is read from `data/<name>.h5ad` in the folder that MIOFLOW_SC_SHARED names. Failing that,
five can be downloaded. The manual's page of benchmarks says where the others come from.
"""

from __future__ import annotations

import os
import sys
from collections.abc import Iterable
from importlib import import_module
from pathlib import Path
from types import ModuleType
from unittest.mock import patch

import anndata as ad
import numpy as np
import scanpy as sc

import mioflow_sc as mf
from benchmarks.common.paths import ROOT

FOLDER = Path(os.environ.get("MIOFLOW_SC_SHARED", ROOT.parent / "shared"))
LOADERS = {
    "chu2016": mf.datasets.chu2016,
    "dusp1": mf.datasets.dusp1,
    "eb_pca5": mf.datasets.embryoid_body_pcs,
    "packer2019": mf.datasets.packer2019,
    "semrau2017": mf.datasets.semrau2017,
}
N_COMPONENTS = 20


def available(names: Iterable[str]) -> list[str]:
    """Return the studies that can be had, and name the others."""
    found = {name: name in LOADERS or _file(name).exists() for name in names}
    for name in (name for name, is_there in found.items() if not is_there):
        print(f"Leaving out {name}: it has no loader, and there is no {_file(name)}.", flush=True)
    return [name for name, is_there in found.items() if is_there]


def reference(name: str) -> ModuleType:
    """Return a scorer or a generator from `bench/` in that folder."""
    with patch.multiple(sys, path=[str(FOLDER / "bench"), *sys.path], dont_write_bytecode=True):
        return import_module(name)


def load(name: str) -> ad.AnnData:
    return ad.read_h5ad(_file(name)) if _file(name).exists() else fetched(name)


def fetched(name: str) -> ad.AnnData:
    adata = LOADERS[name]()
    if name == "eb_pca5":
        adata.obs["time"] = mf.pp.parse_time(adata, "day")
        adata.obsm["X_ref"] = adata.obsm.pop("X_pca")
    elif name == "dusp1":
        adata.obsm["X_ref"] = adata.X.copy()
    else:
        adata.obsm["X_ref"] = _components(adata.copy(), name)
    if name == "packer2019":
        bins = adata.obs.groupby("embryo.time.bin", observed=True)
        adata.obs["time"] = bins["embryo.time"].transform("median")
    return adata


def _components(adata: ad.AnnData, name: str) -> np.ndarray:
    """chu2016 is logged already, and the total of semrau2017's few genes is no measure of depth."""
    if name == "semrau2017":
        sc.pp.log1p(adata)
    elif name == "packer2019":
        sc.pp.normalize_total(adata)
        sc.pp.log1p(adata)
        sc.pp.highly_variable_genes(adata, flavor="seurat", n_top_genes=2000)
        adata = adata[:, adata.var["highly_variable"]].copy()
    return sc.pp.pca(adata.X, N_COMPONENTS, svd_solver="arpack", random_state=0)


def _file(name: str) -> Path:
    return FOLDER / "data" / f"{name}.h5ad"
