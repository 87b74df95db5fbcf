"""Forecasts of an unseen first or last time, against leaving the cells where they are."""

from __future__ import annotations

import warnings

import anndata as ad
import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import mioflow_sc as mf
from benchmarks.common.scores import distances
from benchmarks.common.studies import available, load
from benchmarks.common.tables import save
from benchmarks.prediction.accuracy import METRICS, REAL
from benchmarks.prediction.predictors import ours, standing_still

STUDIES = [*REAL, "worm_ciliated", "yuzwa2017", "treutlein2014", "termeg2025"]
STEADY = {
    "petal": lambda: load("petal"),
    "tree": lambda: _simulated(mf.datasets.tree(n_cells=3000)),
}
_SCORED = 1500


def _simulated(adata: ad.AnnData) -> ad.AnnData:
    adata.obs["time"], adata.obsm["X_ref"] = adata.obs["day"], adata.X
    return adata


def ratios(name: str) -> dict[str, float]:
    """Hide the last time and then the first, and return each score over that of standing still."""
    warnings.simplefilter("ignore")
    adata, found = STEADY[name]() if name in STEADY else load(name), {}
    times = np.unique(adata.obs["time"])
    for side, (hidden, start) in {"last": times[:-3:-1], "first": times[:2]}.items():
        seen = adata[adata.obs["time"] != hidden].copy()
        truth = adata.obsm["X_ref"][adata.obs["time"] == hidden]
        scores = []
        for method in (ours, standing_still):
            points, weights = method(seen, 0)(start, hidden)
            some, step = (slice(None, None, len(own) // _SCORED + 1) for own in (points, truth))
            scores.append(distances((points[some], weights[some]), truth[step]))
        found |= {f"{label}, {side}": scores[0][m] / scores[1][m] for m, label in METRICS.items()}
    return found


def main() -> None:
    real = available(STUDIES)
    names = [*real, *(["petal"] if available(["petal"]) else []), "tree"]
    table = pd.DataFrame(Parallel(2)(delayed(ratios)(name) for name in names), names)
    mean = np.exp(np.log(table.loc[real]).mean()).to_frame("Geometric mean").T
    simulated = table.drop(real).rename(index="{} (simulated)".format)
    save(pd.concat([table.loc[real], mean, simulated]).reset_index(names="Data"), "forecasts")


if __name__ == "__main__":
    main()
