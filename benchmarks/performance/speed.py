"""Time and memory, as ratios measured side by side. Each part runs in a process of its own."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
from scipy import sparse

import mioflow_sc as mf
from benchmarks.common.studies import load
from benchmarks.common.tables import save
from benchmarks.prediction.predictors import METHODS

Rows = list[tuple[str, float, str, float]]
"""What was measured and its value, then what it is compared with and that value."""


def seconds(*calls: Callable[[], object], repeats: int = 3) -> list[float]:
    """Run the calls in turn, and return the median time of each."""

    def once(call: Callable[[], object]) -> float:
        started = time.perf_counter()
        call()
        return time.perf_counter() - started

    return np.median([[once(call) for call in calls] for _ in range(repeats)], axis=0).tolist()


def extra_gib(call: Callable[[], object]) -> float:
    """Return the peak of the arrays and objects that a call allocates."""
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 2**30


def synthetic(n_cells: int, n_times: int = 5) -> ad.AnnData:
    rng = np.random.default_rng(0)
    times = np.arange(n_cells) % n_times
    points = rng.standard_normal((n_cells, 50), dtype=np.float32)
    points[:, 0] += 2 * times
    points[:, 1] += times * rng.choice([-1, 1], n_cells)
    return ad.AnnData(obs=pd.DataFrame({"time": times}).rename(index=str), obsm={"X_pca": points})


def against_otcfm() -> Rows:
    import torch
    from threadpoolctl import threadpool_limits

    adata = load("eb_pca5")

    def fit(method: str, threads: int) -> Callable[[], None]:
        def call() -> None:
            torch.set_num_threads(threads)
            os.environ["OMP_NUM_THREADS"] = str(threads)
            with threadpool_limits(threads):
                METHODS[method](adata.copy(), 0)

        return call

    ours_1, theirs_1, ours_2, theirs_2 = seconds(
        *(fit(method, threads) for threads in (1, 2) for method in ("mioflow_sc", "otcfm")),
    )
    return [
        ("Fit of eb_pca5, one thread (s)", ours_1, "OT-CFM", theirs_1),
        ("Fit of eb_pca5, two threads (s)", ours_2, "OT-CFM", theirs_2),
        ("Fit of eb_pca5, two threads (s)", ours_2, "one thread", ours_1),
    ]


def validating() -> Rows:
    adata = load("eb_pca5")
    times = adata.obs["time"].to_numpy()
    parts = [adata[times != hidden].copy() for hidden in np.unique(times)[1:-1]]
    whole, fits = seconds(
        lambda: mf.tl.validate(adata, "time", use_rep="X_ref"),
        lambda: [mf.tl.fit(part, "time", use_rep="X_ref") for part in parts],
    )
    return [("Validation of eb_pca5 (s)", whole, "its three fits", fits)]


def with_times() -> Rows:
    data = [synthetic(20_000, 40), synthetic(5000, 10)]
    times = seconds(*(lambda adata=adata: mf.tl.fit(adata, "time") for adata in data))
    return [("Fit of 40 time points (s)", times[0], "10 time points", times[1])]


def sparse_genes() -> ad.AnnData:
    rng, adata = np.random.default_rng(0), synthetic(100_000)
    block = sparse.random(
        2000, 20_000, 0.05, "csr", np.float32, rng, lambda n: 1 + rng.poisson(1, n)
    )
    matrix = sparse.vstack([block] * 50, "csr")[rng.permutation(adata.n_obs)]
    return ad.AnnData(matrix, obs=adata.obs, obsm=dict(adata.obsm))


def with_genes() -> Rows:
    adata = sparse_genes()
    genes, held = adata.var_names[::2000], (adata.X.data.nbytes + adata.X.indices.nbytes) / 2**30

    def job(adata: ad.AnnData) -> None:
        mf.tl.fit(adata, "time")
        mf.get.gene_trends(adata, genes)

    fit, trends = seconds(
        lambda: mf.tl.fit(adata, "time"), lambda: mf.get.gene_trends(adata, genes)
    )
    heatmap = extra_gib(lambda: mf.pl.heatmap(adata, show=False))
    with tempfile.TemporaryDirectory() as folder:
        adata.write_h5ad(Path(folder, "cells.h5ad"))
        backed = ad.read_h5ad(Path(folder, "cells.h5ad"), backed="r")
        on_disk = extra_gib(lambda: job(backed))
        backed.file.close()
    return [
        ("Trends of 10 genes, sparse 100,000 × 20,000 (s)", trends, "the fit", fit),
        ("Ranking all genes for the heatmap (GiB more)", heatmap, "the matrix", held),
        ("Fit and trends from a backed file (GiB more)", on_disk, "the matrix", held),
    ]


def against_scanpy() -> Rows:
    import scanpy as sc

    adata, rng = sparse_genes(), np.random.default_rng(1)
    sc.pp.log1p(adata)
    side = np.where(adata.obsm["X_pca"][:, 1] > 0, "A", "B")
    adata.obs["type"] = pd.Categorical(np.where(adata.obs["time"] > 2, side, "early"))
    for column, labels in {"arm": ["A", "B"], "donor": ["x", "y", "z"]}.items():
        adata.obs[column] = pd.Categorical(rng.choice(labels, adata.n_obs))
    mf.tl.fit(adata, "time", condition_key="arm", replicate_key="donor")
    conditions, lineages, theirs = seconds(
        lambda: mf.tl.compare(adata, "arm", "A", "B"),
        lambda: mf.tl.compare(adata, "type", "A", "B"),
        lambda: sc.tl.rank_genes_groups(adata, "arm", groups=["A"], reference="B", method="t-test"),
    )
    return [
        (f"Comparing {what}, sparse 100,000 × 20,000 (s)", ours, "scanpy's t-test", theirs)
        for what, ours in (("conditions", conditions), ("lineages", lineages))
    ]


def importing() -> Rows:
    commands = ([sys.executable, "-c", f"import anndata{more}"] for more in (", mioflow_sc", ""))
    both, alone = seconds(*(lambda c=c: subprocess.run(c, check=True) for c in commands), repeats=5)
    return [("Import of anndata and mioflow_sc (s)", both, "anndata", alone)]


def main() -> None:
    rows: Rows = []
    for part in (against_otcfm, validating, with_times, with_genes, against_scanpy, importing):
        with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
            rows += pool.submit(part).result()
    table = pd.DataFrame(rows, columns=["Measure", "Value", "Compared with", "Its value"])
    save(table.assign(Ratio=table["Value"] / table["Its value"]), "speed")


if __name__ == "__main__":
    main()
