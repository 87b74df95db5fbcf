"""Tools: fit the flow, and ask it questions."""

from ._fit import fit
from ._geometry import gae, geodesic_distances, phate
from ._paths import predict, trajectories
