"""False positives, power and the cover of intervals, on simulations and on `dusp1`."""

from __future__ import annotations

import warnings
from dataclasses import replace
from itertools import combinations, product

import anndata as ad
import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import stats

import mioflow_sc as mf
from benchmarks.common.studies import load
from benchmarks.common.tables import save
from benchmarks.simulations.experiments import ARMS, DESIGNS, EXPERIMENTS, KEPT_ASIDE, Experiment

SEEDS = (0, 1, 2)
REPLICATES = (2, 3, 6)


def fitted(experiment: Experiment, seed: int) -> ad.AnnData:
    warnings.simplefilter("ignore")
    adata = experiment.sample(seed)
    mf.tl.fit(
        adata, "day", condition_key="arm", replicate_key="replicate", normalize=False, rng=seed
    )
    return adata


def f_test(adata: ad.AnnData) -> pd.Series:
    """Test the arms at all times on the replicates' means, with an offset for each that recurs."""
    means = (
        adata.to_df()
        .groupby([adata.obs[c] for c in ("day", "arm", "replicate")], observed=True)
        .mean()
    )
    samples = means.index.to_frame(index=False).astype(str)
    null = pd.get_dummies(
        samples[["day", "replicate"][: 1 + samples["replicate"].duplicated().any()]]
    )
    full = np.c_[null, pd.get_dummies(samples["day"] + samples["arm"])].astype(float)
    null, values = null.to_numpy(float), means.to_numpy(float)
    left = [np.square(values - x @ np.linalg.pinv(x) @ values).sum(axis=0) for x in (null, full)]
    few, many = map(np.linalg.matrix_rank, (null, full))
    ratio = (left[0] - left[1]) / (many - few) / (left[1] / (len(full) - many) + 1e-30)
    return pd.Series(stats.f.sf(ratio, many - few, len(full) - many), adata.var_names)


def cover(adata: ad.AnnData, experiment: Experiment) -> dict[str, float]:
    days, genes = np.array(experiment.landscape.days, dtype=float), adata.var_names
    population = mf.get.gene_trends(adata, genes, groupby="arm", groups=ARMS[0]).assign(group="all")
    table = pd.concat([population, mf.get.gene_trends(adata, genes, groupby="cell_type")])
    grid = np.unique(table["time"])
    between = grid[np.abs(grid[:, None] - (days[1:] + days[:-1]) / 2).argmin(axis=0)]
    table = table[table["time"].isin([*days, *between])].set_index(["time", "gene", "group"])
    truth = pd.concat({day: experiment.truth(day).stack() for day in (*days, *between)})
    table = table.assign(truth=truth.reindex(table.index).to_numpy()).reset_index()
    table["held"] = table["truth"].between(table["ci_lower"], table["ci_upper"])
    pooled, sampled = table["group"] == "all", table["time"].isin(days)
    markers = table["gene"].isin(genes[adata.var["fate"] != 0])
    return {
        "population": table["held"][pooled & sampled].mean(),
        "lineage": table["held"][~pooled & sampled].mean(),
        "their markers": table["held"][~pooled & sampled & markers].mean(),
        "population, between": table["held"][pooled & ~sampled].mean(),
        "lineages, between": table["held"][~pooled & ~sampled].mean(),
    }


def null(experiment: Experiment, seed: int) -> tuple[dict[str, float], dict[str, float]]:
    adata = fitted(experiment, seed)
    genes, fateless = adata.var_names, adata.var_names[adata.var["fate"] == 0]
    flat = genes[(adata.var["fate"] == 0) & (adata.var["time"] == 0)]
    mf.tl.fates(adata, "cell_type", terminal=["A", "B"])
    pvalues = {
        "conditions": mf.tl.compare(adata, "arm", *ARMS)["pvalue"],
        "plain F-test": f_test(adata),
        "within a lineage": mf.tl.compare(adata, "arm", *ARMS, within=("cell_type", "A"))["pvalue"],
        "lineages": mf.tl.compare(adata, "cell_type", "A", "B")["pvalue"][fateless],
        "time": mf.tl.dynamic_genes(adata)["pvalue"][flat],
        "drivers": mf.tl.drivers(adata, "A")["pvalue"][fateless],
    }
    covered = cover(adata, experiment)
    coins = np.random.default_rng(seed).choice(["heads", "tails"], adata.n_obs)
    adata.obs["coin"] = np.where(adata.obs["day"] == adata.obs["day"].max(), coins, None)
    mf.tl.fates(adata, "coin")
    pvalues["drivers of coins"] = mf.tl.drivers(adata, "heads")["pvalue"]
    return {name: (values < 0.05).mean() for name, values in pvalues.items()}, covered


def power(experiment: Experiment, seed: int) -> dict[str, float]:
    adata = fitted(replace(experiment, changed=0.1), seed)
    true, counts = adata.var["response"] != 0, {}
    ours = mf.tl.compare(adata, "arm", *ARMS)["pvalue_adj"][true.index]
    for name, adjusted in {
        "": ours,
        "F-test: ": stats.false_discovery_control(f_test(adata)),
    }.items():
        found = adjusted < 0.05
        counts |= {f"{name}true": (found & true).sum(), f"{name}false": (found & ~true).sum()}
    return {"changed": true.sum(), **counts}


def split(hundred: ad.AnnData, chosen: tuple[str, ...]) -> np.ndarray:
    warnings.simplefilter("ignore")
    adata = hundred.copy()
    adata.obs["half"] = np.where(adata.obs["replicate"].isin(chosen), "one", "other")
    found = []
    for options in ({"replicate_key": "replicate"}, {}):
        mf.tl.fit(adata, "time", condition_key="half", **options)
        found.append(mf.tl.compare(adata, "half", "one", "other")["pvalue"])
    return np.array(found)


def dusp1() -> pd.DataFrame:
    adata = load("dusp1")
    replicates = sorted(set(adata.obs["replicate"][adata.obs["dose"] == "100 nM"]))
    hundred = adata[adata.obs["replicate"].isin(replicates)].copy()
    splits = Parallel(2)(delayed(split)(hundred, pair) for pair in combinations(replicates, 2))
    rows = [
        (
            f"100 nM split in two, by {unit}: share of {found.size} tests with p < 0.05",
            (found < 0.05).mean(),
        )
        for unit, found in zip(("replicate", "cell"), np.stack(splits, axis=1), strict=True)
    ]
    mf.tl.fit(adata, "time", condition_key="dose", replicate_key="replicate")
    for dose in ("1 nM", "10 nM", "100 nM"):
        row = mf.tl.compare(adata, "dose", dose, "0.3 nM").loc["DUSP1_nuclear"]
        rows += [
            (f"Nuclear DUSP1, {dose} against 0.3 nM: {c}", row[c]) for c in ("pvalue", "pvalue_adj")
        ]
    return pd.DataFrame(rows, columns=["Measure", "Value"])


def main() -> None:
    save(dusp1(), "evidence_dusp1")
    simulations = EXPERIMENTS | KEPT_ASIDE
    runs = pd.DataFrame(
        product(simulations, DESIGNS, REPLICATES, SEEDS),
        columns=["Simulation", "Design", "Replicates", "seed"],
    )

    def each(function: object, rows: pd.DataFrame) -> list:
        return Parallel(2)(
            delayed(function)(replace(simulations[name], design=design, n_replicates=n), seed)
            for name, design, n, seed in rows.itertuples(index=False)
        )

    for name, found in zip(("null", "cover"), zip(*each(null, runs), strict=True), strict=True):
        cases = pd.DataFrame(found).groupby([runs[c] for c in runs.columns[:3]], sort=False).mean()
        table = cases.groupby(["Design", "Replicates"], sort=False).mean().reset_index()
        extremes = cases.agg(["min", "max"]).assign(Design=["lowest case", "highest case"])
        save(
            pd.concat([table.astype({"Replicates": str}), extremes]).fillna(""), f"evidence_{name}"
        )
    three = runs[runs["Replicates"] == 3]
    found = pd.DataFrame(each(power, three), three.index)
    table = found.groupby([three["Simulation"], three["Design"]], sort=False).sum()
    save(table.reset_index(), "evidence_power")


if __name__ == "__main__":
    main()
