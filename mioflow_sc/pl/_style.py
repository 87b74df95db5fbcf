"""What all plots share: panels, colours, time axes and literal text."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from typing import Any, TypeVar

import matplotlib.pyplot as plt
import numpy as np
from anndata import AnnData
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import is_color_like
from matplotlib.lines import Line2D
from numpy.typing import NDArray

from .._data import keys
from .._data.inputs.columns import categories
from .._data.inputs.storage import in_memory
from .._data.inputs.times import Timeline

TIME_COLORS = "viridis"
PanelAxes = Axes | Sequence[Axes] | None

_Drawn = TypeVar("_Drawn")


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
    figure = plt.figure(figsize=(size[0] * ncols + 0.8, size[1] * nrows), layout="constrained")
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


def palette(adata: AnnData, column: str) -> dict[str, Any]:
    """Return each group's colour: the stored one, or else one that is not written to `adata`."""
    names = categories(adata, column)[1]
    stored = list(in_memory(adata.uns.get(keys.colors(column), [])))
    if len(stored) < len(names) or not all(map(is_color_like, stored)):
        if len(names) <= 20:
            stored = [colormaps["tab10" if len(names) <= 10 else "tab20"](i) for i in range(20)]
        else:
            stored = list(colormaps["turbo"](np.linspace(0, 1, len(names))))
    return dict(zip(names, stored, strict=False))


def legend(
    ax: Axes, entries: list[tuple[str, Any]], *, below: bool = False, title: str | None = None
) -> None:
    """Put a legend beside the axes, or below all panels of a figure of our own."""
    labels, handles = [text(label) for label, _ in entries], [handle for _, handle in entries]
    options: dict[str, Any] = {"frameon": False, "fontsize": "small", "title": title}
    options["title_fontsize"] = "small"
    if below:
        ncols = min(len(entries), max(int(ax.figure.bbox.width / ax.figure.dpi / 1.6), 1))
        ax.figure.legend(handles, labels, loc="outside lower center", ncols=ncols, **options)
    else:
        ax.legend(handles, labels, loc="center left", bbox_to_anchor=(1, 0.5), **options)


def dot(color: Any, **style: Any) -> Line2D:
    """Return a legend entry for points."""
    return Line2D([], [], marker="o", linestyle="", color=color, **style)


def time_ticks(timeline: Timeline, most: int = 12) -> tuple[NDArray[Any], list[str]]:
    """Return sampled times that lie far enough apart to be labelled, and the user's labels."""
    times = timeline.times
    kept = [times[0]]
    for time in times[1:]:
        if min(time - kept[-1], times[-1] - time) >= np.ptp(times) / (most + 2):
            kept.append(time)
    kept.append(times[-1])
    return np.array(kept), [text(timeline.label(time)) for time in kept]


def label_ticks(ax: Axes, places: Any, labels: list[str], title: str) -> None:
    """Label the x axis, at a slant if the labels are long or close together."""
    slant: dict[str, Any] = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"}
    longest, slots = max(map(len, labels)), 1 + np.ptp(places) / min(np.diff(places), default=1)
    ax.set_xticks(places, labels, **(slant if longest > 4 or longest * slots > 30 else {}))
    ax.set_xlabel(text(title))
