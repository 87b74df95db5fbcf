"""Plots of the tables that comparisons, screens and perturbations return. They need no AnnData."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from .._anndata.keys import SIGNIFICANCE_LEVEL
from .._utils.arrays import Array
from .._utils.docs import doc_params
from ._style import (
    LegendEntries,
    PanelAxes,
    dot,
    finish,
    finish_panels,
    legend,
    line,
    panels,
    shortened,
    text_width,
    wrapped,
)

_SIGNIFICANT = f"adjusted p < {SIGNIFICANCE_LEVEL}"
"""The legend's words for such a result."""
_PREDICTION = "predicted from correlation"
"""The caveat on every plot of a perturbation."""
_REPLICATION_NOTES = {
    "replicate": "replicates are the units",
    "cell": "cells are the units: these samples only",
    "none": "this design cannot be tested",
}
"""What the legend says for each value of a table's `attrs["replication"]`."""
_RED = "#c23b35"
"""The colour of a positive effect, and of the group that is compared. A choice of style."""
_BLUE = "#2f6ea8"
"""The colour of a negative effect. A choice of style."""
_GREY = "0.35"
"""The colour of the reference. A choice of style."""
_DODGE = 0.14
"""How far the two points of a row lie above and below it, in rows. A choice of style."""
_POINT_AREA = 26
"""The size of an estimate's marker, in square points. A choice of style."""


@doc_params
def ranked_genes(
    table: pd.DataFrame,
    *,
    n_genes: int = 20,
    ncols: int = 4,
    ax: PanelAxes = None,
    show: bool | None = None,
) -> Axes | list[Axes] | None:
    """Plot the first genes of a table. Points are filled if `pvalue_adj` is under 0.05.

    Parameters
    ----------
    table
        From :func:`~mioflow_sc.tl.compare`, :func:`~mioflow_sc.tl.dynamic_genes`,
        :func:`~mioflow_sc.tl.drivers` or :func:`~mioflow_sc.tl.screen`. Sort it to see others.
    n_genes
        How many to draw in each panel.
    ncols
        Panels in a row. Each group or fate gets one.
    ax
        Axes to draw on, one for each panel.
    %(show)s

    Returns
    -------
    If not shown, the axes: a list of them for several panels.
    """
    # A screen is ranked by its score and drivers by their correlation. All else has an effect.
    present = getattr(table, "columns", ())
    column = next((name for name in ("score", "correlation") if name in present), "effect")
    _require_table(table, [column], "compare, dynamic_genes, drivers or screen")
    if n_genes < 1:
        raise ValueError(f"n_genes must be at least 1, not {n_genes}.")
    if column == "score" and table["score"].isna().all():
        column = "change"
    tested = "pvalue_adj" in table
    top_genes = {title: rows.head(n_genes) for title, rows in _by_group(table).items()}

    height = 1.5 + 0.19 * max(map(len, top_genes.values()))
    width = max(
        3.3, 2.4 + max(text_width(map(shortened, rows.index)) for rows in top_genes.values())
    )
    axes = panels(len(top_genes), ax, (width, height), ncols)
    for panel, (title, rows) in zip(axes, top_genes.items(), strict=True):
        _lollipops(panel, rows[column], rows["pvalue_adj"] < SIGNIFICANCE_LEVEL if tested else True)
        panel.set_yticks(range(len(rows)), map(shortened, rows.index), fontsize="small")
        panel.set(ylim=(len(rows) - 0.4, -0.6), xlabel=_effect_label(table, column))
        panel.set_title(wrapped(title), fontsize="medium")
    if tested:
        legend(axes[-1], _lollipop_entries(), below=ax is None, title=_replication_note(table))
    return finish_panels(axes, show, ax)


@doc_params
def volcano(
    table: pd.DataFrame,
    *,
    n_genes: int = 10,
    ncols: int = 4,
    ax: PanelAxes = None,
    show: bool | None = None,
) -> Axes | list[Axes] | None:
    """Plot each gene's effect against its p-value. Colour marks `pvalue_adj` under 0.05.

    Parameters
    ----------
    table
        From :func:`~mioflow_sc.tl.compare`, :func:`~mioflow_sc.tl.dynamic_genes` or
        :func:`~mioflow_sc.tl.drivers`.
    n_genes
        The most genes to name in each panel. Names that would overlap are left out.
    ncols
        Panels in a row. Each group or fate gets one.
    ax
        Axes to draw on, one for each panel.
    %(show)s

    Returns
    -------
    If not shown, the axes: a list of them for several panels.
    """
    _require_table(table, ["effect", "pvalue", "pvalue_adj"], "compare, dynamic_genes or drivers")
    if table["pvalue"].isna().all():
        raise ValueError(
            "This table has no p-values, as its design cannot be tested. Use mf.pl.ranked_genes."
        )
    grouped = _by_group(table.dropna(subset="pvalue"))
    axes = panels(len(grouped), ax, (3.8, 4.2), ncols)
    for panel, (title, rows) in zip(axes, grouped.items(), strict=True):
        # The smallest p-values get the first claim on room for a name.
        rows = rows.sort_values("pvalue", kind="stable")
        # A p-value that has underflowed to 0 would have no place on the axis.
        points = np.c_[rows["effect"], -np.log10(rows["pvalue"].clip(lower=1e-300))]
        significant = (rows["pvalue_adj"] < SIGNIFICANCE_LEVEL).to_numpy()
        panel.scatter(
            points[:, 0],
            points[:, 1],
            s=np.where(significant, 14, 7),
            c=np.where(significant, np.where(rows["effect"] < 0, _BLUE, _RED), "0.65"),
            lw=0,
            rasterized=len(rows) > 5000,  # Keeps a PDF or SVG of all genes small.
        )
        panel.margins(0.1, 0.08)
        panel.set(xlabel=_effect_label(table, "effect"), ylabel="−log10 p")
        panel.set_title(wrapped(title), fontsize="medium")
        _name_points(panel, points[significant], map(shortened, rows.index[significant]), n_genes)
    if "peak_time" in table:  # The effect of `tl.dynamic_genes` is a range, which has no sign.
        entries = [("changes", dot(_RED))]
    else:
        entries = [("higher", dot(_RED)), ("lower", dot(_BLUE))]
    title = "\n".join(filter(None, [_SIGNIFICANT, _replication_note(table)]))
    legend(axes[-1], entries, below=ax is None, title=title)
    return finish_panels(axes, show, ax)


def compare_fates(
    table: pd.DataFrame, *, ax: Axes | None = None, show: bool | None = None
) -> Axes | None:
    """Plot the shares of the fates in two conditions, with their 95% intervals.

    The adjusted p-value is that of the difference. With paired replicates it can be small although
    the two intervals overlap.

    Parameters
    ----------
    table
        From :func:`~mioflow_sc.tl.compare_fates`.
    ax, show
        As in :func:`~mioflow_sc.pl.trajectories`.

    Returns
    -------
    If not shown, the axes.
    """
    colors = {"reference": _GREY, "group": _RED}
    columns = [f"{side}{end}" for side in colors for end in ("", "_lower", "_upper")]
    _require_table(table, [*columns, "pvalue_adj"], "compare_fates")
    panel = _panel_of_rows(table, ax)
    for (side, color), offset in zip(colors.items(), (-_DODGE, _DODGE), strict=True):
        y = np.arange(len(table)) + offset
        panel.hlines(y, table[f"{side}_lower"], table[f"{side}_upper"], color)
        panel.scatter(table[side], y, _POINT_AREA, color, zorder=3, clip_on=False)
    for i, pvalue in enumerate(table["pvalue_adj"]):
        if not np.isnan(pvalue):
            _write_beside(panel, i, f"adj. p = {pvalue:.2g}")
    panel.set_xlim(left=0)
    panel.set_xlabel("share of cells, with 95% interval")
    entries = [(table.attrs.get(side, side), dot(color)) for side, color in colors.items()]
    _comparison_legend(panel, entries, table, ax)
    return finish(panel, show, ax)


def compare_abundance(
    table: pd.DataFrame, *, ax: Axes | None = None, show: bool | None = None
) -> Axes | None:
    """Plot each cell type's fold change. Points are filled if `pvalue_adj` is under 0.05.

    Parameters
    ----------
    table
        From :func:`~mioflow_sc.tl.compare_abundance`.
    ax, show
        As in :func:`~mioflow_sc.pl.trajectories`.

    Returns
    -------
    If not shown, the axes.
    """
    columns = ["effect", "time", "group", "reference", "pvalue_adj"]
    _require_table(table, columns, "compare_abundance")
    panel = _panel_of_rows(table, ax, row_height=0.25)
    _lollipops(panel, table["effect"], table["pvalue_adj"] < SIGNIFICANCE_LEVEL)
    for i, row in enumerate(table.itertuples()):
        _write_beside(panel, i, f"{row.reference:.1%} to {row.group:.1%}")
    ratio = _between(table, "over")
    if "baseline" in table.attrs:
        ratio += f", less that at {shortened(table.attrs['baseline'])}"
    panel.set_xlabel(f"log2 fold change where it is clearest,\n{ratio}")
    _comparison_legend(panel, _lollipop_entries(), table, ax)
    return finish(panel, show, ax)


def compare_pace(
    table: pd.DataFrame, *, ax: Axes | None = None, show: bool | None = None
) -> Axes | None:
    """Plot when the reference was as far along as a condition. Below the diagonal, that is delayed.

    Parameters
    ----------
    table
        From :func:`~mioflow_sc.tl.compare_pace`.
    ax, show
        As in :func:`~mioflow_sc.pl.trajectories`.

    Returns
    -------
    If not shown, the axes.
    """
    _require_table(table, ["reference_time", "ci_lower", "ci_upper", "beyond"], "compare_pace")
    times = table.index.to_numpy(float)
    reached = table["reference_time"].to_numpy()
    (panel,) = panels(1, ax, (3.8, 4.4))
    panel.plot(times, reached, color=_RED, lw=2)
    panel.vlines(times, table["ci_lower"], table["ci_upper"], _RED, lw=1)
    fills = np.where(table["beyond"], "white", _RED)
    panel.scatter(times, reached, _POINT_AREA, fills, ec=_RED, zorder=3)
    diagonal = [min(times.min(), reached.min()), max(times.max(), reached.max())]
    panel.plot(diagonal, diagonal, "--", color="0.5", lw=1, zorder=1)
    group, reference = _sides(table)
    panel.set(xlabel=f"time of {group}", ylabel=f"time at which {reference}\nwas as far along")
    entries = [("with 95% interval", dot(_RED)), ("same pace", line("0.5", ls="--"))]
    if table["beyond"].any():
        entries.append(("only a bound", dot(_RED, mfc="white")))
    _comparison_legend(panel, entries, table, ax)
    return finish(panel, show, ax)


def perturb(
    table: pd.DataFrame, *, ax: Axes | None = None, show: bool | None = None
) -> Axes | None:
    """Plot the share of each fate before a perturbation, and after it with its 95% interval.

    Parameters
    ----------
    table
        From :func:`~mioflow_sc.tl.perturb`.
    ax, show
        As in :func:`~mioflow_sc.pl.trajectories`.

    Returns
    -------
    If not shown, the axes.
    """
    _require_table(table, ["before", "after", "lower", "upper"], "perturb")
    panel = _panel_of_rows(table, ax)
    y = np.arange(len(table))
    before = table["before"]
    # The table's interval is that of the change.
    panel.hlines(y + _DODGE, before + table["lower"], before + table["upper"], _RED)
    panel.scatter(before, y - _DODGE, _POINT_AREA, _GREY, zorder=3, clip_on=False)
    panel.scatter(table["after"], y + _DODGE, _POINT_AREA, _RED, zorder=3, clip_on=False)
    panel.set_xlim(left=0)
    panel.set_xlabel("mean probability, with 95% interval")
    entries = [("before", dot(_GREY)), ("after", dot(_RED))]
    legend(panel, entries, below=ax is None, title=_PREDICTION)
    return finish(panel, show, ax)


def _require_table(table: Any, columns: list[str], functions: str) -> None:
    """Refuse anything but a table with these columns, and name the `functions` that return one."""
    if not isinstance(table, pd.DataFrame) or not set(columns) <= set(table):
        raise TypeError(
            f"This plot draws the table that is returned by mf.tl.{functions}. Pass that."
        )
    if table.empty:
        raise ValueError("The table has no rows, so there is nothing to draw.")


def _between(table: pd.DataFrame, word: str) -> str:
    """Name the group and the reference, with a word between them."""
    group, reference = _sides(table)
    gap = "\n" if len(group + reference) > 24 else " "  # More letters would overhang the axis.
    return f"{group} {word}{gap}{reference}"


def _sides(table: pd.DataFrame) -> list[str]:
    return [shortened(table.attrs.get(side, side)) for side in ("group", "reference")]


def _replication_note(table: pd.DataFrame) -> str | None:
    return _REPLICATION_NOTES.get(table.attrs.get("replication"))


def _by_group(table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Return each panel's rows by its title. A second level of the index holds groups or fates."""
    if table.index.nlevels == 1:
        return {table.attrs.get("fate", ""): table}
    return {name: rows.droplevel(1) for name, rows in table.groupby(level=1)}


def _effect_label(table: pd.DataFrame, column: str) -> str:
    """Say what a column of a table of genes measures."""
    if column in ("score", "change"):
        return f"{column} of the knockout\n({_PREDICTION})"
    if column == "correlation":
        return "correlation with the fate"
    if "reference" in table.attrs:
        return "largest difference,\n" + _between(table, "−")
    return "range over time" if "peak_time" in table else "effect"


def _lollipops(panel: Axes, effects: pd.Series, filled: pd.Series | bool) -> None:
    """Draw each effect in a row, as a point on a line from zero."""
    y = np.arange(len(effects))
    colors = np.where(effects < 0, _BLUE, _RED)
    panel.axvline(0, color="0.3", lw=0.8)
    panel.hlines(y, 0, effects, "0.8", lw=1, zorder=1)
    panel.scatter(effects, y, _POINT_AREA, np.where(filled, colors, "white"), ec=colors, zorder=2)


def _lollipop_entries() -> LegendEntries:
    return [(_SIGNIFICANT, dot("0.3")), ("others", dot("0.3", mfc="white"))]


def _name_points(panel: Axes, points: Array, names: Iterable[str], n_names: int) -> None:
    """Write up to `n_names` names above their points, in order, where there is room."""
    limits = np.array([panel.get_xlim(), panel.get_ylim()])
    # The middle and half the width of each name so far, as fractions of the axes. They are
    # estimates, since the layout is not known before the figure is drawn.
    written: list[tuple[float, float, float]] = []
    for point, name in zip(points[: 5 * max(n_names, 0)], names, strict=False):
        x, y = (point - limits[:, 0]) / np.ptp(limits, axis=1)
        half_width = 0.01 * len(name) + 0.005
        has_room = all(
            abs(x - other_x) > half_width + other_half_width or abs(y - other_y) > 0.045
            for other_x, other_y, other_half_width in written
        )
        if has_room and len(written) < n_names:
            panel.annotate(
                name, point, (0, 3), textcoords="offset points", ha="center", fontsize="x-small"
            )
            written.append((x, y, half_width))


def _panel_of_rows(table: pd.DataFrame, ax: Axes | None, row_height: float = 0.4) -> Axes:
    """Return axes whose y axis names the rows of a table, from the top down."""
    labels = list(map(wrapped, table.index))
    row_height = max(row_height, 0.2 * max(1 + label.count("\n") for label in labels))
    (panel,) = panels(1, ax, (max(4.6, 3.6 + text_width(labels)), 1.8 + row_height * len(table)))
    panel.set_yticks(range(len(table)), labels)
    panel.set_ylim(len(table) - 0.5, -0.5)
    return panel


def _write_beside(panel: Axes, row: int, words: str) -> None:
    panel.text(1.02, row, words, transform=panel.get_yaxis_transform(), va="center", size="small")


def _comparison_legend(
    panel: Axes, entries: LegendEntries, table: pd.DataFrame, ax: Axes | None
) -> None:
    """Put the legend below a new figure, or inside the user's axes, as text may lie beside them."""
    title = _replication_note(table)
    if ax is None:
        legend(panel, entries, below=True, title=title)
    else:
        labels, handles = zip(*entries, strict=True)
        panel.legend(handles, list(map(wrapped, labels)), title=title)
