"""Plots. Each takes `ax` and `show` as scanpy's do."""

from ._abundance import abundance
from ._conditions import compare_abundance, compare_fates, compare_pace, perturb
from ._diagnostics import losses, validation
from ._evidence import ranked_genes, volcano
from ._fate_summaries import fate_fit, fate_range, fate_shares
from ._fates import fates, growth, trace
from ._genes import gene_trends
from ._lineage_graph import lineage_graph
from ._motion import animate, stream, trajectories
from ._samples import samples
from ._sankey import sankey
from ._shapes import gene_modules, heatmap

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
