"""Paths on curved manifolds, where straight lines leave the data."""

from __future__ import annotations

import anndata as ad
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.spatial import KDTree

import mioflow_sc as mf
from benchmarks.common.paths import RESULTS
from benchmarks.common.tables import save

SEEDS = range(3)
N_TIMES, N_CELLS = 4, 400
SETTINGS = {
    "Straight distances": None,
    "Default": mf.Geometry(),
    "Flow in the embedding": mf.Geometry(space="latent"),
}


def horseshoe(along: np.ndarray) -> np.ndarray:
    angle = 1.7 * np.pi * along
    return np.c_[np.cos(angle), np.sin(angle)]


def spiral(along: np.ndarray) -> np.ndarray:
    angle = np.pi * np.sqrt(1 + 11 * along.clip(0))
    return np.c_[np.cos(angle), np.sin(angle)] * angle[:, None] / 8


def ring(along: np.ndarray) -> np.ndarray:
    return horseshoe(along * 2 / 1.7)


def wave(along: np.ndarray) -> np.ndarray:
    return np.c_[3 * along, 0.6 * np.sin(3 * np.pi * along)]


def course(curve, rng: np.random.Generator) -> ad.AnnData:
    """Cells travel along the curve at uneven speeds, so that together they cover it."""
    times = np.repeat(np.arange(N_TIMES), N_CELLS)
    along = (times + rng.normal(0, 0.25, len(times))) / (N_TIMES - 1)
    points = np.c_[curve(along.clip(0, 1)), np.zeros((len(times), 3))]
    points += rng.normal(0, 0.03, points.shape)
    return ad.AnnData(obs=pd.DataFrame({"time": times}).rename(index=str), obsm={"X_pca": points})


def main() -> None:
    curves = (horseshoe, spiral, ring, wave)
    figure, axes = plt.subplots(
        len(curves), len(SETTINGS), figsize=(8, 9), sharex="row", sharey="row", layout="constrained"
    )
    rows = []
    for curve, panels in zip(curves, axes, strict=True):
        manifold = KDTree(curve(np.linspace(0, 1, 5000)))
        for seed in SEEDS:
            adata = course(curve, np.random.default_rng(seed))
            for (name, geometry), panel in zip(SETTINGS.items(), panels, strict=True):
                mf.tl.fit(adata, "time", geometry=geometry, rng=seed)
                paths = adata.uns["mioflow"]["trajectories"][..., :2]
                rows.append((curve.__name__, name, manifold.query(paths)[0].mean()))
                if seed == 0:
                    panel.scatter(*adata.obsm["X_pca"].T[:2], s=2, color="0.75")
                    panel.plot(*paths[::12].T, color="C0", lw=0.6)
                    panel.set(xticks=[], yticks=[], title=name if curve is curves[0] else "")
        panels[0].set_ylabel(curve.__name__)
    table = pd.DataFrame(rows, columns=["Manifold", "setting", "gap"])
    table = table.pivot_table("gap", "Manifold", "setting", sort=False)
    save(table.reset_index(), "manifold")
    figure.suptitle("Simulated data")
    figure.savefig(RESULTS / "manifold.png", dpi=90)


if __name__ == "__main__":
    main()
