"""`pl.fate_shares`, `pl.fate_range` and `pl.fate_fit`.

`pl.abundance`.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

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
from ._style import (
    Palette,
    PanelAxes,
    dot,
    finish,
    group_colors,
    label_ticks,
    legend,
    line,
    lineage_colors,
    one_or_all,
    panels,
    text,
    time_ticks,
)

_STEPS = 50
_FEW_CELLS = 10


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
    adata
        An AnnData with :func:`~mioflow_sc.tl.fates`.
    groupby
        Column of `obs` whose groups each get a panel.
    ncols
        Panels in a row.
    palette
        As in :func:`~mioflow_sc.pl.gene_trends`.
    key
        Name of the fit.
    ax
        Axes to draw on, one for each group.
    show
        Show the figure.

    Returns
    -------
    If not shown, the axes: a list of them for several groups.
    """
    fit, table = Fit(adata, key), get.fate_shares(adata, groupby=groupby, key=key)
    query, times = stored_fates(fit)[0], np.unique(table["time"])
    colors, present = lineage_colors(adata, query.cluster_key, key, palette), set(table["group"])
    groups = (
        ["all"] if groupby is None else [g for g in group_colors(adata, groupby) if g in present]
    )
    axes, places = panels(len(groups), ax, (3.6, 3.6), ncols), np.arange(len(times))
    every = -(-len(times) // 12)
    for panel, group in zip(axes, groups, strict=True):
        shares = table[table["group"] == group].pivot(index="time", columns="fate", values="share")
        shares = shares.reindex(times, fill_value=0)[query.states]
        for (state, heights), tops in zip(
            shares.items(), shares.cumsum(axis=1).to_numpy().T, strict=True
        ):
            panel.bar(places, heights, 0.85, tops - heights, color=colors.get(state, "0.5"))
        labels = [text(fit.timeline.label(time)) for time in times[::every]]
        label_ticks(panel, places[::every], labels, fit.time_key)
        panel.set(ylim=(0, 1), ylabel="share of cells", title=text(group) if groupby else "")
    entries = [(state, Patch(color=colors.get(state, "0.5"))) for state in query.states]
    legend(axes[-1], entries, below=ax is None, title="fate")
    return finish(one_or_all(axes), show, ax)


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
    adata
        An AnnData with :func:`~mioflow_sc.tl.fates`.
    fates
        The end states to draw. By default all.
    chance
        As in :func:`~mioflow_sc.get.fate_range`.
    ncols
        Panels in a row.
    palette
        As in :func:`~mioflow_sc.pl.gene_trends`.
    key
        Name of the fit.
    ax
        Axes to draw on, one for each fate.
    show
        Show the figure.

    Returns
    -------
    If not shown, the axes: a list of them for several fates.
    """
    fit = Fit(adata, key)
    query, table = stored_fates(fit)
    states = query.states
    if fates is not None:
        states = [states[i] for i in find_names(fates, states, "fate")]
    cells = np.flatnonzero(query.undecided(fit) & (fit.times < fit.timeline.times[-1]))
    if not len(cells):
        raise ValueError("Every cell is in an end state already, so no fate can move.")
    bounds, colors = (
        get.fate_range(adata, chance=chance, key=key),
        lineage_colors(adata, query.cluster_key, key, palette),
    )
    axes = panels(len(states), ax, (3.2, 3.0), ncols)
    for panel, state in zip(axes, states, strict=True):
        values = np.c_[bounds["lower"][state], table[state], bounds["upper"][state]][cells]
        steps = np.array_split(values[values[:, 1].argsort()], min(_STEPS, len(cells)))
        lower, middle, upper = np.transpose([step.mean(axis=0) for step in steps])
        ranks, color = (np.arange(len(steps)) + 0.5) / len(steps), colors.get(state, "C0")
        panel.fill_between(ranks, lower, upper, color=color, alpha=0.3, lw=0)
        panel.plot(ranks, middle, color=color)
        panel.set(xlim=(0, 1), ylim=(0, 1), title=text(state))
        panel.set(xlabel="undecided cells, by rank", ylabel="probability")
    return finish(one_or_all(axes), show, ax)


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
    adata
        An AnnData with :func:`~mioflow_sc.tl.fates`.
    clone_key
        As in :func:`~mioflow_sc.get.fate_fit`.
    palette
        As in :func:`~mioflow_sc.pl.gene_trends`.
    key
        Name of the fit.
    ax
        Axes to draw on.
    show
        Show the figure.

    Returns
    -------
    If not shown, the axes.
    """
    table = get.fate_fit(adata, clone_key, key=key)
    colors = lineage_colors(adata, stored_fates(Fit(adata, key))[0].cluster_key, key, palette)
    (panel,), entries = panels(1, ax, (4.8, 4.2)), []
    panel.plot([0, 1], [0, 1], color="0.7", lw=1, ls="--", zorder=0)
    for state, rows in table.groupby("fate", observed=True):
        color, sizes = (
            colors.get(state, "C0"),
            12 + 150 * (rows["n_cells"] / table["n_cells"].max()) ** 0.5,
        )
        faces = [color if n >= _FEW_CELLS else "none" for n in rows["n_cells"]]
        panel.scatter(
            rows["predicted"],
            rows["observed"],
            sizes,
            facecolors=faces,
            edgecolors=[color],
            alpha=0.8,
        )
        entries.append((state, dot(color)))
    title = (
        "skill {skill:.2f}, miscalibration {miscalibration:.2f}\n"
        "{n_cells:,} cells of {n_clones:,} unseen clones"
    )
    panel.set_title(title.format(**table.attrs), fontsize="medium")
    panel.set(xlim=(-0.04, 1.04), ylim=(-0.04, 1.04))
    panel.set(xlabel="predicted probability", ylabel="share of later clone mates")
    legend(panel, entries, title="fate")
    return finish(panel, show, ax)


_MOST_PANELS = 100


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
    adata
        A fitted AnnData.
    cluster_key, groupby, key
        As in :func:`~mioflow_sc.get.abundance`. Each type gets a panel, and each group a line.
    clusters
        The types to draw. By default all.
    ncols
        Panels in a row.
    palette
        Colours of the groups, as in :func:`~mioflow_sc.pl.gene_trends`.
    ax
        Axes to draw on, one for each type.
    show
        Show the figure.

    Returns
    -------
    If not shown, the axes: a list of them for several types.
    """
    fit, table = Fit(adata, key), get.abundance(adata, cluster_key, groupby=groupby, key=key)
    names = list(table["cluster"].unique())
    if clusters is not None:
        names = [names[place] for place in find_names(clusters, names, "cluster")]
    if len(names) > _MOST_PANELS:
        raise ValueError(f"{len(names)} types are too many panels. Name some in clusters=.")
    colors = group_colors(adata, groupby, palette)
    axes = panels(len(names), ax, (3.0, 2.9), ncols)
    for i, (panel, name) in enumerate(zip(axes, names, strict=True)):
        for group, rows in table[table["cluster"] == name].groupby("group", sort=False):
            color, times = colors[group], rows["time"].to_numpy()
            panel.plot(times, rows["share"], "o-", color=color, ms=4, label=text(group))
            panel.fill_between(
                times, rows["ci_lower"], rows["ci_upper"], color=color, alpha=0.12, lw=0
            )
        panel.set_title(text(name), fontsize="medium")
        label_ticks(panel, *time_ticks(fit.timeline), fit.time_key)
        if ax is not None or i % ncols == 0:
            panel.set_ylabel("share of cells")
    entries: list[tuple[str, Any]] = [
        (group if groupby else "share", line(colors[group])) for group in table["group"].unique()
    ]
    shaded = f"95% CI, from {table.attrs['replication']}s"
    legend(axes[-1], [*entries, (shaded, Patch(color="grey", alpha=0.25, lw=0))], below=ax is None)
    return finish(one_or_all(axes), show, ax)
