"""`pl.abundance`."""

from __future__ import annotations

from typing import Any

from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from .. import get
from .._data import keys
from .._data.inputs.cells import find_names
from .._data.inputs.genes import Names
from .._data.store.fit import Fit
from ._colors import Palette, group_colors
from ._legends import legend, line
from ._style import PanelAxes, finish, label_ticks, one_or_all, panels, text, time_ticks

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
