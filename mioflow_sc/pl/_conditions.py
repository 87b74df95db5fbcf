"""Plots of what a condition or a perturbation does to fates, cell types and pace."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ._legends import dot, legend, line
from ._style import finish, panels, text
from ._tables import DOWN, LEVEL, PREDICTION, UP, note, require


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
