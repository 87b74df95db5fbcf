"""Fates against what real clones became (Weinreb et al. 2020), beside moscot, CellRank and CoSpar.

`obsm["clone_fates"]` counts each early cell's later clone mates by type. No method sees it.
"""

from __future__ import annotations

import anndata as ad
import numpy as np
import pandas as pd

import mioflow_sc as mf
from benchmarks import peers
from benchmarks.common.runs import OURS, SEEDS, Row, grid, results, run
from benchmarks.common.scores import against_clones
from benchmarks.common.studies import load
from benchmarks.common.tuning import Grid, best_setting, default_setting, with_setting

STUDIES = ["larry", "larry_pca50"]
WITH_CLONES = ["larry"]
"""In larry_pca50 too few clones span both days to learn from."""
CELLS = 3000
"""Of each time in larry. The peers hold dense tables of cells, and cannot take all 130,887."""
HALVES = ["even", "odd"]
MEASURES = {"skill": "Skill", "miscalibration": "Miscalibration", "r": "r"}
MOSCOT = {"epsilon": [0.001, 0.01, 0.05, 0.1, 0.2], "tau_a": [1.0, 0.9]}
"""The settings that are tried. The first of each is the default."""
COSPAR = {"smoothing": [15, 30, 60, 120]}
"""The same for CoSpar. It smooths by so many steps at first, and then by 5 and 10 fewer."""


def mature_types(adata: ad.AnnData) -> list[str]:
    return list(adata.obsm["clone_fates"].columns.intersection(adata.obs["cell_type"].unique()))


def prepared(data: str, scored: str) -> tuple[ad.AnnData, pd.DataFrame]:
    """Return the cells and the answer. The clones of the `scored` half, or "all", are hidden."""
    adata = load(data)
    # Cells without a clone have the code -1, and count as odd.
    halves = np.take(HALVES, adata.obs["clone"].cat.codes % 2)
    adata.obs["hidden"] = (halves == scored) | (scored == "all")
    if data == "larry":
        shuffled = adata.obs.sample(frac=1, random_state=0)
        barcoded_first = shuffled.sort_values("clone", key=pd.isna, kind="stable")
        adata = adata[adata.obs_names.isin(barcoded_first.groupby("time").head(CELLS).index)].copy()
    adata.obs["clone"] = adata.obs["clone"].mask(adata.obs["hidden"])
    return adata, adata.obsm["clone_fates"][adata.obs["hidden"]]


def fates(adata: ad.AnnData, **options: object) -> pd.DataFrame:
    cells = ad.AnnData(obs=adata.obs.copy(), obsm={"X_ref": adata.obsm["X_ref"]})
    mf.tl.fit(cells, "time", use_rep="X_ref", **options)
    mf.tl.fates(cells, "cell_type", terminal=mature_types(adata))
    return cells.obsm["mioflow_fates"]


def ours(data: str, scored: str, seed: int) -> Row:
    adata, answer = prepared(data, scored)
    clone_key = None if scored == "all" else "clone"
    return against_clones(fates(adata, clone_key=clone_key, rng=seed), answer)


def _arrays(adata: ad.AnnData) -> dict[str, np.ndarray]:
    return {
        "points": adata.obsm["X_ref"],
        "times": adata.obs["time"].to_numpy(float),
        "ends": pd.get_dummies(adata.obs["cell_type"])[mature_types(adata)].to_numpy(float),
    }


def _score(found: np.ndarray, adata: ad.AnnData, answer: pd.DataFrame) -> Row:
    return against_clones(pd.DataFrame(found, adata.obs_names, mature_types(adata)), answer)


def moscot(data: str, epsilon: float, tau_a: float) -> list[Row]:
    adata, answer = prepared(data, "all")
    arrays = _arrays(adata)
    found = peers.call(
        "moscot", {"epsilon": epsilon, "tau_a": tau_a}, **arrays, types=arrays["ends"]
    )
    return [
        {"method": name} | _score(found[name], adata, answer) for name in ("moscot", "CellRank")
    ]


def cospar(data: str, scored: str, smoothing: int) -> Row:
    adata, answer = prepared(data, scored)
    settings = {"smooth_array": [smoothing, smoothing - 5, smoothing - 10]}
    clones = adata.obs["clone"].cat.codes.to_numpy()
    found = peers.call("cospar", settings, **_arrays(adata), clones=clones)
    return {"method": "CoSpar"} | _score(found["fates"], adata, answer)


def measure() -> None:
    blind = grid(data=STUDIES, scored=["all"], seed=SEEDS)
    run("clones", ours, blind + grid(data=WITH_CLONES, scored=HALVES, seed=SEEDS))


def measure_peers() -> None:
    run("clones_moscot", moscot, grid(data=STUDIES, **MOSCOT), peer=True)
    run("clones_cospar", cospar, grid(data=WITH_CLONES, scored=HALVES, **COSPAR), peer=True)


def _by_study(runs: pd.DataFrame) -> pd.Series:
    means = runs.groupby("data")[list(MEASURES)].mean().rename(columns=MEASURES).unstack()
    return means.set_axis([f"{measure}, {study}" for measure, study in means.index])


def _table(our_runs: pd.DataFrame, name: str, tried: Grid) -> pd.DataFrame:
    """Set us beside each peer, which is tuned on the same two files as we were."""
    rows = {(OURS, "defaults"): _by_study(our_runs)}
    for method, runs in results(name).groupby("method", sort=False):
        best = best_setting(runs, tried, "skill")
        label = ", ".join(f"{option} {value:g}" for option, value in best.items())
        rows[method, "defaults"] = _by_study(with_setting(runs, default_setting(tried)))
        rows[method, label] = _by_study(with_setting(runs, best))
    return pd.DataFrame(rows).T.rename_axis(["Method", "Setting"])


def tables() -> dict[str, pd.DataFrame]:
    runs = results("clones")
    is_blind = runs["scored"] == "all"
    return {
        "clones_unseen": _table(runs[is_blind], "clones_moscot", MOSCOT),
        "clones_half_seen": _table(runs[~is_blind], "clones_cospar", COSPAR),
    }
