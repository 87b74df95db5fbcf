"""Tools: fit the flow, and ask it questions."""

from ._compare import compare, dynamic_genes
from ._conditions import compare_abundance, compare_fates, compare_pace
from ._drivers import drivers
from ._fates import fates
from ._fit import fit
from ._geometry import gae, geodesic_distances, phate
from ._ingest import cell_time, ingest
from ._lineage_graph import lineage_graph
from ._modules import gene_modules
from ._paths import predict, trajectories
from ._perturb import perturb, screen
from ._trace import trace
from ._validate import validate
from ._velocity import transition_matrix, velocity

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
