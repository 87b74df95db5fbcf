"""Results as tables."""

from ._abundance import abundance
from ._design import design
from ._fates import fate_fit, fate_range, fate_shares
from ._flows import group_flows
from ._paths import embedding, trajectories
from ._pseudobulk import pseudobulk
from ._samples import samples
from ._trends import gene_fit, gene_means, gene_trends, heatmap

__all__ = [
    "abundance",
    "design",
    "embedding",
    "fate_fit",
    "fate_range",
    "fate_shares",
    "gene_fit",
    "gene_means",
    "gene_trends",
    "group_flows",
    "heatmap",
    "pseudobulk",
    "samples",
    "trajectories",
]
