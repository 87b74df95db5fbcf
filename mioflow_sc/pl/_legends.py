"""Legends, for which a figure of our own makes room."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.legend import Legend
from matplotlib.lines import Line2D

from ._style import TextFigure, text

_ROOM = {"beside": 1.2, "below": 0.6}
"""Inches that the sizes of panels allow for a legend."""
_ROW = 0.23
"""The height of an entry, in inches."""
_MANY = 12
_WIDE = 6.0


def legend(
    ax: Axes, entries: list[tuple[str, Any]], *, below: bool = False, title: str | None = None
) -> None:
    """Put a legend beside the axes, or below all panels of a figure of our own."""
    labels, handles = [text(label) for label, _ in entries], [handle for _, handle in entries]
    options: dict[str, Any] = {"frameon": False, "fontsize": "small", "title": title}
    options["title_fontsize"], figure = "small", ax.figure
    if below and isinstance(figure, TextFigure):
        figure.set_figwidth(max(figure.get_figwidth(), _WIDE * (len(entries) > _MANY)))
        widths, room = [0.65 + 0.065 * len(label) for label in labels], figure.get_figwidth()
        ncols = len(entries) if sum(widths) <= room else max(int(room / max(widths)), 1)
        drawn = figure.legend(handles, labels, loc="outside lower center", ncols=ncols, **options)
        figure.set_figheight(figure.get_figheight() + max(_inches(drawn)[1] - _ROOM["below"], 0))
        return
    ncols = -(-len(entries) // max(int(ax.bbox.height / figure.dpi / _ROW), 8))
    options |= {"loc": "center left", "bbox_to_anchor": (1, 0.5), "ncols": max(ncols, 1)}
    drawn = ax.legend(handles, labels, **options)
    if isinstance(figure, TextFigure):
        figure.set_figwidth(figure.get_figwidth() + max(_inches(drawn)[0] - _ROOM["beside"], 0))


def _inches(drawn: Legend) -> Any:
    return np.divide(drawn.get_window_extent().size, drawn.figure.dpi)


def dot(color: Any, marker: str = "o", **style: Any) -> Line2D:
    """Return a legend entry for points."""
    return Line2D([], [], marker=marker, linestyle="", color=color, **style)


def line(color: Any, **style: Any) -> Line2D:
    """Return a legend entry for a curve."""
    return Line2D([], [], color=color, lw=2, **style)
