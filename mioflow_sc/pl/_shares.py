"""Plots of the shares of fates and cell types, and of how far the fates can be trusted."""

from __future__ import annotations

from collections.abc import Iterable
from math import ceil

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from .. import get
from .._anndata import keys
from .._anndata.cells import find_names
from .._anndata.genes import Names
from .._store.fates import stored_fates
from .._store.fit import Fit
from .._utils.docs import doc_params
from ._style import (
    MOST_PANELS,
    MOST_TIME_LABELS,
    Palette,
    PanelAxes,
    curve_entries,
    dot,
    escape,
    finish,
    finish_panels,
    group_colors,
    label_ticks,
    label_y,
    legend,
    lineage_colors,
    panels,
    shade,
    time_axis,
    wrapped,
)

_RANK_BINS = 50
"""`fate_range` averages the ranked cells in at most so many bins. A choice of style."""
_FEWEST_CELLS_FILLED = 10
"""`fate_fit` draws a bin of fewer cells hollow. A convention."""


@doc_params
def fate_shares(
    adata: AnnData,
    *,
    groupby: str | None = None,
    ncols: int = 4,
    palette: Palette = None,
    key: str = keys.DEFAULT,
    ax: PanelAxes = None,
    show: bool | None = None,
) -> Axes | list[Axes] | None:
    """Plot the share of each time's cells that is bound for each fate, as stacked bars.

    Parameters
    ----------
    %(adata_with_fates)s
    groupby
        Column of `obs` whose groups each get a panel.
    key, show, ncols, palette
        As in :func:`~mioflow_sc.pl.gene_trends`.
    ax
        Axes to draw on, one for each group.

    Returns
    -------
    If not shown, the axes: a list of them for several groups.
    """
    fit = Fit(adata, key)
    table = get.fate_shares(adata, groupby=groupby, key=key)
    query, _ = stored_fates(fit)
    colors = lineage_colors(adata, query.cluster_key, key, palette)
    colors = {fate: colors.get(fate, "0.5") for fate in query.states}
    # The panels have the order of the column's categories.
    present = set(table["group"])
    groups = [group for group in group_colors(adata, groupby) if group in present]
    times = np.unique(table["time"])
    x = np.arange(len(times))
    stride = ceil(len(times) / MOST_TIME_LABELS)

    axes = panels(len(groups), ax, (3.6, 3.6), ncols)
    for panel, group in zip(axes, groups, strict=True):
        shares = table[table["group"] == group].pivot(index="time", columns="fate", values="share")
        # A group keeps an empty place at a time when it was not sampled, so the panels line up.
        shares = shares.reindex(times, fill_value=0)[query.states]
        bottoms = shares.cumsum(axis=1) - shares
        for fate, color in colors.items():
            panel.bar(x, shares[fate], width=0.85, bottom=bottoms[fate], color=color)
        label_ticks(panel, x[::stride], map(fit.timeline.label, times[::stride]), fit.time_key)
        panel.set(ylim=(0, 1), ylabel="share of cells", title=wrapped(group) if groupby else "")
    entries = [(fate, Patch(color=color)) for fate, color in colors.items()]
    legend(axes[-1], entries, below=ax is None, title="fate")
    return finish_panels(axes, show, ax)


@doc_params
def fate_range(
    adata: AnnData,
    fates: Names | None = None,
    *,
    chance: float | Iterable[float] = (0.5, 2),
    ncols: int = 4,
    palette: Palette = None,
    key: str = keys.DEFAULT,
    ax: PanelAxes = None,
    show: bool | None = None,
) -> Axes | list[Axes] | None:
    """Plot how far the undecided cells' fates move if cells diffuse less, or more.

    Cells are ranked by their probability, which is the line. The band is the mean range there.

    Parameters
    ----------
    %(adata_with_fates)s
    fates
        The end states to draw. By default all.
    chance
        As in :func:`~mioflow_sc.get.fate_range`.
    key, show, ncols, palette
        As in :func:`~mioflow_sc.pl.gene_trends`.
    ax
        Axes to draw on, one for each fate.

    Returns
    -------
    If not shown, the axes: a list of them for several fates.
    """
    fit = Fit(adata, key)
    query, table = stored_fates(fit)
    if fates is not None:
        table = table.iloc[:, find_names(fates, query.states, "fate")]
    cells = np.flatnonzero(query.undecided(fit) & (fit.times < fit.timeline.times[-1]))
    if not len(cells):
        raise ValueError("Every cell is in an end state already, so no fate can move.")
    bounds = get.fate_range(adata, chance=chance, key=key)
    colors = lineage_colors(adata, query.cluster_key, key, palette)
    n_bins = min(_RANK_BINS, len(cells))
    ranks = (np.arange(n_bins) + 0.5) / n_bins

    axes = panels(table.shape[1], ax, (3.2, 3.0), ncols)
    for panel, fate in zip(axes, table, strict=True):
        values = np.c_[bounds["lower"][fate], table[fate], bounds["upper"][fate]][cells]
        bins = np.array_split(values[values[:, 1].argsort()], n_bins)
        lower, probability, upper = np.transpose([rows.mean(axis=0) for rows in bins])
        color = colors.get(fate, "C0")
        panel.fill_between(ranks, lower, upper, color=color, alpha=0.3, lw=0)
        panel.plot(ranks, probability, color=color)
        panel.set(xlim=(0, 1), ylim=(0, 1), title=wrapped(fate))
        panel.set(xlabel="undecided cells, by rank", ylabel="probability")
    return finish_panels(axes, show, ax)


@doc_params
def fate_fit(
    adata: AnnData,
    clone_key: str | None = None,
    *,
    palette: Palette = None,
    key: str = keys.DEFAULT,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Plot fate probabilities against what the cells' clones became.

    Calibrated probabilities lie on the diagonal. A point is a bin of cells, and is hollow if there
    are fewer than ten.

    Parameters
    ----------
    %(adata_with_fates)s
    clone_key
        As in :func:`~mioflow_sc.get.fate_fit`.
    palette
        As in :func:`~mioflow_sc.pl.gene_trends`.
    key, ax, show
        As in :func:`~mioflow_sc.pl.trajectories`.

    Returns
    -------
    If not shown, the axes.
    """
    table = get.fate_fit(adata, clone_key, key=key)
    query, _ = stored_fates(Fit(adata, key))
    colors = lineage_colors(adata, query.cluster_key, key, palette)
    (panel,) = panels(1, ax, (4.8, 4.2))
    panel.plot([0, 1], [0, 1], color="0.7", lw=1, ls="--", zorder=0)
    entries = []
    for fate, bins in table.groupby("fate", observed=True):
        color = colors.get(fate, "C0")
        panel.scatter(
            bins["predicted"],
            bins["observed"],
            s=12 + 150 * (bins["n_cells"] / table["n_cells"].max()) ** 0.5,
            facecolors=[color if n >= _FEWEST_CELLS_FILLED else "none" for n in bins["n_cells"]],
            edgecolors=[color],
            alpha=0.8,
        )
        entries.append((fate, dot(color)))
    title = (
        "skill {skill:.2f}, miscalibration {miscalibration:.2f}\n"
        "{n_cells:,} cells of {n_clones:,} unseen clones"
    )
    panel.set_title(title.format(**table.attrs), fontsize="medium")
    panel.set(xlim=(-0.04, 1.04), ylim=(-0.04, 1.04))
    panel.set(xlabel="predicted probability", ylabel="share of later clone mates")
    legend(panel, entries, title="fate")
    return finish(panel, show, ax)


@doc_params
def abundance(
    adata: AnnData,
    cluster_key: str,
    *,
    groupby: str | None = None,
    clusters: Names | None = None,
    ncols: int = 4,
    palette: Palette = None,
    key: str = keys.DEFAULT,
    ax: PanelAxes = None,
    show: bool | None = None,
) -> Axes | list[Axes] | None:
    """Plot the share of each cell type over time, with its 95% interval.

    Parameters
    ----------
    %(adata)s
    cluster_key, groupby, key
        As in :func:`~mioflow_sc.get.abundance`. Each type gets a panel, and each group a line.
    clusters
        The types to draw. By default all.
    show, ncols
        As in :func:`~mioflow_sc.pl.gene_trends`.
    palette
        Colours of the groups, as in :func:`~mioflow_sc.pl.gene_trends`.
    ax
        Axes to draw on, one for each type.

    Returns
    -------
    If not shown, the axes: a list of them for several types.
    """
    fit = Fit(adata, key)
    table = get.abundance(adata, cluster_key, groupby=groupby, key=key)
    types = list(table["cluster"].unique())
    if clusters is not None:
        types = [types[i] for i in find_names(clusters, types, "cluster")]
    if len(types) > MOST_PANELS:
        raise ValueError(f"{len(types)} types are too many panels. Name some in clusters=.")
    # Without groups, each type has its own colour, and the legend's line is grey.
    colors = group_colors(adata, groupby, palette if groupby or palette else ["0.5"])
    type_colors = group_colors(adata, cluster_key)

    axes = panels(len(types), ax, (3.0, 2.9), ncols)
    for panel, cell_type in zip(axes, types, strict=True):
        for group, rows in table[table["cluster"] == cell_type].groupby("group", sort=False):
            times = rows["time"].to_numpy()
            color = colors[group] if groupby or palette else type_colors.get(cell_type, "0.6")
            panel.plot(times, rows["share"], "o-", color=color, ms=4, label=escape(group))
            shade(panel, times, rows["ci_lower"], rows["ci_upper"], color)
        panel.set_title(wrapped(cell_type), fontsize="medium")
        time_axis(panel, fit)
    label_y(axes, "share of cells", ncols, ax)
    entries = curve_entries(
        table["group"].unique(),
        colors,
        name=None if groupby else "share",
        band=f"95% CI, from {table.attrs['replication']}s",
    )
    legend(axes[-1], entries, below=ax is None)
    return finish_panels(axes, show, ax)
