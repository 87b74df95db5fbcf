"""The time of the fit, the fates and the trends: beside moscot, and on a million cells."""

from __future__ import annotations

import tempfile
from pathlib import Path

import anndata as ad
import pandas as pd

import mioflow_sc as mf
from benchmarks import peers
from benchmarks.common.runs import OURS, SEEDS, Row, grid, results, run
from benchmarks.common.studies import load
from benchmarks.performance import jobs

STUDIES = ["larry_pca50", "worm_sampled", "worm_ciliated"]
TUNED = {"epsilon": 0.1, "tau_a": 0.9}
"""moscot's best setting against clones, with which it is also much faster."""
ATLAS_CELLS = 1_000_000


def _ours(adata: ad.AnnData, seed: int) -> Row:
    with tempfile.TemporaryDirectory() as folder:
        adata.write_h5ad(Path(folder, jobs.CELLS))
        return jobs.measured("analysis", Path(folder), seed)


def beside_moscot(data: str, seed: int) -> Row:
    adata = load(data)
    times = adata.obs["time"].to_numpy(float)
    members = pd.get_dummies(adata.obs["cell_type"]).to_numpy(float)
    arrays = {
        "points": adata.obsm["X_ref"],
        "times": times,
        "ends": members[:, members[times == times.max()].any(axis=0)],
        "genes": adata[:, : jobs.N_TRENDS].to_df().to_numpy(),
    }
    row = {OURS: _ours(adata, seed)["seconds"]}
    row["moscot, tuned"] = float(peers.call("moscot", TUNED, **arrays)["seconds"])
    if seed == 0:  # On its defaults it takes minutes, and it has no seed.
        row["moscot"] = float(peers.call("moscot", {}, **arrays)["seconds"])
    return row


def atlas(cells: int, seed: int) -> Row:
    tree = mf.datasets.tree(n_cells=cells, n_types=32, rng=seed)
    obs = tree.obs[["day", "cell_type"]].rename(columns={"day": "time"})
    return _ours(ad.AnnData(tree.X, obs, tree.var, obsm={"X_ref": tree.X}), seed)


def measure() -> None:
    run("speed", beside_moscot, grid(data=STUDIES, seed=SEEDS), timed=True)
    run("atlas", atlas, grid(cells=[ATLAS_CELLS], seed=SEEDS), timed=True)


def tables() -> dict[str, pd.DataFrame]:
    seconds = (
        results("speed").groupby("data", sort=False)[[OURS, "moscot", "moscot, tuned"]].median()
    )
    speed = seconds.add_suffix(" (s)").rename_axis("Study")
    speed["Ours over the faster"] = seconds[OURS] / seconds.drop(columns=OURS).min(axis=1)
    large = results("atlas").groupby("cells")[["seconds", "gib"]].median()
    large = large.set_axis(["Time (s)", "Peak (GiB)"], axis=1).rename(index="{:,}".format)
    return {"speed": speed, "atlas": large.rename_axis("Cells")}
