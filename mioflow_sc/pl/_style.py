"""What the plots share: figures, time axes, legends and colours."""

from __future__ import annotations

import sys
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from itertools import cycle, product
from math import ceil
from typing import Any, TypeVar

import matplotlib.pyplot as plt
import numpy as np
from anndata import AnnData
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colorbar import Colorbar
from matplotlib.colors import LinearSegmentedColormap, is_color_like, to_rgb
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from .._anndata import keys
from .._anndata.cells import as_list
from .._anndata.columns import categories, joint_name
from .._anndata.slots import in_memory
from .._anndata.times import Timeline
from .._store.fates import Groupby, cell_types, lineage_column, stored_query
from .._store.fit import Fit
from .._utils.arrays import Array
from .._utils.files import printable
from .._utils.messages import listing

PanelAxes = Axes | Sequence[Axes] | None
Palette = str | Sequence[Any] | Mapping[Any, Any] | None
LegendEntries = list[tuple[str, Any]]
"""Labels with their handles. Not a dictionary, as a group may have the name of another entry."""
_Drawn = TypeVar("_Drawn")

MOST_PANELS = 100
"""A plot with a panel for each gene or cell type refuses to draw more. A convention."""
MOST_TIME_LABELS = 12
"""About how many times are labelled on an axis. A choice of style."""
_LINE_LETTERS = 30
"""A longer name is broken into lines, or shortened. So many letters fit over a panel."""
_LETTER_WIDTH = 0.07
"""Of a letter in a small label, in inches. A rough figure for matplotlib's default font."""
FEWEST_CELLS_PER_POINT = 5
"""A group's observed mean is drawn only where it has this many cells. A convention."""
TIME_CMAP = "viridis"
"""The colour map of time: matplotlib's default."""
GENE_CMAP = LinearSegmentedColormap.from_list("gene", ["0.88", "#f2a65a", "#b3202c"])
"""The colour map of expression, from grey to red. A choice of style."""
_LUMA = np.array([0.3, 0.59, 0.11])
"""The usual weights of red, green and blue in the brightness of a colour."""


class TextFigure(Figure):
    """A figure whose text stays text in PDF and SVG, without a change to the global settings.

    Every figure that we make is one. So the class also tells ours, which may be resized, from the
    user's.
    """

    def savefig(self, *args: Any, **kwargs: Any) -> None:
        """Save with TrueType fonts in PDF and PostScript, and with text elements in SVG."""
        with plt.rc_context({"pdf.fonttype": 42, "ps.fonttype": 42, "svg.fonttype": "none"}):
            super().savefig(*args, **kwargs)


def escape(name: Any) -> str:
    """Keep matplotlib from reading a name as mathematics, and an SVG from breaking on it."""
    return printable(str(name)).replace("$", r"\$")


def wrapped(name: Any) -> str:
    """Escape a name or a label, and break each long line of it."""
    lines = str(name).split("\n")
    return escape("\n".join(textwrap.fill(line, _LINE_LETTERS) for line in lines))


def shortened(name: Any) -> str:
    """Escape a name that must keep to one line. A long one loses its middle."""
    text = str(name)
    half = _LINE_LETTERS // 2
    return escape(text if len(text) <= _LINE_LETTERS else f"{text[:half]}…{text[1 - half :]}")


def text_width(labels: Iterable[Any]) -> float:
    """Return about how many inches the longest line of some labels takes."""
    lines = (line for label in labels for line in str(label).split("\n"))
    return _LETTER_WIDTH * max(map(len, lines), default=0)


def panels(n: int, ax: PanelAxes, size: tuple[float, float], ncols: int = 4) -> list[Axes]:
    """Return `n` of the user's axes, or those of a new figure with panels of `size` inches."""
    if ax is not None:
        axes = list(np.ravel(np.array(ax, dtype=object)))
        if len(axes) < n:
            raise ValueError(f"This plot has {n} panels, so ax= needs {n} axes, not {len(axes)}.")
        return axes[:n]
    if ncols < 1:
        raise ValueError(f"ncols must be at least 1, not {ncols}.")
    ncols = min(n, ncols)
    nrows = ceil(n / ncols)
    figsize = (size[0] * ncols + 0.8, size[1] * nrows)
    figure = plt.figure(figsize=figsize, layout="constrained", FigureClass=TextFigure)
    axes = [figure.add_subplot(nrows, ncols, i + 1) for i in range(n)]
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(False)
    return axes


def finish(drawn: _Drawn, show: bool | None, ax: PanelAxes) -> _Drawn | None:
    """Show the figure, or return what was drawn. The user's axes are not shown by default."""
    if show is None:
        # If scanpy has not been imported, nobody has changed its setting.
        scanpy = sys.modules.get("scanpy")
        show = ax is None and (scanpy is None or scanpy.settings.autoshow)
    if not show:
        return drawn
    plt.show()
    return None


def finish_panels(axes: list[Axes], show: bool | None, ax: PanelAxes) -> Axes | list[Axes] | None:
    """Finish a plot of one or more panels. A single one is returned by itself, as in scanpy."""
    return finish(axes[0] if len(axes) == 1 else axes, show, ax)


def label_ticks(ax: Axes, positions: Any, labels: Iterable[Any], title: str) -> None:
    """Label the x axis, at a slant if the labels are long or close together."""
    labels = list(map(shortened, labels))
    longest = max(map(len, labels))
    # So many ticks would fill the axis if all were as close as the closest two.
    n_slots = 1 + np.ptp(positions) / min(np.diff(positions), default=1)
    if longest > 4 or longest * n_slots > 30:
        ax.set_xticks(positions, labels, rotation=40, ha="right", rotation_mode="anchor")
    else:
        ax.set_xticks(positions, labels)
    ax.set_xlabel(wrapped(title))


def time_ticks(timeline: Timeline) -> list[float]:
    """Return the first and last sampled times, and those between that have room for a label."""
    times = timeline.times
    least_gap = np.ptp(times) / (MOST_TIME_LABELS + 2)
    ticks = [times[0]]
    for time in times[1:]:
        if min(time - ticks[-1], times[-1] - time) >= least_gap:
            ticks.append(time)
    return [*ticks, times[-1]]


def time_axis(ax: Axes, fit: Fit, note: str = "") -> None:
    """Label an x axis of time with the user's names of the sampled times."""
    ticks = time_ticks(fit.timeline)
    label_ticks(ax, ticks, map(fit.timeline.label, ticks), fit.time_key + note)


def label_y(axes: list[Axes], label: str, ncols: int, ax: PanelAxes) -> None:
    """Label the y axis of the first panel in each row, or of all the user's axes."""
    for panel in axes[::ncols] if ax is None else axes:
        panel.set_ylabel(escape(label))


def shade(ax: Axes, x: Array, lower: Array, upper: Array, color: Any) -> None:
    """Draw the band around a curve."""
    ax.fill_between(x, lower, upper, color=color, alpha=0.12, lw=0)


def colorbar(ax: Axes, mappable: ScalarMappable, label: str) -> Colorbar:
    """Add an opaque colour bar, even if the points are translucent."""
    bar = ax.figure.colorbar(mappable, ax=ax, label=wrapped(label), shrink=0.8, aspect=25)
    if bar.solids is not None:
        bar.solids.set_alpha(1)
    return bar


def legend(
    ax: Axes, entries: LegendEntries, *, below: bool = False, title: str | None = None
) -> None:
    """Put a legend beside the axes, or below all panels of a figure that we made.

    The sizes of our panels leave 1.2 inches beside them, or 0.6 below. A figure of ours grows by
    what the legend needs beyond that.
    """
    figure = ax.figure
    labels = [wrapped(label) for label, _ in entries]
    handles = [handle for _, handle in entries]
    style: dict[str, Any] = dict(
        frameon=False, fontsize="small", title=title, title_fontsize="small"
    )
    if below and isinstance(figure, TextFigure):
        if len(entries) > 12:  # Under one narrow panel, they would make a long column.
            figure.set_figwidth(max(figure.get_figwidth(), 6))
        room = figure.get_figwidth()
        widths = [0.6 + text_width([label]) for label in labels]  # With the handle, in inches.
        ncols = len(entries) if sum(widths) <= room else max(int(room / max(widths)), 1)
        drawn = figure.legend(handles, labels, loc="outside lower center", ncols=ncols, **style)
        height = drawn.get_window_extent().height / figure.dpi
        figure.set_figheight(figure.get_figheight() + max(height - 0.6, 0))
    else:
        nrows = max(int(ax.bbox.height / figure.dpi / 0.23), 8)  # A line is 0.23 inches high.
        ncols = max(ceil(sum(1 + label.count("\n") for label in labels) / nrows), 1)
        drawn = ax.legend(
            handles, labels, loc="center left", bbox_to_anchor=(1, 0.5), ncols=ncols, **style
        )
        if isinstance(figure, TextFigure):
            width = drawn.get_window_extent().width / figure.dpi
            figure.set_figwidth(figure.get_figwidth() + max(width - 1.2, 0))


def dot(color: Any, marker: str = "o", **style: Any) -> Line2D:
    """Return a legend handle for points."""
    return Line2D([], [], marker=marker, linestyle="", color=color, **style)


def line(color: Any, **style: Any) -> Line2D:
    """Return a legend handle for a curve."""
    return Line2D([], [], color=color, lw=2, **style)


def curve_entries(
    groups: Iterable[str], colors: Mapping[str, Any], *, name: str | None, band: str | None
) -> LegendEntries:
    """Return legend entries for the groups' curves, and one for their `band` if it is drawn.

    `name` labels the only curve of a plot without groups.
    """
    entries: LegendEntries = [(name or group, line(colors[group])) for group in groups]
    if band:
        entries.append((band, Patch(color="grey", alpha=0.25, lw=0)))
    return entries


def group_colors(adata: AnnData, column: str | None, palette: Palette = None) -> dict[str, Any]:
    """Return each group's colour: from `palette`, from `uns`, or else from `distinct`.

    Without a column there is one group, "all". Nothing is written to `adata`.
    """
    if column is None:
        return _apply_palette({"all": "C0"}, palette)
    names = categories(adata, column)[1]
    colors = list(in_memory(adata.uns.get(keys.colors(column), [])))
    if len(colors) < len(names) or not all(map(is_color_like, colors)):
        colors = distinct(len(names))
    return _apply_palette(dict(zip(names, colors, strict=False)), palette)


def lineage_colors(
    adata: AnnData, groupby: Groupby, key: str, palette: Palette = None
) -> dict[str, Any]:
    """Return the colours of the groups of `get.gene_trends`.

    An end state of several types has the colour of its first. If `groupby` also holds the
    conditions, a lineage has its colour in the first condition, and ever lighter ones in the rest.
    """
    fit = Fit(adata, key)
    columns = as_list(groupby)
    type_key = lineage_column(fit, groupby)
    if type_key is None:
        return group_colors(adata, columns[0], palette)
    colors = group_colors(adata, type_key)
    query = stored_query(fit)
    if query and query.cluster_key == type_key:
        colors |= {state: colors.get(types[0], "0.5") for state, types in query.merged.items()}
    colors = _apply_palette(colors, palette)
    if len(columns) == 1:
        return colors

    conditions = fit.model.condition_names
    tints = {}
    for lineage, color in colors.items():
        for i, condition in enumerate(conditions):
            white = 0.55 * i / max(len(conditions) - 1, 1)
            group = joint_name(lineage if column == type_key else condition for column in columns)
            tints[group] = tuple(white + (1 - white) * np.array(to_rgb(color)))
    return tints


def type_colors(fit: Fit, column: str | None, palette: Palette) -> dict[str, Any]:
    """Return the colours of the groups of `get.group_flows`, in their order."""
    column, _, names = cell_types(fit, column)
    colors = group_colors(fit.adata, column, palette)
    return {name: colors.get(name, "0.6") for name in names} | {keys.UNLABELLED: "lightgrey"}


def distinct(n: int) -> list[Any]:
    """Return `n` colours: matplotlib's ten, and then each time the least like those before.

    That is the method of Glasbey et al. (2007), with a weighted distance in red, green and blue.
    """
    chosen = np.array(_sample_cmap("tab10", 10))[:, :3].tolist()
    candidates = np.array(list(product(np.linspace(0.1, 0.9, 9), repeat=3)))
    # None is black, lost on white, or glaring.
    moderate = (np.abs(candidates @ _LUMA - 0.48) < 0.28) & (np.ptp(candidates, axis=1) < 0.65)
    candidates = candidates[moderate]
    weights = _LUMA**0.5
    distances = np.square(candidates[:, None] - chosen).dot(weights).min(axis=1)
    while len(chosen) < min(n, len(candidates)):
        chosen.append(candidates[distances.argmax()].tolist())
        distances = np.minimum(distances, np.square(candidates - chosen[-1]) @ weights)
    return [tuple(chosen[i % len(chosen)]) for i in range(n)]


def _sample_cmap(name: str, n: int) -> list[Any]:
    """Return all colours of a qualitative map, such as "Set1", or `n` along a gradient."""
    cmap = colormaps[name]
    qualitative = cmap.N <= 32
    return list(map(cmap, range(cmap.N) if qualitative else np.linspace(0, 1, n)))


def _apply_palette(colors: dict[str, Any], palette: Palette) -> dict[str, Any]:
    """Return `colors`, with those that the user's palette gives in place of the defaults."""
    if palette is None:
        return colors
    if isinstance(palette, str):
        palette = _sample_cmap(palette, len(colors)) if palette in colormaps else [palette]
    if isinstance(palette, Mapping):
        given = {str(name): color for name, color in palette.items() if str(name) in colors}
    else:
        given = dict(zip(colors, cycle(palette)))
    if not given:
        raise ValueError(f"palette= gives a colour to none of the groups: {listing(colors)}.")
    if unknown := {str(color) for color in given.values() if not is_color_like(color)}:
        raise ValueError(
            "palette= takes the name of a colour map, a list of colours, or a colour for each "
            f"group. matplotlib does not know {listing(sorted(unknown))}."
        )
    return colors | given
