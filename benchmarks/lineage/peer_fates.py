"""Fates by moscot or CoSpar, on their defaults. Each runs in an environment of its own.

python peer_fates.py moscot cells.npz fates.npy
"""

from __future__ import annotations

import os
import sys
import tempfile
from itertools import pairwise

import anndata as ad
import numpy as np
import pandas as pd
from scipy import sparse


def moscot(
    points: np.ndarray, times: np.ndarray, ends: np.ndarray, clones: np.ndarray
) -> np.ndarray:
    """Pull the end states back through the couplings. Cells that are in one stay there."""
    from moscot.problems.time import TemporalProblem

    adata = ad.AnnData(points, obs=pd.DataFrame({"time": pd.Categorical(times)}).rename(index=str))
    adata.obsm["points"] = points
    problem = TemporalProblem(adata).prepare("time", joint_attr="points").solve()
    fates = ends.copy()
    for start, end in reversed(list(pairwise(np.unique(times)))):
        plan = np.asarray(problem[start, end].solution.transport_matrix)
        reached = plan @ fates[times == end] / plan.sum(axis=1, keepdims=True)
        own = ends[times == start]
        fates[times == start] = np.where(own.any(axis=1, keepdims=True), own, reached)
    return fates


def cospar(
    points: np.ndarray, times: np.ndarray, ends: np.ndarray, clones: np.ndarray
) -> np.ndarray:
    """Map all cells to the last time, with those that have no clone included."""
    import cospar as cs

    cells, labels = np.flatnonzero(clones >= 0), np.array([f"{time:g}" for time in times])
    codes = np.unique(clones[cells], return_inverse=True)[1]
    adata = cs.pp.initialize_adata_object(
        ad.AnnData(sparse.csr_matrix(points)),
        time_info=labels,
        X_clone=sparse.csr_matrix(
            (np.ones(len(cells)), (cells, codes)), (len(times), codes.max() + 1)
        ),
        X_pca=points,
        X_emb=points[:, :2],
        state_info=ends.argmax(axis=1).astype(str),
    )
    adata.obs["row"] = np.arange(len(times))
    mapped = cs.tmap.infer_Tmap_from_multitime_clones(
        adata,
        [f"{time:g}" for time in np.unique(times)[:-1]],
        labels[times.argmax()],
        extend_Tmap_space=True,
        compute_new=True,
    )
    rows, columns = (mapped.obs["row"].to_numpy()[mapped.uns[f"Tmap_cell_id_t{k}"]] for k in (1, 2))
    fates = ends.copy()
    fates[rows] = mapped.uns["transition_map"] @ ends[columns]
    return fates


if __name__ == "__main__":
    method, source, target = sys.argv[1:]
    with tempfile.TemporaryDirectory() as folder, np.load(source) as arrays:
        os.chdir(folder)  # CoSpar writes beside itself.
        np.save(target, {"moscot": moscot, "cospar": cospar}[method](**arrays))
