"""Whether default fits of large studies succeed, and keep their paths near the cells.

Two of the three generators are in `bench/` of the folder that MIOFLOW_SC_SHARED names.
"""

from __future__ import annotations

import warnings
from concurrent.futures import ProcessPoolExecutor

import anndata as ad
import numpy as np
import pandas as pd
from sklearn.metrics import pairwise_distances_argmin_min

import mioflow_sc as mf
from benchmarks.common.studies import reference
from benchmarks.common.tables import save

FOLLOWED = 2000
"""Cells of the first time that are moved to the last."""
RUNS = [
    # Generator, cells, end types, times and seed.
    ("atlas", 1_000_000, 32, 7, 1),
    ("atlas", 500_000, 64, 5, 2),
    ("atlas", 300_000, 16, 10, 3),
    ("atlas", 150_000, 32, 7, 0),
    ("atlas", 150_000, 32, 7, 4),
    ("atlas", 100_000, 8, 4, 5),
    ("atlas", 100_000, 32, 3, 6),
    ("tree", 1_000_000, 16, 6, 0),
    ("tree", 400_000, 32, 4, 1),
    ("tree", 200_000, 8, 12, 2),
    ("tree", 150_000, 64, 6, 3),
    ("tree", 100_000, 32, 6, 4),
    ("tree", 100_000, 4, 20, 5),
    ("tree", 100_000, 2, 3, 6),
    ("experiment", 500_000, 8, 5, 0),
    ("experiment", 250_000, 16, 4, 1),
    ("experiment", 150_000, 32, 6, 2),
    ("experiment", 100_000, 16, 8, 3),
    ("experiment", 100_000, 4, 3, 4),
    ("experiment", 100_000, 2, 10, 5),
]


def simulate(generator: str, n_cells: int, n_types: int, n_times: int, seed: int) -> ad.AnnData:
    """Return cells with their times in `obs["day"]`."""
    if generator == "tree":
        adata = mf.datasets.tree(n_cells=n_cells, n_types=n_types, n_times=n_times, rng=seed)
        adata.obsm["X_pca"] = adata.X
    elif generator == "atlas":
        depth = int(np.log2(n_types))
        adata = reference("atlas").atlas(n_cells // n_times, depth, n_times, seed)[0]
        adata.obs["day"] = adata.obs["time"]
    else:
        # This one gives counts, and its number of types includes the progenitors.
        adata = reference("experiment").experiment(
            n_cells, 200, n_times=n_times, n_conditions=1, n_types=2 * n_types - 1, seed=seed
        )
    return adata


def gaps(run: tuple[str, int, int, int, int]) -> list[float]:
    """Return how far moved cells end from the last sample, in units of that sample's radius.

    These are the median and the largest distance to the nearest cell, or NaN if the fit diverged.
    """
    warnings.simplefilter("ignore", UserWarning)
    adata = simulate(*run)
    days = adata.obs["day"].to_numpy()
    rng = np.random.default_rng(0)
    first = rng.choice(adata.obs_names[days == days.min()], FOLLOWED, replace=False)
    try:
        mf.tl.fit(adata, "day", rng=run[-1])
        moved = mf.tl.predict(adata, days.max(), cells=first).obsm["X_pca"]
    except ValueError as error:
        print(run, error, flush=True)
        return [np.nan, np.nan]
    last = adata.obsm["X_pca"][days == days.max()]
    radius = last.var(axis=0).sum() ** 0.5
    distances = pairwise_distances_argmin_min(moved, last)[1] / radius
    found = [float(np.median(distances)), float(distances.max())]
    print(run, found, flush=True)
    return found


def main() -> None:
    table = pd.DataFrame(RUNS, columns=["Generator", "Cells", "End types", "Times", "Seed"])
    with ProcessPoolExecutor(2, max_tasks_per_child=1) as pool:
        table[["Median gap", "Largest gap"]] = list(pool.map(gaps, RUNS))
    table["Diverged"] = np.where(table["Largest gap"].isna(), "yes", "no")
    save(table, "stability")


if __name__ == "__main__":
    main()
