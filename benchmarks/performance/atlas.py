"""Time and memory on a simulated atlas of 32 types. Each size runs in a process of its own."""

from __future__ import annotations

import resource
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import anndata as ad
import dask.array as da
import numpy as np
import pandas as pd
import zarr

import mioflow_sc as mf
from benchmarks.common.tables import save
from benchmarks.performance.analysis import STEPS, ours

BLOCK = 125_000
"""Cells in a chunk of the store. Its cells recur in each, with new noise."""
SIZES = (100_000, 1_000_000)
ON_DISK = 10_000_000


def write_store(path: Path) -> None:
    tree, repeats = mf.datasets.tree(n_cells=BLOCK, n_types=32, noise=0), ON_DISK // BLOCK
    obs = tree.obs[["day", "cell_type"]].iloc[np.tile(np.arange(BLOCK), repeats)]
    ad.AnnData(obs=obs.set_axis(np.arange(ON_DISK).astype(str)), var=tree.var).write_zarr(path)
    values = da.concatenate([da.from_array(tree.X, chunks=-1)] * repeats)
    noise = da.random.default_rng(0).normal(0, 0.5, values.shape, chunks=values.chunks)
    store = zarr.open_group(path, mode="r+", use_consolidated=False)
    for group, name in ((store, "X"), (store["obsm"], "X_pca")):
        options = {"chunks": tree.shape, "compressor": None}
        ad.io.write_elem(group, name, (values + noise).astype("f4"), dataset_kwargs=options)
    zarr.consolidate_metadata(path)


def measure(source: int | Path) -> dict[str, Any]:
    warnings.simplefilter("ignore")
    if isinstance(source, Path):
        adata, where = ad.experimental.read_lazy(source), "zarr, on disk"
    else:
        adata, where = mf.datasets.tree(n_cells=source, n_types=32), "in memory"
        adata.obsm["X_pca"] = adata.X
    steps, started = ours(adata, "day", "X_pca", 0), time.perf_counter()
    mf.tl.compare(adata, "cell_type", "type_01", "type_02")
    unit = 2**30 if sys.platform == "darwin" else 2**20
    row = {
        "Cells": f"{adata.n_obs:,}",
        "Data": where,
        **dict(zip(STEPS, steps, strict=True)),
        "Those three (s)": steps.sum(),
        "Comparison (s)": time.perf_counter() - started,
        "Descent (MB)": sum(
            np.asarray(part).nbytes for part in adata.uns["mioflow"]["descent"]["course_0"].values()
        )
        / 1e6
        + 4e-6 * adata.n_obs,
        "Peak (GiB)": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit,
    }
    return row | ({"Report (MB)": report_size(adata)} if source == SIZES[0] else {})


def report_size(adata: ad.AnnData) -> float:
    with tempfile.TemporaryDirectory() as folder:
        mf.report(adata, page := Path(folder, "report.html"), validate=False)
        return page.stat().st_size / 1e6


def apart(function: Callable[[Any], Any], argument: Any) -> Any:
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        print(result := pool.submit(function, argument).result(), flush=True)
    return result


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        apart(write_store, path := Path(folder, "atlas.zarr"))
        table = pd.DataFrame([apart(measure, source) for source in (*SIZES, path)])
    together = table["Those three (s)"]
    table.insert(6, "Ratio to the first row", together / together[0])
    save(table, "atlas")


if __name__ == "__main__":
    main()
