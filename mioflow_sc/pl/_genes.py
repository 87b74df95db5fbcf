"""Plots of gene trends: gene by gene, as a heat map, or by module."""

from __future__ import annotations

import textwrap
from typing import Any, Literal

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from .. import get
from .._anndata import keys
from .._anndata.cells import as_list
from .._anndata.genes import Names, symbol_column
from .._store.fates import Groupby, lineage_column
from .._store.fit import Fit
from .._utils.arrays import Array
from .._utils.docs import doc_params
from ._style import (
    FEWEST_CELLS_PER_POINT,
    MOST_PANELS,
    Palette,
    PanelAxes,
    colorbar,
    curve_entries,
    dot,
    escape,
    finish_panels,
    label_y,
    legend,
    line,
    lineage_colors,
    panels,
    shade,
    shortened,
    text_width,
    time_axis,
    wrapped,
)

_MOST_NAMED_ROWS = 80
"""A heat map of more genes names none of them, and grows no taller. A choice of style."""
_MODULE_OPTIONS = ("groupby", "groups", "gene_symbols", "use_raw", "key")
"""The arguments that `tl.gene_modules` keeps in its table's `attrs`, to find its trends again."""


@doc_params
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
    %(adata)s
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
    %(show)s

    Returns
    -------
    If not shown, the axes: a list of them for several genes.
    """
    fit = Fit(adata, key)
    genes = list(dict.fromkeys(map(str, as_list(genes))))
    if len(genes) > MOST_PANELS:
        raise ValueError(f"{len(genes)} genes are too many panels. Use mf.pl.heatmap.")
    if band not in ("auto", "ci", "spread", True, False, None):
        raise ValueError(f"band must be 'ci', 'spread', 'auto' or False, not {band!r}.")
    if n_paths and along == "cell_time":
        raise ValueError("Paths run along the sampled times. Leave out n_paths, or along.")

    source: dict[str, Any] = dict(gene_symbols=gene_symbols, use_raw=use_raw, obsm=obsm, key=key)
    options: dict[str, Any] = dict(groupby=groupby, groups=groups, **source)
    table = get.gene_trends(adata, genes, along=along, **options)
    names = table["group"].unique()
    replication = table.attrs["replication"]
    if band == "ci" or (band != "spread" and replication == "replicate"):
        prefix = "ci_"
        band_label = f"95% CI, from {replication}s"
    else:
        prefix = ""
        band_label = "middle 80% of cells"
    # Why each trend is doubted, as genes × groups. It is "" for one that is not.
    if along == "cell_time":
        doubts = pd.DataFrame("", genes, names)
        points = False
    else:
        doubts = get.gene_fit(adata, genes, **options)["doubt"]
        doubts = doubts.to_frame("all") if groupby is None else doubts.unstack(sort=False)
    colors = lineage_colors(adata, groupby, key, palette)
    paths = get.trajectories(adata, genes=genes, n_paths=n_paths, **options) if n_paths else None
    overall_means = group_means = None
    # The mean of all cells would mix the conditions, so it is not drawn beside their lines.
    if points and (groupby is None or as_list(groupby) == [lineage_column(fit, groupby)]):
        overall_means = get.gene_means(adata, genes, **source)
    if points and groupby is not None:
        group_means = get.gene_means(adata, genes, groupby=groupby, **source)
        group_means = group_means[group_means["n_cells"] >= FEWEST_CELLS_PER_POINT]

    # A doubt that holds for all genes of a group is said once, in the legend.
    in_legend = (doubts.nunique() == 1) & (len(genes) > 1) & (groupby is not None)
    legend_title = "\n".join(_doubt_lines(doubts.iloc[0].where(in_legend, ""), width=80))
    titles = [
        "\n".join([wrapped(gene), *_doubt_lines(doubts.loc[gene].mask(in_legend, ""), width=36)])
        for gene in genes
    ]

    title_lines = max(len(title.splitlines()) for title in titles)
    axes = panels(len(genes), ax, (3.0, 3.15 + 0.17 * title_lines), ncols)
    for i, (panel, gene) in enumerate(zip(axes, genes, strict=True)):
        for group, trend in table[table["gene"] == gene].groupby("group", sort=False):
            color = colors[group]
            times = trend["time"].to_numpy()
            dashes = "--" if doubts.loc[gene, group] else "-"
            panel.plot(times, trend["mean"], dashes, color=color, lw=2, label=escape(group))
            if band:
                shade(panel, times, trend[f"{prefix}lower"], trend[f"{prefix}upper"], color)
            if paths is not None:
                lines = _path_lines(paths, i - len(genes), None if groupby is None else group)
                panel.add_collection(LineCollection(lines, colors=color, lw=0.5, alpha=0.4))
            if group_means is not None:
                means = group_means[(group_means["gene"] == gene) & (group_means["group"] == group)]
                panel.scatter(means["time"], means["mean"], s=25, color=color, ec="white", zorder=4)
        if overall_means is not None:
            means = overall_means[overall_means["gene"] == gene]
            panel.scatter(means["time"], means["mean"], s=25, fc="white", ec="black", zorder=3)
        panel.set_title(titles[i], fontsize="medium")
        _trend_axis(panel, fit, table)
    label_y(axes, table.attrs["unit"], ncols, ax)

    entries = curve_entries(
        names, colors, name="trend" if groupby is None else None, band=band_label if band else None
    )
    if (doubts != "").any(axis=None):
        entries.append(("doubtful", line("grey", ls="--")))
    if overall_means is not None:
        entries.append(("observed, all cells", dot("black", mfc="white", ms=5)))
    if group_means is not None:
        entries.append(("observed, in group", dot("grey", ms=4)))
    legend(axes[-1], entries, below=ax is None, title=legend_title or None)
    return finish_panels(axes, show, ax)


@doc_params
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
    %(adata)s
    genes
        By default the `n_genes` of all whose trends change most. If `var_names` are identifiers
        and `var` has a column of symbols, these go by their symbols.
    n_genes
        How many genes to choose.
    groupby, groups, along, gene_symbols, use_raw, obsm, key
        As in :func:`~mioflow_sc.get.gene_trends`. Each group gets a panel.
    shared
        Give all panels the same genes, in one order and on one scale, so that they can be compared.
    cmap
        Name of a colour map.
    show, ncols
        As in :func:`~mioflow_sc.pl.gene_trends`.
    ax
        Axes to draw on, one for each group.

    Returns
    -------
    If not shown, the axes: a list of them for several groups.
    """
    fit = Fit(adata, key)
    if genes is None and gene_symbols is None and obsm is None:
        gene_symbols = symbol_column(fit.expression(use_raw).var)
    table = get.heatmap(
        adata,
        genes,
        n_genes=n_genes,
        groupby=groupby,
        groups=groups,
        along=along,
        shared=shared,
        gene_symbols=gene_symbols,
        use_raw=use_raw,
        obsm=obsm,
        key=key,
    )
    label = f"scaled {obsm or 'expression'}"
    if shared:
        label += "\n(one scale)"
    axes = draw_heatmap(fit, table, ax, label, cmap, ncols, titled=groupby is not None)
    return finish_panels(axes, show, ax)


def draw_heatmap(
    fit: Fit,
    table: pd.DataFrame,
    ax: PanelAxes,
    label: str = "scaled expression",
    cmap: str = "viridis",
    ncols: int = 4,
    *,
    titled: bool = True,
) -> list[Axes]:
    """Draw a table of `get.heatmap`, with a `label` on its colour bar."""
    grouped = table.groupby("group", sort=False)
    # Groups may differ in their genes and times, but all have as many genes.
    n_rows = len(table) // len(table[["group", "time"]].drop_duplicates())
    width = max(4.2, 3 + text_width(map(shortened, table["gene"].unique())))
    axes = panels(len(grouped), ax, (width, 1.7 + 0.14 * min(n_rows, _MOST_NAMED_ROWS)), ncols)
    for panel, (group, rows) in zip(axes, grouped, strict=True):
        times = rows["time"].unique()
        x_edges = np.r_[times[0], (times[1:] + times[:-1]) / 2, times[-1]]
        y_edges = np.arange(n_rows + 1) - 0.5
        scaled = rows["scaled"].to_numpy().reshape(n_rows, -1)
        mesh = panel.pcolormesh(
            x_edges, y_edges, scaled, cmap=cmap, vmin=0, vmax=1, rasterized=True
        )
        named = rows.iloc[:: len(times)].itertuples() if n_rows <= _MOST_NAMED_ROWS else ()
        names = [shortened(row.gene) + ("" if row.reliable else " *") for row in named]
        panel.set_yticks(range(len(names)), names, fontsize="x-small")
        panel.set(ylim=(n_rows - 0.5, -0.5), title=wrapped(group) if titled else "")
        _trend_axis(panel, fit, table)
    colorbar(axes[-1], mesh, label)
    return axes


@doc_params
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
    %(adata)s
    modules
        What :func:`~mioflow_sc.tl.gene_modules` returned for it, or some rows of that.
    band
        Shade the middle 80% of each module's genes.
    show, ncols, palette
        As in :func:`~mioflow_sc.pl.gene_trends`.
    ax
        Axes to draw on, one for each module.

    Returns
    -------
    If not shown, the axes: a list of them for several modules.
    """
    if not set(_MODULE_OPTIONS) <= set(getattr(modules, "attrs", ())) or "module" not in modules:
        raise TypeError("This plot draws the table that is returned by mf.tl.gene_modules.")
    options = {name: modules.attrs[name] for name in _MODULE_OPTIONS}
    fit = Fit(adata, options["key"])
    assigned = modules[modules["module"] != 0]  # Constant genes are in no module.
    along = modules.attrs.get("along", "time")
    table = get.heatmap(adata, assigned.index, along=along, shared=True, **options)
    colors = lineage_colors(adata, options["groupby"], options["key"], palette)

    genes_by_module = assigned.groupby("module").groups
    axes = panels(len(genes_by_module), ax, (3.0, 3.1), ncols)
    for panel, (module, genes) in zip(axes, genes_by_module.items(), strict=True):
        for group, rows in table[table["gene"].isin(genes)].groupby("group", sort=False):
            scaled = rows.groupby("time")["scaled"]
            means = scaled.mean()
            panel.plot(means, color=colors[group], lw=2, label=escape(group))
            if band:
                shade(panel, means.index, scaled.quantile(0.1), scaled.quantile(0.9), colors[group])
        # The table lists the most typical genes of a module first.
        examples = textwrap.shorten(", ".join(map(shortened, genes[:3])), 36, placeholder=" …")
        count = "1 gene" if len(genes) == 1 else f"{len(genes):,} genes"
        panel.set_title(f"module {module}: {count}\n{examples}", fontsize="medium")
        panel.set_ylim(-0.03, 1.03)
        _trend_axis(panel, fit, table)
    label_y(axes, "scaled expression", ncols, ax)
    entries = curve_entries(
        table["group"].unique(),
        colors,
        name="mean" if options["groupby"] is None else None,
        band="middle 80% of genes" if band else None,
    )
    legend(axes[-1], entries, below=ax is None)
    return finish_panels(axes, show, ax)


def _trend_axis(ax: Axes, fit: Fit, trends: pd.DataFrame) -> None:
    """Label the x axis with the kind of time, and of cells, that a table of trends is about."""
    if trends.attrs["along"] == "cell_time":
        ax.set_xlabel(wrapped(f"cell time ({fit.time_key})"))
    else:
        time_axis(ax, fit, " (chosen cells only)" if trends.attrs["cells"] == "chosen" else "")


def _path_lines(paths: pd.DataFrame, column: int, group: str | None) -> list[Array]:
    """Return (time, expression) along each path of a group, from a table of `get.trajectories`.

    The gene's `column` is a position, as a gene may have the name of another column, like "time".
    """
    labels = paths.loc[:, ~paths.columns.duplicated()]
    shown = (labels["weight"] > 0) & (group is None or labels["group"] == group)
    points = pd.concat([labels["time"], paths.iloc[:, column]], axis=1)[shown]
    return [path.to_numpy() for _, path in points.groupby(labels["trajectory"])]


def _doubt_lines(doubts: pd.Series, width: int) -> list[str]:
    """Give each reason for doubt a line, with the groups that it concerns unless those are all."""
    doubted = doubts[doubts != ""]
    lines = []
    for reason, groups in doubted.groupby(doubted, sort=False):
        names = ", ".join(groups.index) if len(groups) <= 2 else f"{len(groups)} groups"
        lines.append(reason if len(groups) == len(doubts) else f"{names}: {reason}")
    if len(lines) > 3:
        lines = [f"doubtful in {len(doubted)} groups"]
    return [escape(textwrap.fill(words, width)) for words in lines]
