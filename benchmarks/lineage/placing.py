"""How well `tl.ingest` places cells that were kept out, and `tl.cell_time` those of the fit."""

from __future__ import annotations

import warnings

import anndata as ad
import numpy as np
import pandas as pd
from scipy.special import softmax
from scipy.stats import spearmanr

import mioflow_sc as mf
from benchmarks.common.studies import load
from benchmarks.common.tables import save
from mioflow_sc.datasets import _simulations as _tree

SEEDS = range(3)


def kept_out(whole: ad.AnnData, time_key: str, types: str, seed: int) -> dict[str, float]:
    """Compare the fates of a tenth of the cells, ingested and fitted with the rest."""
    out = np.random.default_rng(seed).random(whole.n_obs) < 0.1
    query, reference, row = whole[out].copy(), whole[~out].copy(), {}
    for adata in (whole, reference):
        mf.tl.fit(adata, time_key, rng=seed)
        mf.tl.fates(adata, types)
    for name, use_times in (("with times", True), ("without", False)):
        mf.tl.ingest(query, reference, use_times=use_times)
        errors = query.obsm["mioflow_fates"].sub(whole.obsm["mioflow_fates"][out], fill_value=0)
        row[f"Mean error, {name}"] = errors.abs().to_numpy().mean()
        row[f"Total variation, {name}"] = errors.abs().sum(axis=1).mean() / 2
    return row


def best_times(tree: ad.AnnData, seed: int) -> np.ndarray:
    """Return each cell's expected time, given the true tree and the true noise."""
    grown, found = _tree._Tree.grow(8, tree.n_vars, np.random.default_rng(seed)), []
    for day in range(6):
        times = np.linspace(day - 0.5, day + 0.5, 41).repeat(8)
        places = grown.place(np.tile(np.arange(8), 41), times / 5)[0]
        misses = np.square(tree.X[tree.obs["day"] == day][:, None] - places).sum(axis=2) / 0.5**2
        leads = np.square((times - day) / 5 / _tree._AHEAD)
        found.append(softmax(-(misses + leads) / 2, axis=1) @ times)
    return np.concatenate(found)


def main() -> None:
    warnings.simplefilter("ignore")
    fates, ranks = [], []
    for seed in SEEDS:
        tree, worm = mf.datasets.tree(rng=seed), load("packer2019")
        fates.append({"Data": "tree"} | kept_out(tree, "day", "cell_type", seed))
        fates.append({"Data": "packer2019"} | kept_out(worm, "time", "cell.type", seed))
        mf.tl.cell_time(tree)
        obs = tree.obs.assign(best=best_times(tree, seed))
        for name, column in (("cell_time", "mioflow_cell_time"), ("Knowing the tree", "best")):
            days = {
                f"Day {day:g}": spearmanr(own[column], own["true_time"])[0]
                for day, own in obs.groupby("day")
            }
            ranks.append({"Method": name, **days, "Mean": np.mean(list(days.values()))})
    save(pd.DataFrame(fates).groupby("Data").mean().reset_index(), "placing_fates")
    save(pd.DataFrame(ranks).groupby("Method", sort=False).mean().reset_index(), "placing_times")


if __name__ == "__main__":
    main()
