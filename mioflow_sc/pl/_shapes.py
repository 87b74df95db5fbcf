"""`pl.heatmap` and `pl.gene_modules`: many trends at once, each scaled from 0 to 1."""

from __future__ import annotations

import textwrap
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from .. import get
from .._data import keys
from .._data.inputs.genes import Names
from .._data.store.fit import Fit
from .._data.store.groups import Groupby
from ._colors import Palette, lineage_colors
from ._legends import legend, line
from ._scatter import colorbar
from ._style import PanelAxes, finish, one_or_all, panels, text, time_axis

_MOST_NAMES = 80
_EXAMPLES = 3
_ASKED = ("groupby", "groups", "gene_symbols", "use_raw", "key")


def heatmap(
    adata: AnnData,
    genes: Names | None = None,
    *,
    n_genes: int = 40,
    groupby: Groupby = None,
    groups: Names | None = None,
    along: keys.Along = "time",
    shared: bool = False,
    gene_symbols: str | None = None,
    use_raw: bool | None = None,
    obsm: str | None = None,
    cmap: str = "viridis",
    ncols: int = 4,
    key: str = keys.DEFAULT,
    ax: PanelAxes = None,
    show: bool | None = None,
) -> Axes | list[Axes] | None:
    """Plot trends as rows, each scaled from 0 to 1, in the order of the times at which they peak.

    An asterisk marks a trend that :func:`~mioflow_sc.get.gene_fit` doubts. The numbers are those
    of :func:`~mioflow_sc.get.heatmap`.

    Parameters
    ----------
    adata
        A fitted AnnData.
    genes
        By default the `n_genes` of all whose trends change most.
    n_genes
        How many genes to choose.
    groupby, groups, along, gene_symbols, use_raw, obsm, key
        As in :func:`~mioflow_sc.get.gene_trends`. Each group gets a panel.
    shared
        Give all panels the same genes, in one order and on one scale, so that they can be compared.
    cmap
        Name of a colour map.
    ncols
        Panels in a row.
    ax
        Axes to draw on, one for each group.
    show
        Show the figure.

    Returns
    -------
    If not shown, the axes: a list of them for several groups.
    """
    fit = Fit(adata, key)
    options: dict[str, Any] = dict(gene_symbols=gene_symbols, use_raw=use_raw, obsm=obsm, key=key)
    options |= {"groupby": groupby, "groups": groups, "along": along, "shared": shared}
    table = get.heatmap(adata, genes, n_genes=n_genes, **options)
    grouped = table.groupby("group", sort=False)
    n_rows = len(table) // len(table[["group", "time"]].drop_duplicates())
    axes = panels(len(grouped), ax, (4.2, 1.5 + 0.14 * min(n_rows, _MOST_NAMES)), ncols)
    for panel, (group, rows) in zip(axes, grouped, strict=True):
        times, scaled = rows["time"].unique(), rows["scaled"].to_numpy().reshape(n_rows, -1)
        edges = np.r_[times[0], (times[1:] + times[:-1]) / 2, times[-1]]
        drawn = panel.pcolormesh(
            edges, np.arange(n_rows + 1) - 0.5, scaled, cmap=cmap, vmin=0, vmax=1, rasterized=True
        )
        firsts = rows.iloc[:: len(times)] if n_rows <= _MOST_NAMES else rows.iloc[:0]
        names = [text(row.gene) + ("" if row.reliable else " *") for row in firsts.itertuples()]
        panel.set_yticks(range(len(names)), names, fontsize="x-small")
        panel.set(ylim=(n_rows - 0.5, -0.5), title=text(group) if groupby is not None else "")
        time_axis(panel, fit, table.attrs)
    colorbar(axes[-1], drawn, text(f"scaled {obsm or 'expression'}") + "\n(one scale)" * shared)
    return finish(one_or_all(axes), show, ax)


def gene_modules(
    adata: AnnData,
    modules: pd.DataFrame,
    *,
    band: bool = True,
    ncols: int = 4,
    palette: Palette = None,
    ax: PanelAxes = None,
    show: bool | None = None,
) -> Axes | list[Axes] | None:
    """Plot the mean trend of each module, under the names of its most typical genes.

    Each gene is scaled from 0 to 1 over all groups, as by `mf.get.heatmap(shared=True)`.

    Parameters
    ----------
    adata
        A fitted AnnData.
    modules
        What :func:`~mioflow_sc.tl.gene_modules` returned for it, or some rows of that.
    band
        Shade the middle 80% of each module's genes.
    ncols
        Panels in a row.
    palette
        As in :func:`~mioflow_sc.pl.gene_trends`.
    ax
        Axes to draw on, one for each module.
    show
        Show the figure.

    Returns
    -------
    If not shown, the axes: a list of them for several modules.
    """
    if not set(_ASKED) <= set(getattr(modules, "attrs", ())) or "module" not in modules:
        raise TypeError("This plot draws the table that is returned by mf.tl.gene_modules.")
    asked, numbers = {name: modules.attrs[name] for name in _ASKED}, modules["module"]
    numbers, fit = numbers[numbers != 0], Fit(adata, asked["key"])
    along = modules.attrs.get("along", "time")
    table = get.heatmap(adata, numbers.index, along=along, shared=True, **asked)
    colors = lineage_colors(adata, asked["groupby"], asked["key"], palette)
    grouped = numbers.groupby(numbers)
    axes = panels(len(grouped), ax, (3.0, 3.1), ncols)
    for i, (panel, (number, genes)) in enumerate(zip(axes, grouped, strict=True)):
        for group, rows in table[table["gene"].isin(genes.index)].groupby("group", sort=False):
            scaled, color = rows.groupby("time")["scaled"], colors[group]
            panel.plot(means := scaled.mean(), color=color, lw=2, label=text(group))
            if band:
                edges = scaled.quantile(0.1), scaled.quantile(0.9)
                panel.fill_between(means.index, *edges, color=color, alpha=0.12, lw=0)
        examples = textwrap.shorten(", ".join(genes.index[:_EXAMPLES]), 36, placeholder=" …")
        count = f"{len(genes):,} gene{'s' * (len(genes) > 1)}"
        panel.set_title(text(f"module {number}: {count}\n{examples}"), fontsize="medium")
        panel.set_ylim(-0.03, 1.03)
        time_axis(panel, fit, table.attrs)
        if ax is not None or i % ncols == 0:
            panel.set_ylabel("scaled expression")
    entries: list[tuple[str, Any]] = [
        (group if asked["groupby"] is not None else "mean", line(colors[group]))
        for group in table["group"].unique()
    ]
    if band:
        entries.append(("middle 80% of genes", Patch(color="grey", alpha=0.25, lw=0)))
    legend(axes[-1], entries, below=ax is None)
    return finish(one_or_all(axes), show, ax)
