"""The time of a whole analysis, beside moscot: fit, fates, and the lineage trends of 50 genes."""

from __future__ import annotations

import subprocess
import tempfile
import time
import warnings
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd

import mioflow_sc as mf
from benchmarks.common.paths import PEERS
from benchmarks.common.studies import available, load
from benchmarks.common.tables import save

PATIENCE = 300
"""The seconds after which moscot is stopped, not counting its imports."""
STEPS = ["Fit (s)", "Fates (s)", "Trends (s)"]


def ours(adata: ad.AnnData, time_key: str, use_rep: str, seed: int) -> np.ndarray:
    """Return the seconds of each of `STEPS`."""
    marks = [time.perf_counter()]
    mf.tl.fit(adata, time_key, use_rep=use_rep, rng=seed)
    marks.append(time.perf_counter())
    mf.tl.fates(adata, "cell_type")
    marks.append(time.perf_counter())
    mf.get.gene_trends(adata, adata.var_names[:50], groupby="cell_type")
    return np.diff([*marks, time.perf_counter()])


def moscot(adata: ad.AnnData, time_key: str) -> float:
    times = adata.obs[time_key].to_numpy(float)
    ends = pd.get_dummies(adata.obs["cell_type"]).to_numpy(float)
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "cells.npz")
        ends = ends[:, ends[times == times.max()].any(axis=0)]
        np.savez(source, points=adata.obsm["X_ref"], genes=adata.X[:, :50], times=times, ends=ends)
        script = Path(__file__).with_name("peer_analysis.py")
        command = [PEERS / ".moscot/bin/python", script, source]
        try:
            return float(subprocess.check_output(command, timeout=PATIENCE + 30).split()[-1])
        except subprocess.TimeoutExpired:
            return np.nan


def main() -> None:
    warnings.simplefilter("ignore")
    tree = mf.datasets.tree()
    tree.obsm["X_ref"], rows = tree.X, []
    real = [(name, load(name), "time") for name in available(["larry_pca50"])]
    for name, adata, key in (*real, ("tree", tree, "day")):
        steps = np.median([ours(adata.copy(), key, "X_ref", seed) for seed in range(3)], axis=0)
        row = {"Data": name, **dict(zip(STEPS, steps, strict=True)), "All (s)": steps.sum()}
        theirs = moscot(adata, key)
        row |= {"moscot (s)": theirs, "Ratio to moscot": steps.sum() / theirs}
        rows.append(row)
        print(row, flush=True)
    save(pd.DataFrame(rows), "analysis")


if __name__ == "__main__":
    main()
