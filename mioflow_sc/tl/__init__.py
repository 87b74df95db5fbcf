"""Tools: fit the flow, and ask it questions."""

from ._fates import drivers, fates
from ._fit import fit
from ._geometry import gae, geodesic_distances, phate
from ._paths import predict, trajectories
from ._perturb import perturb
from ._trace import trace
from ._validate import validate
from ._velocity import transition_matrix, velocity

__all__ = [
    "drivers",
    "fates",
    "fit",
    "gae",
    "geodesic_distances",
    "perturb",
    "phate",
    "predict",
    "trace",
    "trajectories",
    "transition_matrix",
    "validate",
    "velocity",
]
