"""Plots. Each takes `ax` and `show` as scanpy's do."""

from ._checks import losses, samples, validation
from ._embeddings import animate, fates, growth, stream, trace, trajectories
from ._genes import gene_modules, gene_trends, heatmap
from ._shares import abundance, fate_fit, fate_range, fate_shares
from ._tables import compare_abundance, compare_fates, compare_pace, perturb, ranked_genes, volcano
from ._tree import lineage_graph, sankey

__all__ = [
    "abundance",
    "animate",
    "compare_abundance",
    "compare_fates",
    "compare_pace",
    "fate_fit",
    "fate_range",
    "fate_shares",
    "fates",
    "gene_modules",
    "gene_trends",
    "growth",
    "heatmap",
    "lineage_graph",
    "losses",
    "perturb",
    "ranked_genes",
    "samples",
    "sankey",
    "stream",
    "trace",
    "trajectories",
    "validation",
    "volcano",
]
