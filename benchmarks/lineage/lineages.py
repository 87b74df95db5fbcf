"""Lineages on a simulated tree of 32 end types, and on the worm, whose lineage is known."""

from __future__ import annotations

import warnings

import pandas as pd

import mioflow_sc as mf
from benchmarks.common import lineage_scores as scores
from benchmarks.common.studies import load
from benchmarks.common.tables import save

SEEDS = (11, 12, 13)
HIDDEN = (2, 4)
TREES = {
    "400": (400, 0.0),
    "4,000": (4000, 0.0),
    "40,000": (40_000, 0.0),
    "4,000, uneven": (4000, 0.7),
}
"""Cells per time, and how unevenly the branches are caught."""


def tree(n_cells: int, uneven: float, seed: int) -> dict[str, float]:
    adata = mf.datasets.tree(n_cells=6 * n_cells, n_types=32, uneven=uneven, rng=seed)
    hidden = {
        f"Error with day {day} hidden": scores.hidden_time_ratio(adata, day, seed) for day in HIDDEN
    }
    mf.tl.fit(adata, "day", rng=seed)
    errors = scores.trend_errors(adata)
    moved = mf.tl.predict(adata, 5, cells=adata.obs_names[: min(n_cells, 2000)]).obsm["X_pca"]
    mf.tl.fates(adata, "cell_type")
    fates, truth = adata.obsm["mioflow_fates"], adata.obsm["true_fates"]
    first = fates.sub(truth, fill_value=0)[adata.obs["day"] == 0]
    return {
        "Trend error, mean": errors.mean(),
        "Trend error, worst lineage": errors.max(),
        **hidden,
        "Predictions off the cells": scores.off_the_cells(adata, moved, 5),
        "Probability on impossible fates": 1 - (fates * (truth > 0)).sum(axis=1).mean(),
        "Error in the fates' shares on day 0": first.mean().abs().sum() / 2,
    }


def worm(seed: int) -> dict[str, float]:
    adata = load("packer2019")
    mf.tl.fit(adata, "embryo.time.bin", rng=seed)
    mf.tl.fates(adata, "cell.type")
    return {
        "hlh-4 in ADL: largest gap to the ADL cells": scores.hlh4_error(adata),
        "Mature cells that enter another mature type": scores.type_changes(adata),
        "Progenitors' probability on true descendants": scores.on_true_descendants(
            adata, adata.obsm["mioflow_fates"]
        ),
    }


def main() -> None:
    warnings.simplefilter("ignore", UserWarning)
    runs = pd.DataFrame([worm(seed) for seed in SEEDS])
    summary = runs.agg(["mean", "min", "max"]).T.set_axis(["Mean", "Lowest", "Highest"], axis=1)
    save(summary.reset_index(names="Measure"), "lineages_worm")
    columns = {}
    for name, settings in TREES.items():
        runs = pd.DataFrame([tree(*settings, seed) for seed in SEEDS])
        print(name, runs.T.round(3).to_string(), sep="\n", flush=True)
        columns[name] = runs.apply(lambda r: f"{r.mean():.2f} ({r.min():.2f}–{r.max():.2f})")
    save(pd.DataFrame(columns).reset_index(names="Cells per time"), "lineages_tree")


if __name__ == "__main__":
    main()
