"""Early fates and growth on simulations that differ in noise, timing and branching."""

from __future__ import annotations

import warnings
from dataclasses import replace

import anndata as ad
import numpy as np
import pandas as pd

import mioflow_sc as mf
from benchmarks.common.tables import save
from benchmarks.simulations.wells import KEPT_ASIDE, LANDSCAPES, Landscape

NO_FLOW = {
    "geometry": None,
    "dynamics": mf.Dynamics(hidden=(4,), anchored=False),
    "training": mf.Training(warm_start_steps=0, local_steps=1, global_steps=0),
}
"""Descent depends on no flow and no seed, so none is trained for it. Growth rates get their own."""
SEEDS = (21, 22, 23)
ADVANTAGES = (0.1, 0.2, 0.4)


def fate_error(adata: ad.AnnData) -> float:
    """Return the mean total variation distance from the true fates, up to day 1."""
    truth = adata.obsm["true_fates"]
    mf.tl.fates(adata, "cell_type", terminal=list(truth))
    return (adata.obsm["mioflow_fates"] - truth)[adata.obs["day"] <= 1].abs().sum(axis=1).mean() / 2


def thinned(adata: ad.AnnData) -> ad.AnnData:
    """Catch only 30% of the cells that have decided for B."""
    missed = np.random.default_rng(0).random(adata.n_obs) > 0.3
    return adata[~(missed & (adata.obs["cell_type"] == "B"))].copy()


def lead(adata: ad.AnnData, rates: str) -> float:
    """Return by how much A outgrows the other mature cells of its day, before the last."""
    obs = adata.obs.query("day < day.max() and cell_type != 'progenitor'")
    days = obs[rates].groupby([obs["day"], obs["cell_type"] == "A"])
    means, weights = days.mean().unstack(), days.size().unstack().dropna().min(axis=1)
    return np.average((means[True] - means[False])[weights.index], weights=weights)


def measure(landscape: Landscape, seed: int) -> tuple[dict[str, float], dict[str, float]]:
    adata, fates, growth = landscape.sample(seed), {}, {}
    for name, options in {
        "No diffusion": {"chance": 0},
        "Default": {},
        "Clones": {"clone_key": "clone"},
    }.items():
        mf.tl.fit(adata, "day", rng=seed, **NO_FLOW, **options)
        fates[name] = fate_error(adata)
    fates["Uneven"] = fate_error(mf.tl.fit(thinned(adata), "day", rng=seed, copy=True, **NO_FLOW))
    mf.tl.fit(adata, "day", growth=True, rng=seed, **NO_FLOW)
    growth["Found at 0, per day"] = lead(adata, "mioflow_growth")
    for advantage in ADVANTAGES:
        adata = replace(landscape, advantage=advantage).sample(seed)
        mf.tl.fit(adata, "day", growth=True, rng=seed, **NO_FLOW)
        fates[f"Growth {advantage}"] = fate_error(adata)
        growth[f"Found / true at {advantage}"] = lead(adata, "mioflow_growth") / lead(
            adata, "true_growth"
        )
    return fates, growth


def main() -> None:
    warnings.simplefilter("ignore", UserWarning)
    fates, growth = {}, {}
    for name, landscape in (LANDSCAPES | KEPT_ASIDE).items():
        errors, leads = map(
            pd.DataFrame, zip(*(measure(landscape, seed) for seed in SEEDS), strict=True)
        )
        fates[name] = errors.mean()
        growth[name] = leads.apply(lambda r: f"{r.mean():.2f} ({r.min():.2f} to {r.max():.2f})")
        print(name, fates[name].round(3).tolist(), growth[name].tolist(), flush=True)
    for name, rows in {"landscapes_fates": fates, "landscapes_growth": growth}.items():
        save(pd.DataFrame(rows).T.reset_index(names="Landscape"), name)


if __name__ == "__main__":
    main()
