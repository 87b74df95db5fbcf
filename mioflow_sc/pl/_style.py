"""What all plots share: panels, time axes and literal text."""

from __future__ import annotations

import sys
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from .._data.inputs.times import Timeline
from .._data.store.fit import Fit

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
