"""Fates, growth, drivers, knockouts and conditions, beside a chain of entropic couplings."""

from __future__ import annotations

from itertools import pairwise

import anndata as ad
import numpy as np
import ot
import pandas as pd

import mioflow_sc as mf
from benchmarks.common.lineage_scores import WORM_ENDS, on_true_descendants
from benchmarks.common.studies import available, load
from benchmarks.common.tables import save
from mioflow_sc.datasets._simulations import Network

SEEDS = range(3)
ADVANTAGE = 0.4

Figures = dict[tuple[str, str], float]
OURS, BALANCED, UNBALANCED = "mioflow-sc", "balanced chain", "unbalanced chain"


def chain(
    adata: ad.AnnData, rep: str, column: str, ends: list[str], unbalanced: bool
) -> tuple[pd.DataFrame, np.ndarray]:
    """Return fates and growth rates from couplings with Waddington-OT's default settings."""
    points, times = adata.obsm[rep].astype(float), adata.obs["mioflow_time"].to_numpy()
    fates = np.stack([adata.obs[column] == end for end in ends], axis=1).astype(float)
    ended, rates = fates.any(axis=1), np.zeros(len(points))
    for start, end in reversed(list(pairwise(np.unique(times)))):
        source, target = times == start, times == end
        cost = ot.dist(points[source], points[target])
        marginals = (ot.unif(n) for n in cost.shape)
        penalties = (1, 50) if unbalanced else (np.inf, np.inf)
        plan = ot.sinkhorn_unbalanced(*marginals, cost / np.median(cost), 0.05, penalties)
        mass = plan.sum(axis=1)
        rates[source] = np.log(mass / mass.mean()) / (end - start)
        fates[source] = np.where(ended[source, None], fates[source], plan @ fates[target])
        fates[source] /= fates[source].sum(axis=1, keepdims=True) + 1e-300
    return pd.DataFrame(fates, adata.obs_names, ends), rates


def all_methods(
    adata: ad.AnnData, rep: str, column: str, ends: list[str]
) -> dict[str, tuple[pd.DataFrame, np.ndarray]]:
    mf.tl.fates(adata, column, terminal=ends)
    rates = np.asarray(adata.obs.get("mioflow_growth", np.zeros(adata.n_obs)))
    return {
        OURS: (adata.obsm["mioflow_fates"], rates),
        BALANCED: chain(adata, rep, column, ends, unbalanced=False),
        UNBALANCED: chain(adata, rep, column, ends, unbalanced=True),
    }


def simulation(seed: int, advantage: float, growth: bool) -> tuple[ad.AnnData, dict]:
    adata = mf.datasets.simulated(growth=advantage, rng=seed)
    mf.tl.fit(adata, "day", growth=growth, rng=seed)
    return adata, all_methods(adata, "X_pca", "cell_type", ["A", "B"])


def fate_error(adata: ad.AnnData, fates: pd.DataFrame) -> float:
    return (fates["A"] - adata.obsm["true_fates"]["A"])[adata.obs["day"] <= 1].abs().mean()


def lead_of_a(adata: ad.AnnData, rates: np.ndarray) -> float:
    """Return by how much A outgrows B among the cells of one day, before the last."""
    means = pd.Series(rates, adata.obs_names).groupby(
        [adata.obs["cell_type"], adata.obs["day"]], observed=True
    )
    return (means.mean()["A"] - means.mean()["B"]).loc[[3.5, 5.0]].mean()


def steady(seed: int) -> Figures:
    adata, results = simulation(seed, 0, growth=False)
    figures = {("Fate error", m): fate_error(adata, fates) for m, (fates, _) in results.items()}
    for method, (fates, _) in reversed(results.items()):
        adata.obsm["mioflow_fates"] = fates
        top = adata.var["programme"][mf.tl.drivers(adata, "A").index[:20]]
        figures["True drivers in the top 20", method] = top.isin(["A", "lateA"]).sum()
    shift = mf.tl.perturb(adata, {"sim_A_decider": 0}, cells={"day": 1})
    figures["Change in fate A after a knockout", OURS] = shift.loc["A", "change"]
    final = [
        network.paths(2000, np.random.default_rng(seed))[0][-1]
        for network in (Network(), Network(knockout="A"))
    ]
    before, after = ((states[:, 0] > states[:, 1]).mean() for states in final)
    figures["Change in fate A after a knockout", "truth"] = after - before
    return figures


def growing(seed: int) -> Figures:
    adata, results = simulation(seed, ADVANTAGE, growth=True)
    figures = {("Growth advantage", "truth"): lead_of_a(adata, adata.obs["true_growth"].to_numpy())}
    for method, (fates, rates) in results.items():
        figures["Fate error when A outgrows B", method] = fate_error(adata, fates)
        figures["Growth advantage", method] = lead_of_a(adata, rates)
    adata, results = simulation(seed, 0, growth=True)
    for method, rates in [("truth", np.zeros(adata.n_obs))] + [
        (m, r[1]) for m, r in results.items()
    ]:
        figures["Growth advantage where there is none", method] = lead_of_a(adata, rates)
        figures["Mean absolute rate where there is none", method] = np.abs(rates).mean()
    return figures


def worm(seed: int) -> Figures:
    adata = load("packer2019")
    mf.tl.fit(adata, "embryo.time.bin", rng=seed)
    results = all_methods(adata, "X_pca", "cell.type", WORM_ENDS)
    measure = "packer2019: probability on true descendants"
    return {(measure, m): on_true_descendants(adata, fates) for m, (fates, _) in results.items()}


def toggle(seed: int) -> Figures:
    adata, figures = load("growth_toggle"), {}
    for growth in (False, True):
        scores = mf.tl.validate(adata, "time", use_rep="X_ref", growth=growth, rng=seed)
        w1 = scores.query("method == 'mioflow'")["w1"].mean()
        figures[f"growth_toggle: hold-out W1, growth={growth}", OURS] = w1
    return figures


def conditions(seed: int) -> Figures:
    arms = {
        arm: mf.datasets.simulated(treated=arm == "treated", rng=2 * seed + i)
        for i, arm in enumerate(["control", "treated"])
    }
    adata = ad.concat(arms, label="arm", index_unique="_", merge="same")
    # The response genes change the library size, and so every normalised gene with it.
    stable = adata.var["programme"] == "constant"
    depth = np.ravel(adata[:, stable].X.sum(axis=1))
    adata.X = np.log1p(adata.X.toarray() / (depth / depth.mean())[:, None])
    mf.tl.fit(adata, "day", condition_key="arm", rng=seed)
    trends = mf.get.gene_trends(adata, adata.var_names, groupby="arm")
    means = trends.pivot(index=["gene", "time"], columns="group", values="mean")
    gaps = (means["treated"] - means["control"]).abs().groupby("gene").mean()
    responds = (adata.var["programme"] == "response")[gaps.index]
    return {
        ("Conditions: smallest gap among responding genes", OURS): gaps[responds].min(),
        ("Conditions: largest gap among the other genes", OURS): gaps[~responds].max(),
    }


def main() -> None:
    parts = (steady, growing, worm, *[toggle for _ in available(["growth_toggle"])], conditions)
    runs = [{k: v for part in parts for k, v in part(seed).items()} for seed in SEEDS]
    print(pd.DataFrame(runs).T.round(3).to_string())
    means = pd.DataFrame(runs).mean()
    table = pd.DataFrame(index=list(dict.fromkeys(measure for measure, _ in means.index)))
    for (measure, method), value in means.items():
        table.loc[measure, method] = value
    save(table[["truth", OURS, BALANCED, UNBALANCED]].reset_index(names="Measure"), "fates")


if __name__ == "__main__":
    main()
