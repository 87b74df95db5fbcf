"""The tree, the links between samples and the fates, on studies whose lineage is known."""

from __future__ import annotations

from itertools import pairwise

import anndata as ad
import networkx as nx
import numpy as np
import pandas as pd
from sklearn.neighbors import NearestNeighbors

import mioflow_sc as mf
from benchmarks import peers
from benchmarks.common.runs import OURS, SEEDS, Row, grid, results, run
from benchmarks.common.studies import load, log_normalised
from benchmarks.common.tuning import Grid, best_setting, default_setting, with_setting
from benchmarks.lineage import known_trees as known

OTHERS = ["hsmm", "semrau2017"]
"""No rule or setting for lineages was chosen on these."""
IN_VIEW = ["termeg2025", "treutlein2014", "worm_ciliated", "worm_sampled", "yuzwa2017"]
"""Ours were chosen with these in view, and so are the peers' settings."""
STUDIES = [*OTHERS, *IN_VIEW]
WORMS = ["worm_ciliated", "worm_sampled"]
SUPPORTED = 0.9
"""The support from which an edge is not called doubtful."""
PAGA = {"n_neighbors": [15, 5, 10, 30, 60], "threshold": [0.0, 0.03, 0.1, 0.2, 0.3, 0.5]}
"""The settings that are tried. The first of each is the default, with which no edge is cut."""
MOSCOT = {"epsilon": [0.001, 0.01, 0.1], "tau_a": [1.0, 0.99, 0.9, 0.7]}
"""The same for moscot."""


def analyse(adata: ad.AnnData, tree: nx.DiGraph, seed: int, **options: object) -> Row:
    """Fit a study, which gains the fates of the true end states, and return its scores."""
    types = adata.obs["cell_type"]
    mf.tl.fit(adata, "time", use_rep="X_ref", rng=seed, **options)
    edges = mf.tl.lineage_graph(adata, "cell_type", rng=seed)
    pairs = edges.set_index(["source", "target"])
    supported = pairs.index[pairs["support"] >= SUPPORTED]
    links = known.as_links(mf.get.group_flows(adata, "cell_type"), adata.obs)
    mf.tl.cell_time(adata)
    mf.tl.fates(adata, "cell_type", terminal=known.leaves(tree))
    return {
        "tree": known.f1(set(pairs.index[pairs["branch"]]), set(tree.edges)),
        "supported": len(supported),
        "from_an_ancestor": sum(nx.has_path(tree, *edge) for edge in supported),
        "links": known.right_links(*links, adata.obs, tree),
        "order": known.in_order(adata.obs["mioflow_cell_time"], types, tree),
        "fates": known.on_descendants(adata.obsm["mioflow_fates"], types, tree),
    }


def peaks(adata: ad.AnnData, tree: nx.DiGraph) -> Row:
    """Score the trends along cell time, in a fitted study of counts."""

    def trends(genes: list[str], end: str) -> pd.DataFrame:
        table = mf.get.gene_trends(adata, genes, groupby="cell_type", groups=end, along="cell_time")
        return table.pivot(index="time", columns="gene", values="mean")

    logs = log_normalised(adata)
    return dict(zip(["peaks", "false_peaks"], known.peaks(logs, tree, trends), strict=True))


def ours(data: str, seed: int) -> Row:
    adata = load(data)
    tree = known.true_tree(data)
    row = analyse(adata, tree, seed)
    return row | peaks(adata, tree) if data in WORMS else row


def paga(data: str) -> list[Row]:
    """Score PAGA's tree. It knows no time, so each of its parts starts at its earliest type."""
    adata = load(data)
    adata = adata[adata.obs["cell_type"].notna()]
    types = adata.obs["cell_type"].cat.categories
    mean_times = adata.obs.groupby("cell_type", observed=True)["time"].mean()
    true = set(known.true_tree(data).edges)
    arrays = {"points": adata.obsm["X_ref"], "codes": adata.obs["cell_type"].cat.codes.to_numpy()}
    trees = peers.call("paga", {"n_neighbors": PAGA["n_neighbors"]}, **arrays)["trees"]
    rows = []
    for setting in grid(**PAGA):
        weights = trees[PAGA["n_neighbors"].index(setting["n_neighbors"])]
        joined = (weights + weights.T) > setting["threshold"]
        forest = nx.from_pandas_adjacency(pd.DataFrame(joined, types, types))
        roots = [mean_times[list(part)].idxmin() for part in nx.connected_components(forest)]
        edges = {edge for root in roots for edge in nx.bfs_edges(forest, root)}
        rows.append(setting | {"tree": known.f1(edges, true)})
    return rows


def moscot(data: str, epsilon: float, tau_a: float) -> Row:
    adata = load(data)
    tree = known.true_tree(data)
    members = pd.get_dummies(adata.obs["cell_type"], dtype=float)
    ends = members[known.leaves(tree)]
    found = peers.call(
        "moscot",
        {"epsilon": epsilon, "tau_a": tau_a},
        points=adata.obsm["X_ref"],
        times=adata.obs["time"].to_numpy(float),
        ends=ends.to_numpy(),
        types=members.to_numpy(),
    )
    row = {"links": known.right_links(found["sent"], found["received"], adata.obs, tree)}
    for method in ("moscot", "CellRank"):
        # Like ours, the fates are shares of what reaches any end state.
        reached = pd.DataFrame(found[method] + 1e-12, ends.index, ends.columns)
        fates = reached.div(reached.sum(axis=1), axis=0)
        row[f"fates_{method}"] = known.on_descendants(fates, adata.obs["cell_type"], tree)
    return row


def neighbours(data: str) -> Row:
    """Link each cell to its five nearest at the other time: the plainest baseline."""
    adata = load(data)
    members = pd.get_dummies(adata.obs["cell_type"]).to_numpy(float)
    points = adata.obsm["X_ref"]

    def linked(cells: np.ndarray, among: np.ndarray) -> np.ndarray:
        nearest = NearestNeighbors(n_neighbors=5).fit(points[among]).kneighbors_graph(points[cells])
        return members[cells].T @ (nearest @ members[among])

    intervals = list(pairwise(adata.obs.groupby("time").indices.values()))
    sent = np.array([linked(earlier, later) for earlier, later in intervals])
    received = np.array([linked(later, earlier).T for earlier, later in intervals])
    return {"links": known.right_links(sent, received, adata.obs, known.true_tree(data))}


def default_and_tuned(name: str, tried: Grid, score: str, label: str) -> pd.DataFrame:
    """Return a peer's score on each study, with its defaults and tuned on those in view."""
    runs = results(name).set_index("data")
    tuned = best_setting(runs.loc[IN_VIEW], tried, score)
    settings = {label: default_setting(tried), f"{label}, tuned": tuned}
    return pd.DataFrame({words: with_setting(runs, s)[score] for words, s in settings.items()})


def measure() -> None:
    run("trees", ours, grid(data=STUDIES, seed=SEEDS))


def measure_peers() -> None:
    run("trees_neighbours", neighbours, grid(data=STUDIES), peer=True)
    run("trees_paga", paga, grid(data=STUDIES), peer=True)
    run("trees_moscot", moscot, grid(data=STUDIES, **MOSCOT), peer=True)


def tables() -> dict[str, pd.DataFrame]:
    means = results("trees").groupby("data").mean()

    def beside(score: str, *others: pd.DataFrame | pd.Series) -> pd.DataFrame:
        table = pd.concat([means[score].rename(OURS), *others], axis=1)
        return table.loc[STUDIES].dropna(subset=OURS).rename_axis("Study")

    hindsight = results("trees_paga").groupby("data")["tree"].max().rename("PAGA, best for each")
    edges = beside("tree", default_and_tuned("trees_paga", PAGA, "tree", "PAGA"), hindsight)
    edges.loc["Mean"] = edges.mean()
    nearest = results("trees_neighbours").set_index("data")["links"].rename("Nearest neighbours")
    fates = [
        default_and_tuned("trees_moscot", MOSCOT, f"fates_{method}", method)
        for method in ("moscot", "CellRank")
    ]
    columns = {
        "supported": "Supported edges",
        "from_an_ancestor": "From a true ancestor",
        "order": "Order",
        "peaks": "Peaks",
        "false_peaks": "False peaks",
    }
    return {
        "trees_edges": edges,
        "trees_links": beside(
            "links", default_and_tuned("trees_moscot", MOSCOT, "links", "moscot"), nearest
        ),
        "trees_fates": beside("fates", *fates),
        "trees_details": means.loc[STUDIES, list(columns)]
        .rename(columns=columns)
        .rename_axis("Study"),
    }
