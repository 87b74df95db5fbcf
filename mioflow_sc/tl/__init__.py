"""Tools: fit the flow, and ask it questions."""

from ._compare import compare, compare_abundance, compare_fates, compare_pace, dynamic_genes
from ._fit import fit
from ._genes import drivers, gene_modules
from ._geometry import gae, geodesic_distances, phate
from ._ingest import cell_time, ingest
from ._lineage import fates, lineage_graph, trace
from ._paths import predict, trajectories, transition_matrix, velocity
from ._perturb import perturb, screen
from ._validate import validate

__all__ = [
    "cell_time",
    "compare",
    "compare_abundance",
    "compare_fates",
    "compare_pace",
    "drivers",
    "dynamic_genes",
    "fates",
    "fit",
    "gae",
    "gene_modules",
    "geodesic_distances",
    "ingest",
    "lineage_graph",
    "perturb",
    "phate",
    "predict",
    "screen",
    "trace",
    "trajectories",
    "transition_matrix",
    "validate",
    "velocity",
]
