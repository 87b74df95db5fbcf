"""Fates against what real clones became, beside moscot and CoSpar."""

from __future__ import annotations

import subprocess
import tempfile
import warnings
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd

import mioflow_sc as mf
from benchmarks.common.paths import PEERS
from benchmarks.common.scores import against_clones
from benchmarks.common.studies import available, load
from benchmarks.common.tables import save

SEEDS = range(3)
CELLS = 3000
"""Per time, in the sample of larry that the peers can hold."""
MEASURES = {"skill": "Skill", "miscalibration": "Miscalibration", "r": "r"}


def sampled(adata: ad.AnnData) -> ad.AnnData:
    """Keep the same number of cells of each time, those with a clone first."""
    order = adata.obs.sample(frac=1, random_state=0).sort_values(
        "clone", key=pd.isna, kind="stable"
    )
    return adata[adata.obs_names.isin(order.groupby("time").head(CELLS).index)].copy()


def mature_types(adata: ad.AnnData) -> list[str]:
    return list(adata.obsm["clone_fates"].columns.intersection(adata.obs["cell_type"].unique()))


def own(adata: ad.AnnData, seed: int, clone_key: str | None) -> pd.DataFrame:
    """Fit cells that lack the answer, `obsm["clone_fates"]`."""
    cells = ad.AnnData(obs=adata.obs.copy(), obsm={"X_ref": adata.obsm["X_ref"]})
    mf.tl.fit(cells, "time", use_rep="X_ref", clone_key=clone_key, rng=seed)
    mf.tl.fates(cells, "cell_type", terminal=mature_types(adata))
    return cells.obsm["mioflow_fates"]


def peer(adata: ad.AnnData, method: str) -> pd.DataFrame:
    mature = mature_types(adata)
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "cells.npz"), Path(folder, "fates.npy")
        np.savez(
            source,
            points=adata.obsm["X_ref"],
            times=adata.obs["time"].to_numpy(float),
            ends=pd.get_dummies(adata.obs["cell_type"])[mature].to_numpy(float),
            clones=adata.obs["clone"].cat.codes.to_numpy(),
        )
        python = PEERS / f".{method}" / "bin" / "python"
        script = Path(__file__).with_name("peer_fates.py")
        subprocess.run([python, script, method, source, target], check=True)
        return pd.DataFrame(np.load(target), adata.obs_names, mature)


def scores(
    adata: ad.AnnData, counts: pd.DataFrame, method: str, clone_key: str | None
) -> pd.Series:
    runs, ours = [], method == "mioflow-sc"
    for seed in SEEDS if ours else SEEDS[:1]:
        fates = own(adata, seed, clone_key) if ours else peer(adata, method.lower())
        runs.append(against_clones(fates, counts))
    print(method, clone_key, pd.DataFrame(runs).round(3), sep="\n", flush=True)
    return pd.DataFrame(runs).mean()[list(MEASURES)].rename(MEASURES)


def main() -> None:
    warnings.simplefilter("ignore", UserWarning)
    if len(available(["larry", "larry_pca50"])) < 2:
        return
    larry, blind, guided = load("larry"), {}, {}
    studies = {"larry": larry, "larry, sampled": sampled(larry), "larry_pca50": load("larry_pca50")}
    for name, adata in studies.items():
        counts, peers = adata.obsm["clone_fates"], adata is not larry
        for method in ["mioflow-sc", "moscot"][: 1 + peers]:
            blind[name, method] = scores(adata, counts, method, None)
        # A sample keeps the numbers that its clones have in the whole study.
        numbers = load(name.split(",")[0]).obs["clone"].cat.codes[adata.obs_names].to_numpy()
        for half, remainder in (("odd", 1), ("even", 0)):
            hidden, part = numbers % 2 == remainder, adata.copy()
            part.obs["clone"] = part.obs["clone"].mask(hidden)
            for method in ["mioflow-sc", "CoSpar"][: 1 + peers]:
                guided[name, half, method] = scores(part, counts[hidden], method, "clone")
    save(pd.DataFrame(blind).T.reset_index(names=["Data", "Method"]), "calibration")
    save(
        pd.DataFrame(guided).T.reset_index(names=["Data", "Scored", "Method"]), "calibration_clones"
    )


if __name__ == "__main__":
    main()
