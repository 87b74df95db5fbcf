"""The tree, the cells' order, passing genes and fates, on studies whose lineage is known.

The scorer and the baselines are those of `bench/routes.py` in the folder that MIOFLOW_SC_SHARED
names. The second table puts the paper's diffusion operator and geodesic in place of our graph.
"""

from __future__ import annotations

import json
import warnings
from unittest.mock import patch

import numpy as np
import pandas as pd
import torch
from scipy import sparse
from scipy.spatial.distance import squareform
from sklearn.neighbors import kneighbors_graph

import mioflow_sc as mf
from benchmarks.common.studies import available, load, reference
from benchmarks.common.tables import save
from mioflow_sc._mioflow.geodesic import diffusion_operator, geodesic
from mioflow_sc._transport import graph, settings

STUDIES = ["worm_sampled", "worm_ciliated", "yuzwa2017", "treutlein2014", "termeg2025"]
METHODS = {"mioflow_sc": "mioflow-sc", "plain": "Plain", "PAGA": "PAGA", "Slingshot": "Slingshot"}
MEASURES = {
    "tree": "Tree",
    "ends": "End states",
    "order": "Order",
    "peaks": "Peaks",
    "false_peaks": "False peaks",
    "fates": "Fates",
}
ASIDE = {
    "semrau2017": {
        "Pluripotency": [],
        "Post-implantation_Epiblast": ["Pluripotency"],
        "Neuroectoderm": ["Post-implantation_Epiblast"],
        "Extraembryonic_Endoderm": ["Post-implantation_Epiblast"],
    },
    "hsmm": {"proliferating": [], "myotube": ["proliferating"], "mesenchymal": []},
}
"""Each type's parents, in studies on which no rule was chosen. These are model-labelled."""
GEOMETRY = mf.Geometry(knn=settings.GRAPH_NEIGHBOURS)


def operator(samples: list[np.ndarray]) -> sparse.csr_array:
    """Return the kernel whose random walk is the paper's diffusion operator."""
    walk, stationary = diffusion_operator(np.concatenate(samples).astype(float), GEOMETRY)
    np.fill_diagonal(walk, 0)
    return sparse.csr_array(len(walk) * stationary[:, None] * walk * (walk > 1e-4))


def geodesic_neighbours(samples: list[np.ndarray]) -> sparse.csr_array:
    """Return our graph, with the neighbours chosen by the paper's diffusion geodesic."""
    distances = squareform(geodesic(np.concatenate(samples), GEOMETRY, torch.float32).numpy())
    near = sparse.csr_array(kneighbors_graph(distances, GEOMETRY.knn, metric="precomputed"))
    neighbourhoods = near + sparse.eye_array(len(distances))
    return sparse.csr_array((near + near.T) * (neighbourhoods @ neighbourhoods.T))


def scores(name: str) -> pd.DataFrame:
    adata = load(name)
    if name in ASIDE:  # Only their trees are scored, which needs no genes.
        adata.X, adata.uns["parents"] = None, json.dumps(ASIDE[name])
    table = reference("routes").scores(adata)
    return table.reindex(columns=list(MEASURES)).rename(index=METHODS, columns=MEASURES)


def main() -> None:
    warnings.simplefilter("ignore", UserWarning)
    if available([*STUDIES, *ASIDE]) != [*STUDIES, *ASIDE]:
        return
    table = pd.concat({name: scores(name) for name in STUDIES}, names=["Data", "Method"])
    trees = table["Tree"].unstack(sort=False)
    trees.loc["Mean"] = trees.mean()
    save(trees.reset_index(), "out_of_step_trees")
    ordering = table.query("Method in ('mioflow-sc', 'Plain')").drop(columns="Tree")
    save(ordering.reset_index(), "out_of_step_cells")
    aside = pd.DataFrame({name: scores(name)["Tree"] for name in ASIDE}).T
    save(aside.reset_index(names="Data"), "out_of_step_aside")

    graphs = {"Shared neighbours": table.loc["worm_sampled", "mioflow-sc"]}
    for label, weights in {"Diffusion operator": operator, "Geodesic": geodesic_neighbours}.items():
        with patch.object(graph, "shared_neighbours", weights):
            graphs[label] = scores("worm_sampled").loc["mioflow-sc"]
    save(pd.DataFrame(graphs).T.reset_index(names="Graph"), "out_of_step_graphs")


if __name__ == "__main__":
    main()
