"""Results as tables."""

from ._flows import group_flows
from ._paths import trajectories
from ._trends import gene_fit, gene_trends

__all__ = ["gene_fit", "gene_trends", "group_flows", "trajectories"]
