"""Whether depth, induced genes, batches and the cell cycle mislead tests, trends and fates."""

from __future__ import annotations

import warnings
from dataclasses import replace
from itertools import product

import anndata as ad
import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import mioflow_sc as mf
from benchmarks.common.studies import available, load, reference
from benchmarks.common.tables import save
from benchmarks.simulations import arms
from benchmarks.simulations.experiments import ARMS, DESIGNS, EXPERIMENTS, KEPT_ASIDE, Experiment

SIMULATIONS = [EXPERIMENTS["counts"], KEPT_ASIDE["sparse, noisy"]]
NUISANCES = {
    "none": lambda adata, rng: adata.copy(),
    "a third of the depth": arms.shallow,
    "induced genes": arms.induced,
    "batches of cells": arms.batches_of_cells,
    "batches of replicates": arms.batches_of_replicates,
}
SEEDS = range(5)


def false_genes(experiment: Experiment, seed: int) -> dict[str, float]:
    clean, found = arms.counted(experiment, seed), {}
    for name, spoil in NUISANCES.items():
        adata = spoil(clean, np.random.default_rng(seed))
        arms.fitted(adata, covariates=adata.obs.columns.intersection(["batch"]))
        pvalues = mf.tl.compare(adata, "arm", *ARMS)["pvalue"][adata.var["response"] == 0]
        found[name] = (pvalues.dropna() < 0.05).mean()
    return found


def early_error(adata: ad.AnnData, **options: object) -> float:
    warnings.simplefilter("ignore")
    adata = adata.copy()
    mf.tl.fit(adata, "day", **arms.UNTRAINED, **options)
    mf.tl.fates(adata, "cell_type", terminal=["A", "B"])
    errors = adata.obsm["mioflow_fates"]["A"] - adata.obsm["true_fates"]["A"]
    return float(np.sqrt(np.square(errors[adata.obs["day"] <= 2]).mean()))


def fate_errors(n_cells: int, seed: int) -> dict[str, float]:
    clean, rng = mf.datasets.simulated(n_cells=n_cells, rng=seed), np.random.default_rng(seed)
    second = rng.random(n_cells) < 0.15 + 0.1 * clean.obs["day"].to_numpy()
    batched, cycling = arms.in_batches(clean, second, rng), arms.cycling(clean, rng)
    return {
        "clean": early_error(clean),
        "two batches": early_error(batched),
        "batch named": early_error(batched, covariates="batch"),
        "cell cycle": early_error(cycling),
        "scores named": early_error(cycling, covariates=["S_score", "G2M_score"]),
    }


def worm(covariates: str | None) -> dict[str, float]:
    """Score the tree on the components that `fit` computes from the counts."""
    warnings.simplefilter("ignore")
    adata = load("worm_ciliated")
    mf.tl.fit(adata, "time", covariates=covariates, **arms.UNTRAINED)
    scores = reference("trees").score(mf.get.group_flows(adata, "cell_type"), adata)
    return dict(scores)


def main() -> None:
    runs = pd.DataFrame(
        product(SIMULATIONS, DESIGNS, (2, 3, 6)), columns=["of", "Design", "Replicates"]
    )
    found = Parallel(2)(
        delayed(false_genes)(replace(own, design=design, n_replicates=n), seed)
        for seed, own, design, n in runs.itertuples()
    )
    table = pd.DataFrame(found).groupby([runs["Design"], runs["Replicates"]], sort=False).mean()
    save(table.reset_index(), "nuisance_genes")
    runs = pd.DataFrame(product((900, 3000), SEEDS), columns=["Cells", "seed"])
    found = Parallel(2)(delayed(fate_errors)(*run) for run in runs.itertuples(index=False))
    save(pd.DataFrame(found).groupby(runs["Cells"]).mean().reset_index(), "nuisance_fates")
    if available(["worm_ciliated"]):
        save(pd.DataFrame(map(worm, (None, "batch"))).diff().tail(1), "nuisance_worm")


if __name__ == "__main__":
    main()
