"""Tools: fit the flow, and ask it questions."""

from ._compare import compare, compare_fates, dynamic_genes
from ._drivers import drivers
from ._fates import fates
from ._fit import fit
from ._geometry import gae, geodesic_distances, phate
from ._paths import predict, trajectories
from ._perturb import perturb, screen
from ._trace import trace
from ._validate import validate
from ._velocity import transition_matrix, velocity

__all__ = [
    "compare",
    "compare_fates",
    "drivers",
    "dynamic_genes",
    "fates",
    "fit",
    "gae",
    "geodesic_distances",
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
