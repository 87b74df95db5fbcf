"""Plots of the tables of genes that tests and screens return."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ._legends import dot, legend
from ._style import PanelAxes, finish, one_or_all, panels, text
from ._tables import DOWN, LEVEL, NEITHER, PREDICTION, UP, note, require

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
