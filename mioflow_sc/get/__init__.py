"""Results as tables."""

from ._fates import abundance, fate_fit, fate_range, fate_shares, group_flows
from ._paths import embedding, trajectories
from ._samples import design, pseudobulk, samples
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
