"""The whole analysis by moscot, in its own environment. It prints the seconds that this took.

python peer_analysis.py cells.npz
"""

from __future__ import annotations

import sys
import time

import anndata as ad
import numpy as np
import pandas as pd
from moscot.problems.time import TemporalProblem


def analyse(
    points: np.ndarray, genes: np.ndarray, times: np.ndarray, ends: np.ndarray
) -> np.ndarray:
    """Couple the times, pull all end states back at once, and weight the genes by those fates."""
    adata = ad.AnnData(genes, obs=pd.DataFrame({"time": pd.Categorical(times)}).rename(index=str))
    adata.obsm["points"] = points
    problem = TemporalProblem(adata).prepare("time", joint_attr="points").solve()
    sampled = np.unique(times)
    fates = problem.pull(
        sampled[0], sampled[-1], data=ends[times == sampled[-1]], key_added=None, return_all=True
    )
    weights = {when: np.asarray(own) for when, own in fates.items()}
    return np.array([(own / own.sum(0)).T @ genes[times == when] for when, own in weights.items()])


if __name__ == "__main__":
    with np.load(sys.argv[1]) as stored:
        arrays = dict(stored)
    started = time.perf_counter()
    analyse(**arrays)
    print(time.perf_counter() - started)
