"""What the plots of tables share: their colours, their check, and the note on the units.

Plots of the tables of genes that tests and screens return.

Plots of what a condition or a perturbation does to fates, cell types and pace.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ._style import PanelAxes, dot, finish, legend, line, one_or_all, panels, text

UP, DOWN, NEITHER = "#c23b35", "#2f6ea8", "0.65"
LEVEL = 0.05
_NOTES = {
    "replicate": "replicates are the units",
    "cell": "cells are the units: these samples only",
    "none": "this design cannot be tested",
}
PREDICTION = "predicted from correlation"


def require(table: Any, columns: list[str], verbs: str) -> None:
    """Refuse a table that none of the `verbs` returned."""
    if not isinstance(table, pd.DataFrame) or not set(columns) <= set(table):
        raise TypeError(f"This plot draws the table that is returned by mf.tl.{verbs}. Pass that.")
    if table.empty:
        raise ValueError("The table has no rows, so there is nothing to draw.")


def note(table: pd.DataFrame) -> str | None:
    """Say what the units of a table's tests were."""
    return _NOTES.get(table.attrs.get("replication"))


_MOST_VECTORS = 5000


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
    show
        Show the figure.

    Returns
    -------
    If not shown, the axes: a list of them for several panels.
    """
    column = next((c for c in ("score", "correlation") if c in getattr(table, "columns", ())), None)
    require(table, [column or "effect"], "compare, dynamic_genes, drivers or screen")
    if n_genes < 1:
        raise ValueError(f"n_genes must be at least 1, not {n_genes}.")
    if column == "score" and table["score"].isna().all():
        column = "change"
    parts = {name: rows.head(n_genes) for name, rows in _by_group(table).items()}
    axes = panels(len(parts), ax, (3.3, 1.5 + 0.19 * max(map(len, parts.values()))), ncols)
    for panel, (name, rows) in zip(axes, parts.items(), strict=True):
        values, places = rows[column or "effect"].to_numpy(), np.arange(len(rows))
        colors = np.where(values < 0, DOWN, UP)
        filled = rows["pvalue_adj"] < LEVEL if "pvalue_adj" in rows else True
        panel.axvline(0, color="0.3", lw=0.8)
        panel.hlines(places, 0, values, "0.8", lw=1, zorder=1)
        panel.scatter(values, places, 26, np.where(filled, colors, "white"), ec=colors, zorder=2)
        panel.set_yticks(places, list(map(text, rows.index)), fontsize="small")
        panel.set(ylim=(len(rows) - 0.4, -0.6), xlabel=_axis(table, column))
        panel.set_title(text(name), fontsize="medium")
    entries = [("adjusted p < 0.05", dot("0.3")), ("others", dot("0.3", markerfacecolor="white"))]
    if "pvalue_adj" in table:
        legend(axes[-1], entries, below=ax is None, title=note(table))
    return finish(one_or_all(axes), show, ax)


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
    show
        Show the figure.

    Returns
    -------
    If not shown, the axes: a list of them for several panels.
    """
    require(table, ["effect", "pvalue", "pvalue_adj"], "compare, dynamic_genes or drivers")
    if table["pvalue"].isna().all():
        raise ValueError(
            "This table has no p-values, as its design cannot be tested. Use mf.pl.ranked_genes."
        )
    parts = _by_group(table.dropna(subset="pvalue"))
    axes = panels(len(parts), ax, (3.8, 4.2), ncols)
    for panel, (name, rows) in zip(axes, parts.items(), strict=True):
        rows = rows.sort_values("pvalue", kind="stable")
        points = np.c_[rows["effect"], -np.log10(rows["pvalue"].clip(lower=1e-300))]
        found = (rows["pvalue_adj"] < LEVEL).to_numpy()
        colors = np.where(found, np.where(points[:, 0] < 0, DOWN, UP), NEITHER)
        style: dict[str, Any] = {"lw": 0, "rasterized": len(rows) > _MOST_VECTORS}
        panel.scatter(points[:, 0], points[:, 1], np.where(found, 14, 7), colors, **style)
        panel.margins(0.1, 0.08)
        panel.set(xlabel=_axis(table, None), ylabel="−log10 p")
        panel.set_title(text(name), fontsize="medium")
        _name_points(panel, points[found], list(map(text, rows.index[found])), n_genes)
    entries = [("higher", dot(UP)), ("lower", dot(DOWN))]
    if "peak_time" in table:
        entries = [("changes", dot(UP))]
    title = "\n".join(filter(None, ["adjusted p < 0.05", note(table)]))
    legend(axes[-1], entries, below=ax is None, title=title)
    return finish(one_or_all(axes), show, ax)


def _name_points(panel: Axes, points: Any, names: list[str], most: int) -> None:
    """Write names above their points, in order, where there is room."""
    limits = np.array([panel.get_xlim(), panel.get_ylim()])
    taken: list[tuple[float, float, float]] = []
    for point, name in zip(points[: 5 * max(most, 0)], names, strict=False):
        (x, y), reach = (point - limits[:, 0]) / np.ptp(limits, axis=1), 0.01 * len(name) + 0.005
        if len(taken) < most and all(
            abs(x - a) > reach + r or abs(y - b) > 0.045 for a, b, r in taken
        ):
            style: dict[str, Any] = {"ha": "center", "fontsize": "x-small"}
            panel.annotate(name, point, (0, 3), textcoords="offset points", **style)
            taken.append((x, y, reach))


def _by_group(table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Return each panel's rows by its title."""
    if table.index.nlevels == 1:
        return {table.attrs.get("fate", ""): table}
    return {name: rows.droplevel(1) for name, rows in table.groupby(level=1)}


def _axis(table: pd.DataFrame, column: str | None) -> str:
    if column in ("score", "change"):
        return f"{column} of the knockout\n({PREDICTION})"
    if column == "correlation":
        return "correlation with the fate"
    if "reference" in table.attrs:
        return text(f"largest difference, {table.attrs['group']} − {table.attrs['reference']}")
    return "range over time" if "peak_time" in table else "effect"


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
    ax
        Axes to draw on.
    show
        Show the figure.

    Returns
    -------
    If not shown, the axes.
    """
    sides = {"reference": "0.35", "group": UP}
    columns = [f"{side}{end}" for side in sides for end in ("", "_lower", "_upper")]
    require(table, [*columns, "pvalue_adj"], "compare_fates")
    panel, places = _rows(table, ax)
    for (side, color), offset in zip(sides.items(), (-0.14, 0.14), strict=True):
        panel.hlines(places + offset, table[f"{side}_lower"], table[f"{side}_upper"], color)
        panel.scatter(table[side], places + offset, 26, color, zorder=3, clip_on=False)
    for place, pvalue in enumerate(table["pvalue_adj"]):
        if not np.isnan(pvalue):
            where = panel.get_yaxis_transform()
            panel.text(
                1.02, place, f"adj. p = {pvalue:.2g}", transform=where, va="center", size="small"
            )
    panel.set_xlim(left=0)
    panel.set_xlabel("share of cells, with 95% interval")
    entries = [(table.attrs.get(side, side), dot(color)) for side, color in sides.items()]
    _legend(panel, entries, table, ours=ax is None)
    return finish(panel, show, ax)


def compare_abundance(
    table: pd.DataFrame, *, ax: Axes | None = None, show: bool | None = None
) -> Axes | None:
    """Plot each cell type's fold change. Points are filled if `pvalue_adj` is under 0.05.

    Parameters
    ----------
    table
        From :func:`~mioflow_sc.tl.compare_abundance`.
    ax
        Axes to draw on.
    show
        Show the figure.

    Returns
    -------
    If not shown, the axes.
    """
    require(table, ["effect", "time", "group", "reference", "pvalue_adj"], "compare_abundance")
    (panel, places), effects = _rows(table, ax, 0.25), table["effect"].to_numpy()
    colors = np.where(effects < 0, DOWN, UP)
    fills = np.where(table["pvalue_adj"] < LEVEL, colors, "white")
    panel.axvline(0, color="0.3", lw=0.8)
    panel.hlines(places, 0, effects, "0.8", lw=1, zorder=1)
    panel.scatter(effects, places, 26, fills, ec=colors, zorder=2)
    where = panel.get_yaxis_transform()
    for place, row in enumerate(table.itertuples()):
        words = f"{row.reference:.1%} to {row.group:.1%}"
        panel.text(1.02, place, words, transform=where, va="center", size="small")
    sides = " over ".join(table.attrs.get(side, side) for side in ("group", "reference"))
    if "baseline" in table.attrs:
        sides += f", less that at {table.attrs['baseline']}"
    panel.set_xlabel(text(f"log2 fold change where it is clearest,\n{sides}"))
    entries = [("adjusted p < 0.05", dot("0.3")), ("others", dot("0.3", markerfacecolor="white"))]
    _legend(panel, entries, table, ours=ax is None)
    return finish(panel, show, ax)


def compare_pace(
    table: pd.DataFrame, *, ax: Axes | None = None, show: bool | None = None
) -> Axes | None:
    """Plot when the reference was as far along as a condition. Below the diagonal, that is delayed.

    Parameters
    ----------
    table
        From :func:`~mioflow_sc.tl.compare_pace`.
    ax
        Axes to draw on.
    show
        Show the figure.

    Returns
    -------
    If not shown, the axes.
    """
    require(table, ["reference_time", "ci_lower", "ci_upper", "beyond"], "compare_pace")
    (panel,), times = panels(1, ax, (3.8, 4.4)), table.index.to_numpy(float)
    reached, beyond = table["reference_time"].to_numpy(), table["beyond"].to_numpy()
    panel.plot(times, reached, color=UP, lw=2)
    panel.vlines(times, table["ci_lower"], table["ci_upper"], UP, lw=1)
    panel.scatter(times, reached, 26, np.where(beyond, "white", UP), ec=UP, zorder=3)
    ends = [min(times.min(), reached.min()), max(times.max(), reached.max())]
    panel.plot(ends, ends, "--", color="0.5", lw=1, zorder=1)
    group, reference = (text(table.attrs.get(side, side)) for side in ("group", "reference"))
    panel.set(xlabel=f"time of {group}", ylabel=f"time at which {reference} was as far along")
    entries = [("with 95% interval", dot(UP)), ("same pace", line("0.5", ls="--"))]
    if beyond.any():
        entries.append(("only a bound", dot(UP, markerfacecolor="white")))
    _legend(panel, entries, table, ours=ax is None)
    return finish(panel, show, ax)


def perturb(
    table: pd.DataFrame, *, ax: Axes | None = None, show: bool | None = None
) -> Axes | None:
    """Plot the share of each fate before a perturbation, and after it with its 95% interval.

    Parameters
    ----------
    table
        From :func:`~mioflow_sc.tl.perturb`.
    ax
        Axes to draw on.
    show
        Show the figure.

    Returns
    -------
    If not shown, the axes.
    """
    require(table, ["before", "after", "lower", "upper"], "perturb")
    panel, places = _rows(table, ax)
    lower, upper = (table["before"] + table[end] for end in ("lower", "upper"))
    panel.hlines(places + 0.14, lower, upper, UP)
    panel.scatter(table["before"], places - 0.14, 26, "0.35", zorder=3, clip_on=False)
    panel.scatter(table["after"], places + 0.14, 26, UP, zorder=3, clip_on=False)
    panel.set_xlim(left=0)
    panel.set_xlabel("mean probability, with 95% interval")
    entries = [("before", dot("0.35")), ("after", dot(UP))]
    legend(panel, entries, below=ax is None, title=PREDICTION)
    return finish(panel, show, ax)


def _rows(table: pd.DataFrame, ax: Axes | None, height: float = 0.4) -> tuple[Axes, Any]:
    (panel,), places = panels(1, ax, (4.6, 1.5 + height * len(table))), np.arange(len(table))
    panel.set_yticks(places, list(map(text, table.index)))
    panel.set_ylim(len(table) - 0.5, -0.5)
    return panel, places


def _legend(
    panel: Axes, entries: list[tuple[str, Any]], table: pd.DataFrame, *, ours: bool
) -> None:
    """Put the legend below a figure of ours, and inside the user's axes."""
    if ours:
        legend(panel, entries, below=True, title=note(table))
    else:
        panel.legend([e[1] for e in entries], [text(e[0]) for e in entries], title=note(table))
