"""The lineage graph against known trees, and how stable the end states are without labels."""

from __future__ import annotations

import argparse
import json
import warnings

import anndata as ad
import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score

import mioflow_sc as mf
from benchmarks.common.studies import available, load
from benchmarks.common.tables import save
from benchmarks.common.timing import seconds
from benchmarks.lineage import known_trees
from benchmarks.lineage.landscapes import NO_FLOW
from benchmarks.lineage.out_of_step import STUDIES
from benchmarks.prediction.accuracy import REAL

PAIRS = 3


def against_the_truth(edges: pd.DataFrame, parents: dict[str, list[str]]) -> dict[str, float]:
    """Score the edges with a support of 0.9 or more."""

    def line(kind: str) -> set[str]:
        return {kind}.union(*map(line, parents[kind]))

    found = set(edges.query("support >= 0.9")[["source", "target"]].itertuples(False, None))
    true = {(source, target) for target, sources in parents.items() for source in sources}
    return {
        "Supported edges": len(found),
        "From a true ancestor": sum(source in line(target) for source, target in found),
        "True edges": len(true),
        "Of those, supported": len(found & true),
    }


def shuffled(adata: ad.AnnData, seed: int) -> pd.Series:
    """Return the types, shuffled within each time."""
    types = adata.obs["cell_type"].astype(object).groupby(adata.obs["time"])
    return types.transform(np.random.default_rng(seed).permutation)


def known_tree(name: str) -> dict[str, float]:
    adata = load(name)
    fitting = seconds(lambda: mf.tl.fit(adata, "time", use_rep="X_ref"))
    graphing = seconds(lambda: mf.tl.lineage_graph(adata, "cell_type"))
    row = against_the_truth(
        adata.uns["mioflow_lineage_graph"]["edges"], json.loads(adata.uns["parents"])
    )
    adata.obs["shuffled"] = shuffled(adata, 0)
    row["With shuffled labels"] = (mf.tl.lineage_graph(adata, "shuffled")["support"] >= 0.9).sum()
    return row | {"Time over the fit's": graphing / fitting}


def last_states(adata: ad.AnnData, seed: int | None = None) -> pd.Series:
    """Return the end states of the last cells, as found in 80% of the cells or in all."""
    drawn = np.random.default_rng(seed).random(adata.n_obs) < (1 if seed is None else 0.8)
    mf.tl.fit(part := adata[drawn].copy(), "time", use_rep="X_ref", **NO_FLOW)
    mf.tl.fates(part)
    return part.obs["mioflow_cluster"][part.obs["time"] == part.obs["time"].max()]


def stability(name: str) -> dict[str, object]:
    adata = load(name)
    states = [last_states(adata, seed) for seed in range(2 * PAIRS)]
    pairs = (pd.concat(states[k : k + 2], axis=1, join="inner") for k in range(0, 2 * PAIRS, 2))
    agreements = [adjusted_rand_score(*pair.to_numpy().T) for pair in pairs]
    return {
        "States of the last cells": ", ".join(str(own.nunique()) for own in states),
        "Adjusted Rand index": ", ".join(f"{value:.2f}" for value in agreements),
    }


def main() -> None:
    warnings.simplefilter("ignore", UserWarning)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", default=["trees", "states", "atlas"])
    parts, studies = parser.parse_args().parts, [*REAL, *known_trees.STUDIES]
    needed = list(dict.fromkeys([*studies, *STUDIES]))
    if available(needed) != needed:
        return
    mf.tl.fit(mf.datasets.simulated(n_cells=300), "day")  # So that no import is timed.
    for part, measure, names in (("trees", known_tree, STUDIES), ("states", stability, studies)):
        if part in parts:
            rows = [{"Data": name} | measure(name) for name in names]
            save(pd.DataFrame(rows), f"support_{part}")
    if "states" in parts:
        states = last_states(worm := load("worm_ciliated"))
        match = adjusted_rand_score(states, worm.obs["cell_type"][states.index])
        print(f"The worm has {len(states.cat.categories)} states, which match at {match:.2f}.")
    if "atlas" in parts:
        adata = mf.datasets.tree(n_cells=1_000_000, n_types=32)
        fitting = seconds(lambda: mf.tl.fit(adata, "day", use_rep="X"))
        graphing = seconds(lambda: mf.tl.lineage_graph(adata, "cell_type"))
        print(f"On a million cells the graph takes {graphing / fitting:.2f} of the fit's time.")


if __name__ == "__main__":
    main()
