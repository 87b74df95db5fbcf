"""Results that no version of a library may change. Run as a script, it saves them as tables."""

import sys
import warnings
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
from scipy import sparse

import mioflow_sc as mf
import stand_ins
from helpers import counts, drifting, quick_fit
from mioflow_sc.cli import main

STORES = ["fit.h5ad", "fit_2.zarr", "fit_3.zarr"]


def components(adata):
    return pd.DataFrame(adata.obsm["X_pca"][:, :2], adata.obs_names)


def prepared(folder):
    """Return a table of each step that calls scanpy. There are enough genes to choose among."""
    raw = counts(n=20, n_genes=2100)
    raw.X = sparse.csr_matrix(raw.X, dtype=np.float32)
    raw.var_names = ["MT-1", *raw.var_names[1:]]
    logged = mf.pp.preprocess(raw, n_top_genes=50, n_comps=2, batch_key="day", copy=True)
    rooted = mf.pp.recipe_moon19(raw, sample_key="day", n_comps=2, copy=True)
    (folder / "aml.tar").write_bytes(stand_ins.aml_archive())
    return {
        "genes": logged.var.assign(loading=logged.varm["PCs"][:, 0]).sort_index(axis=1),
        "variance": pd.DataFrame(logged.uns["pca"]["variance_ratio"]),
        "preprocess": components(logged),
        "recipe": components(rooted),
        "fit": components(quick_fit(raw)),
        "hashtags": mf.datasets.aml(path=folder / "aml.tar").obs,
    }


def fitted():
    """Return a fit whose every label is text, which pandas 2 and 3 store differently."""
    adata = drifting()
    adata.obs = adata.obs.assign(
        day=adata.obs["day"].map("day {:g}".format),
        side=adata.obs["side"].astype(str),
        arm=np.resize(["a", "b"], adata.n_obs),
        dish=np.resize(["x", "y", "z"], adata.n_obs),
        clone=np.resize([None, *(f"clone {i}" for i in range(18))], adata.n_obs),
    )
    adata.var["symbol"] = adata.var_names.str.title()
    keys = {"condition_key": "arm", "replicate_key": "dish", "clone_key": "clone"}
    quick_fit(adata, transitions=("side", {"right": []}), growth=True, **keys)
    mf.tl.fates(adata, "side", terminal=["left", "right"])
    return adata


def stored(adata):
    """Return what the file holds."""
    return {
        "obs": adata.obs,
        "fates": adata.obsm["mioflow_fates"],
        "design": mf.get.design(adata),
        "paths": mf.get.trajectories(adata),
    }


def answers(adata):
    """Return what is computed from the fit."""
    query = adata[::20].copy()
    mf.tl.ingest(query, adata)
    mf.tl.fates(again := adata.copy(), "side")
    return {
        "placed": query.obs,
        "new_fates": again.obsm["mioflow_fates"],
        "predicted": mf.tl.predict(adata, 2, genes="up", condition="a").to_df(),
        "trends": mf.get.gene_trends(adata, "Up", groupby="side", gene_symbols="symbol"),
        "flows": mf.get.group_flows(adata, "side"),
        "drivers": mf.tl.drivers(adata, "left"),
        "knockout": mf.tl.perturb(adata, {"lateral": 0}),
        "compared": mf.tl.compare(adata, "arm", "a", "b"),
    }


def save(tables, folder):
    folder.mkdir()
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv")


def read(path):
    return ad.read_zarr(path) if path.is_dir() else ad.read_h5ad(path)


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    folder = Path(sys.argv[1])
    save(prepared(folder), folder / "prepared")
    save(answers(read(folder / STORES[0])), folder / "answers")
    for name in STORES:
        save(stored(read(folder / name)), folder / f"stored in {name}")
    main(["fates", str(folder / STORES[-1]), "-o", str(folder / "again.zarr"), "--quiet"])
