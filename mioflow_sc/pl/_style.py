"""What all plots share: panels, time axes and literal text.

Legends, for which a figure of our own makes room.

The colours of groups.
"""

from __future__ import annotations

import sys
from collections.abc import Mapping, Sequence
from itertools import cycle, product
from typing import Any, TypeVar

import matplotlib.pyplot as plt
import numpy as np
from anndata import AnnData
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import is_color_like, to_rgb, to_rgba_array
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.lines import Line2D
from numpy.typing import NDArray

from .._anndata import keys
from .._anndata.cells import as_list
from .._anndata.columns import categories, joint_name
from .._anndata.slots import in_memory
from .._anndata.times import Timeline
from .._store.fates import Groupby, cell_types, lineage_column, stored_query
from .._store.fit import Fit
from .._utils.messages import listing

PanelAxes = Axes | Sequence[Axes] | None

_Drawn = TypeVar("_Drawn")


class TextFigure(Figure):
    """A figure whose text stays text in PDF and SVG, without a change to the global settings."""

    def savefig(self, *args: Any, **kwargs: Any) -> None:
        """Save with TrueType fonts in PDF and PostScript, and with text elements in SVG."""
        with plt.rc_context({"pdf.fonttype": 42, "ps.fonttype": 42, "svg.fonttype": "none"}):
            super().savefig(*args, **kwargs)


def text(name: Any) -> str:
    """Keep matplotlib from reading a name as mathematics."""
    return str(name).replace("$", r"\$")


def panels(n: int, ax: PanelAxes, size: tuple[float, float], ncols: int = 4) -> list[Axes]:
    """Return the user's axes, or those of a new figure."""
    if ax is not None:
        axes = [ax] if isinstance(ax, Axes) else list(np.ravel(np.array(ax, dtype=object)))
        if len(axes) < n:
            raise ValueError(f"This plot has {n} panels, so ax= needs {n} axes, not {len(axes)}.")
        return axes[:n]
    if ncols < 1:
        raise ValueError(f"ncols must be at least 1, not {ncols}.")
    ncols = min(n, ncols)
    nrows = -(-n // ncols)
    whole = (size[0] * ncols + 0.8, size[1] * nrows)
    figure = plt.figure(figsize=whole, layout="constrained", FigureClass=TextFigure)
    axes = [figure.add_subplot(nrows, ncols, i + 1) for i in range(n)]
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(False)
    return axes


def finish(drawn: _Drawn, show: bool | None, ax: PanelAxes) -> _Drawn | None:
    """Show the figure, or return what was drawn. Axes of the user's are not shown by default."""
    if show is None:
        scanpy = sys.modules.get("scanpy")
        show = ax is None and (scanpy is None or scanpy.settings.autoshow)
    if not show:
        return drawn
    plt.show()
    return None


def one_or_all(axes: list[Axes]) -> Axes | list[Axes]:
    """Return a single panel by itself, as scanpy does."""
    return axes[0] if len(axes) == 1 else axes


def time_ticks(timeline: Timeline, most: int = 12) -> tuple[NDArray[Any], list[str]]:
    """Return sampled times that lie far enough apart to be labelled, and the user's labels."""
    times = timeline.times
    kept = [times[0]]
    for time in times[1:]:
        if min(time - kept[-1], times[-1] - time) >= np.ptp(times) / (most + 2):
            kept.append(time)
    kept.append(times[-1])
    return np.array(kept), [text(timeline.label(time)) for time in kept]


def time_axis(ax: Axes, fit: Fit, attrs: Mapping[Any, Any]) -> None:
    """Label the x axis of trends, by what their table's `attrs` say of them."""
    if attrs["along"] == "cell_time":
        ax.set_xlabel(text(f"cell time ({fit.time_key})"))
    else:
        note = " (chosen cells only)" * (attrs["cells"] == "chosen")
        label_ticks(ax, *time_ticks(fit.timeline), fit.time_key + note)


def label_ticks(ax: Axes, places: Any, labels: list[str], title: str) -> None:
    """Label the x axis, at a slant if the labels are long or close together."""
    slant: dict[str, Any] = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"}
    longest, slots = max(map(len, labels)), 1 + np.ptp(places) / min(np.diff(places), default=1)
    ax.set_xticks(places, labels, **(slant if longest > 4 or longest * slots > 30 else {}))
    ax.set_xlabel(text(title))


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


TIME_COLORS = "viridis"
Palette = str | Sequence[Any] | Mapping[Any, Any] | None

_LUMA = np.array([0.3, 0.59, 0.11])
_LIGHTEST = 0.55
"""The share of white in a lineage's colour, in the last of several conditions."""
_QUALITATIVE = 32
"""A colour map with at most so many colours is a list of them, and no gradient."""


def group_colors(adata: AnnData, column: str | None, palette: Palette = None) -> dict[str, Any]:
    """Return each group's colour: the user's, the stored one, or else one of ours.

    Without a column there is one group, "all". Nothing is written to `adata`.
    """
    if column is None:
        return _overridden({"all": "C0"}, palette)
    names = categories(adata, column)[1]
    stored = list(in_memory(adata.uns.get(keys.colors(column), [])))
    if len(stored) < len(names) or not all(map(is_color_like, stored)):
        stored = distinct(len(names))
    return _overridden(dict(zip(names, stored, strict=False)), palette)


def lineage_colors(
    adata: AnnData, groupby: Groupby, key: str, palette: Palette = None
) -> dict[str, Any]:
    """Return the colours of the groups of trends.

    An end state of several types has the colour of its first. Within conditions, a lineage has its
    colour in the first, and ever lighter ones in the others.
    """
    fit = Fit(adata, key)
    columns = [None] if groupby is None else as_list(groupby)
    if (column := lineage_column(fit, groupby)) is None:
        return group_colors(adata, columns[0], palette)
    colors = group_colors(adata, column)
    if (query := stored_query(fit)) and query.cluster_key == column:
        colors |= {state: colors.get(names[0], "0.5") for state, names in query.merged.items()}
    colors = _overridden(colors, palette)
    if len(columns) == 1:
        return colors
    conditions, crossed = fit.model.condition_names, {}
    for name, color in colors.items():
        for place, condition in enumerate(conditions):
            white = _LIGHTEST * place / max(len(conditions) - 1, 1)
            joint = joint_name(name if own == column else condition for own in columns)
            crossed[joint] = tuple(white + (1 - white) * np.array(to_rgb(color)))
    return crossed


def type_colors(fit: Fit, column: str | None, palette: Palette) -> dict[str, Any]:
    """Return the colours of the groups of `get.group_flows`, in their order."""
    column, _, names = cell_types(fit, column)
    known = group_colors(fit.adata, column, palette)
    return {name: known.get(name, "0.6") for name in names} | {keys.UNLABELLED: "lightgrey"}


def distinct(n: int) -> list[Any]:
    """Return matplotlib's ten colours, and then each time the least like those before.

    That is the method of Glasbey et al. (2007), with the plain weights of red, green and blue.
    """
    chosen = list(to_rgba_array(_from_map("tab10", 10))[:, :3])
    choices = np.array(list(product(np.linspace(0.1, 0.9, 9), repeat=3)))
    # None is black, lost on white, or glaring.
    choices = choices[(np.abs(choices @ _LUMA - 0.48) < 0.28) & (np.ptp(choices, axis=1) < 0.65)]
    gaps = np.square(choices[:, None] - chosen).dot(_LUMA**0.5).min(axis=1)
    while len(chosen) < min(n, len(choices)):
        chosen.append(choices[gaps.argmax()])
        gaps = np.minimum(gaps, np.square(choices - chosen[-1]) @ _LUMA**0.5)
    return [tuple(chosen[place % len(chosen)].tolist()) for place in range(n)]


def _from_map(name: str, n: int) -> list[Any]:
    found = colormaps[name]
    return list(map(found, range(found.N) if found.N <= _QUALITATIVE else np.linspace(0, 1, n)))


def _overridden(colors: dict[str, Any], palette: Palette) -> dict[str, Any]:
    if palette is None:
        return colors
    if isinstance(palette, Mapping):
        given = {str(name): color for name, color in palette.items() if str(name) in colors}
    elif isinstance(palette, str):
        listed = _from_map(palette, len(colors)) if palette in colormaps else [palette]
        given = dict(zip(colors, cycle(listed)))
    else:
        given = dict(zip(colors, cycle(palette)))
    if not given:
        raise ValueError(f"palette= gives a colour to none of the groups: {listing(colors)}.")
    if wrong := {str(color) for color in given.values() if not is_color_like(color)}:
        raise ValueError(
            "palette= takes the name of a colour map, a list of colours, or a colour for each "
            f"group. matplotlib does not know {listing(sorted(wrong))}."
        )
    return colors | given
