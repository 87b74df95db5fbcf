"""`pl.gene_trends` and `pl.heatmap`."""

from __future__ import annotations

from typing import Any

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D

from .._core.arrays import at_most
from .._data import keys
from .._data.results.bundles import grouped_paths
from .._data.store.fit import Fit
from ..get._trends import LEAST_EXPLAINED, Names, Trends
from ._scatter import colorbar
from ._style import (
    PanelAxes,
    dot,
    finish,
    label_ticks,
    legend,
    one_or_all,
    palette,
    panels,
    text,
    time_ticks,
)

_MOST_PANELS = 100
_MOST_NAMES = 80
_ALL_CELLS: dict[str, Any] = {"markerfacecolor": "white", "markersize": 5}


def gene_trends(
    adata: AnnData,
    genes: Names,
    *,
    groupby: str | None = None,
    groups: Names | None = None,
    n_paths: int = 0,
    gene_symbols: str | None = None,
    use_raw: bool | None = None,
    ncols: int = 4,
    key: str = keys.DEFAULT,
    ax: PanelAxes = None,
    show: bool | None = None,
) -> Axes | list[Axes] | None:
    """Plot each gene's trend, with the observed means as points to judge it by.

    The line and band are those of :func:`~mioflow_sc.get.gene_trends`. Open points are the means
    of all cells; filled ones are those of the cells that are in a group at that time, which early
    on may be only part of its lineage. A gene that :func:`~mioflow_sc.get.gene_fit` finds
    unreliable is dashed, and its title says why.

    Parameters
    ----------
    adata
        A fitted AnnData.
    genes, groupby, groups, gene_symbols, use_raw, key
        As in :func:`~mioflow_sc.get.gene_trends`.
    n_paths
        Also draw this many single cells' paths for each line.
    ncols
        Panels in a row.
    ax
        Axes to draw on, one for each gene.
    show
        Show the figure.

    Returns
    -------
    If not shown, the axes: a list of them for several genes.
    """
    fit = Fit(adata, key)
    trends = Trends(fit, genes, gene_symbols, use_raw)
    if len(trends.genes) > _MOST_PANELS:
        raise ValueError(f"{len(trends.genes)} genes are too many panels. Use mf.pl.heatmap.")
    grouped = grouped_paths(fit, groupby, groups)
    table, quality = trends.table(grouped), trends.quality()
    colors = {"all": "C0"} if groupby is None else palette(adata, groupby)
    observed = {} if groupby is None else trends.observed_by(groupby)
    sampled, rng = fit.timeline.times, np.random.default_rng(0)
    singles = {
        g: p.points[at_most(np.arange(len(p.points)), n_paths, rng)] for g, p in grouped.items()
    }

    axes = panels(len(trends.genes), ax, (3.0, 3.0), ncols)
    for i, (panel, (gene, row)) in enumerate(zip(axes, quality.iterrows(), strict=True)):
        for group, trend in table[table["gene"] == gene].groupby("group", sort=False):
            color, times = colors[group], trend["time"].to_numpy()
            dashes = "-" if row["reliable"] else "--"
            panel.plot(times, trend["mean"], dashes, color=color, lw=2, label=text(group))
            panel.fill_between(times, trend["lower"], trend["upper"], color=color, alpha=0.15, lw=0)
            if n_paths:
                values = trends.decoder(singles[group], slice(i, i + 1))[..., 0]
                lines = [np.c_[times, path] for path in values]
                panel.add_collection(LineCollection(lines, colors=color, lw=0.5, alpha=0.4))
            if group in observed:
                panel.scatter(sampled, observed[group][:, i], 25, color=color, ec="white", zorder=4)
        if groupby is None or groupby != fit.condition_key:
            panel.scatter(sampled, trends.observed[0][:, i], 25, fc="white", ec="black", zorder=3)
        panel.set_title(text(gene) + _caveat(row), fontsize="medium")
        label_ticks(panel, *time_ticks(fit.timeline), fit.time_key)
        if ax is not None or i % ncols == 0:
            panel.set_ylabel(
                "log-normalised expression" if trends.expression.is_unlogged else "expression"
            )

    entries = [(g if groupby else "trend", Line2D([], [], color=colors[g], lw=2)) for g in grouped]
    if groupby is None or groupby != fit.condition_key:
        entries.append(("observed, all cells", dot("black", **_ALL_CELLS)))
    if groupby is not None:
        entries.append(("observed, in group", dot("grey", markersize=4)))
    legend(axes[-1], entries, below=ax is None)
    return finish(one_or_all(axes), show, ax)


def _caveat(quality: Any) -> str:
    if quality["reliable"]:
        return ""
    if quality["variance_explained"] < LEAST_EXPLAINED:
        return f"\npoorly represented: {quality['variance_explained']:.0%} of variance"
    return "\npoor fit to the observed means"


def heatmap(
    adata: AnnData,
    genes: Names | None = None,
    *,
    n_genes: int = 40,
    groupby: str | None = None,
    groups: Names | None = None,
    gene_symbols: str | None = None,
    use_raw: bool | None = None,
    cmap: str = "viridis",
    key: str = keys.DEFAULT,
    ax: PanelAxes = None,
    show: bool | None = None,
) -> Axes | list[Axes] | None:
    """Plot trends as rows, each scaled from 0 to 1, in the order of the times at which they peak.

    An asterisk marks a gene of which the representation carries under 10%.

    Parameters
    ----------
    adata
        A fitted AnnData.
    genes
        By default the `n_genes` of all whose trends change most.
    n_genes
        How many genes to choose.
    groupby, groups, gene_symbols, use_raw, key
        As in :func:`~mioflow_sc.get.gene_trends`. Each group gets a panel with its own order.
    cmap
        Name of a colour map.
    ax
        Axes to draw on, one for each group.
    show
        Show the figure.

    Returns
    -------
    If not shown, the axes: a list of them for several groups.
    """
    if n_genes < 1:
        raise ValueError(f"n_genes must be at least 1, not {n_genes}.")
    fit = Fit(adata, key)
    trends, grouped = Trends(fit, genes, gene_symbols, use_raw), grouped_paths(fit, groupby, groups)
    n_rows = len(trends.genes) if genes is not None else min(n_genes, len(trends.genes))
    axes = panels(len(grouped), ax, (4.2, 1.5 + 0.14 * min(n_rows, _MOST_NAMES)))
    poor = trends.decoder.explained < LEAST_EXPLAINED
    for panel, (group, paths) in zip(axes, grouped.items(), strict=True):
        means = trends.decoder(paths.mean).T
        ranges = np.ptp(means, axis=1)
        rows = np.argsort(-ranges, kind="stable")[:n_rows]
        rows = rows[np.argsort(means[rows].argmax(axis=1), kind="stable")]
        scaled = (means[rows] - means[rows].min(axis=1, keepdims=True)) / (
            ranges[rows, None] + 1e-12
        )
        edges = np.r_[paths.times[0], (paths.times[1:] + paths.times[:-1]) / 2, paths.times[-1]]
        drawn = panel.pcolormesh(
            edges, np.arange(n_rows + 1) - 0.5, scaled, cmap=cmap, vmin=0, vmax=1, rasterized=True
        )
        names = [
            text(trends.genes[r]) + (" *" if poor[r] else "") for r in rows if n_rows <= _MOST_NAMES
        ]
        panel.set_yticks(range(len(names)), names, fontsize="x-small")
        panel.set(ylim=(n_rows - 0.5, -0.5), title=text(group) if groupby else "")
        label_ticks(panel, *time_ticks(fit.timeline), fit.time_key)
    colorbar(axes[-1], drawn, "scaled expression")
    return finish(one_or_all(axes), show, ax)
