"""`pl.gene_trends`.

`pl.heatmap` and `pl.gene_modules`: many trends at once, each scaled from 0 to 1.
"""

from __future__ import annotations

import textwrap
from typing import Any, Literal

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patches import Patch

from .. import get
from .._anndata import keys
from .._anndata.cells import as_list
from .._anndata.genes import Names
from .._store.fates import Groupby, lineage_column
from .._store.fit import Fit
from ._embeddings import colorbar
from ._style import (
    Palette,
    PanelAxes,
    dot,
    finish,
    legend,
    line,
    lineage_colors,
    one_or_all,
    panels,
    text,
    time_axis,
)

_MOST_PANELS = 100
_MOST_DOUBTS = 3
_FEWEST_CELLS = 5
_ALL_CELLS: dict[str, Any] = {"markerfacecolor": "white", "markersize": 5}


def gene_trends(
    adata: AnnData,
    genes: Names,
    *,
    groupby: Groupby = None,
    groups: Names | None = None,
    along: keys.Along = "time",
    band: Literal["auto", "ci", "spread"] | bool | None = "auto",
    points: bool = True,
    n_paths: int = 0,
    gene_symbols: str | None = None,
    use_raw: bool | None = None,
    obsm: str | None = None,
    ncols: int = 4,
    palette: Palette = None,
    key: str = keys.DEFAULT,
    ax: PanelAxes = None,
    show: bool | None = None,
) -> Axes | list[Axes] | None:
    """Plot each gene's trend, with the observed means as points.

    The line and band are those of :func:`~mioflow_sc.get.gene_trends`, and the points those of
    :func:`~mioflow_sc.get.gene_means`. Open points are the means of all cells. Filled ones are
    those of five or more cells that bear a group's label at that time, which early on may be only
    part of its lineage. A line rests on these cells, so meeting the points does not confirm it.
    One that :func:`~mioflow_sc.get.gene_fit` doubts is dashed, and the figure says why. Along
    cell time the line is a running mean of the cells, and there are neither points nor paths.

    Parameters
    ----------
    adata
        A fitted AnnData.
    genes, groupby, groups, along, gene_symbols, use_raw, obsm, key
        As in :func:`~mioflow_sc.get.gene_trends`.
    band
        `"ci"` shades the 95% confidence interval of the mean, and `"spread"` the middle 80% of
        cells. By default the interval if it comes from replicates. The legend says which.
        `False` or `None` shades nothing.
    points
        Draw the observed means.
    n_paths
        Also draw this many single cells' paths for each line.
    ncols
        Panels in a row.
    palette
        Colours of the groups: the name of a colour map, a list in the order of the column's
        categories, or a dictionary of some groups. By default those that scanpy has stored.
    ax
        Axes to draw on, one for each gene.
    show
        Show the figure.

    Returns
    -------
    If not shown, the axes: a list of them for several genes.
    """
    fit = Fit(adata, key)
    genes = list(dict.fromkeys(map(str, as_list(genes))))
    if len(genes) > _MOST_PANELS:
        raise ValueError(f"{len(genes)} genes are too many panels. Use mf.pl.heatmap.")
    if band not in ("auto", "ci", "spread", True, False, None):
        raise ValueError(f"band must be 'ci', 'spread', 'auto' or False, not {band!r}.")
    if n_paths and along == "cell_time":
        raise ValueError("Paths run along the sampled times. Leave out n_paths, or along.")
    options: dict[str, Any] = dict(gene_symbols=gene_symbols, use_raw=use_raw, obsm=obsm, key=key)
    lineages: dict[str, Any] = {"groupby": groupby, "groups": groups, **options}
    table = get.gene_trends(adata, genes, along=along, **lineages)
    units = table.attrs["replication"]
    if band == "ci" or (band != "spread" and units == "replicate"):
        lower, upper, shaded = "ci_lower", "ci_upper", f"95% CI, from {units}s"
    else:
        lower, upper, shaded = "lower", "upper", "middle 80% of cells"
    if along == "cell_time":
        judged, points = pd.DataFrame("", genes, table["group"].unique()), False
    else:
        doubt = get.gene_fit(adata, genes, **lineages)["doubt"]
        judged = doubt.unstack(sort=False) if groupby is not None else doubt.to_frame("all")
    colors = lineage_colors(adata, groupby, key, palette)
    singles = get.trajectories(adata, genes=genes, n_paths=n_paths, **lineages) if n_paths else None
    pooled, labelled = None, None
    if points and (groupby is None or as_list(groupby) == [lineage_column(fit, groupby)]):
        pooled = get.gene_means(adata, genes, **options)
    if points and groupby is not None:
        labelled = get.gene_means(adata, genes, groupby=groupby, **options)
        labelled = labelled[labelled["n_cells"] >= _FEWEST_CELLS]

    # What is doubted of a whole lineage is said once, and not above every gene.
    general = (judged.nunique() == 1) & (len(genes) > 1) & (groupby is not None)
    notes = _caveats(judged.iloc[0].where(general, ""), 80)
    titles = {
        g: "\n".join([text(g), *_caveats(judged.loc[g].mask(general, ""), 36)]) for g in genes
    }

    n_lines = max(len(title.splitlines()) for title in titles.values())
    axes = panels(len(genes), ax, (3.0, 3.15 + 0.17 * n_lines), ncols)
    for i, (panel, gene) in enumerate(zip(axes, genes, strict=True)):
        doubts = judged.loc[gene]
        for group, trend in table[table["gene"] == gene].groupby("group", sort=False):
            color, times = colors[group], trend["time"].to_numpy()
            dashes = "--" if doubts[group] else "-"
            panel.plot(times, trend["mean"], dashes, color=color, lw=2, label=text(group))
            if band:
                panel.fill_between(times, trend[lower], trend[upper], color=color, alpha=0.12, lw=0)
            if singles is not None:
                lines = _lines(singles, len(genes) - i, group if groupby is not None else None)
                panel.add_collection(LineCollection(lines, colors=color, lw=0.5, alpha=0.4))
            if labelled is not None:
                own = labelled[(labelled["gene"] == gene) & (labelled["group"] == group)]
                panel.scatter(own["time"], own["mean"], 25, color=color, ec="white", zorder=4)
        if pooled is not None:
            own = pooled[pooled["gene"] == gene]
            panel.scatter(own["time"], own["mean"], 25, fc="white", ec="black", zorder=3)
        panel.set_title(titles[gene], fontsize="medium")
        time_axis(panel, fit, table.attrs)
        if ax is not None or i % ncols == 0:
            panel.set_ylabel(text(table.attrs["unit"]))

    entries: list[tuple[str, Any]] = [
        (group if groupby is not None else "trend", line(colors[group]))
        for group in table["group"].unique()
    ]
    if band:
        entries.append((shaded, Patch(color="grey", alpha=0.25, lw=0)))
    if (judged != "").any(axis=None):
        entries.append(("doubtful", line("grey", ls="--")))
    if pooled is not None:
        entries.append(("observed, all cells", dot("black", **_ALL_CELLS)))
    if labelled is not None:
        entries.append(("observed, in group", dot("grey", markersize=4)))
    legend(axes[-1], entries, below=ax is None, title="\n".join(notes) or None)
    return finish(one_or_all(axes), show, ax)


def _lines(paths: pd.DataFrame, from_end: int, group: str | None) -> list[Any]:
    """Return the lines of one gene. Columns go by position, as a gene may be called "time"."""
    labels = paths.loc[:, ~paths.columns.duplicated()]
    shown = (labels["weight"] > 0) & (group is None or labels["group"] == group)
    points = pd.concat([labels["time"], paths.iloc[:, -from_end]], axis=1)[shown]
    return [path.to_numpy() for _, path in points.groupby(labels["trajectory"])]


def _caveats(doubts: pd.Series, width: int) -> list[str]:
    """Give each reason for doubt a line, with the groups that it concerns unless those are all."""
    lines = []
    for doubt, part in doubts[doubts != ""].groupby(doubts, sort=False):
        names = ", ".join(part.index) if len(part) <= 2 else f"{len(part)} groups"
        lines.append(doubt if len(part) == len(doubts) else f"{names}: {doubt}")
    if len(lines) > _MOST_DOUBTS:
        lines = [f"doubtful in {(doubts != '').sum()} groups"]
    return [text(textwrap.fill(words, width)) for words in lines]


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
