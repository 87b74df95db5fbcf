"""`pl.samples`."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ._legends import dot, legend
from ._style import PanelAxes, finish, label_ticks, one_or_all, panels, text

_MEASURES = {"n_cells": "cells", "median_total": "median total of a cell"}
_STYLES = {"no warning": ("C0", "o"), "warning": ("C3", "X")}


def samples(
    table: pd.DataFrame, *, ax: PanelAxes = None, show: bool | None = None
) -> Axes | list[Axes] | None:
    """Plot the number of cells and the depth of each sample, and mark those with a warning.

    Parameters
    ----------
    table
        The result of :func:`~mioflow_sc.get.samples`.
    ax
        Axes to draw on: two, or one for data without genes.
    show
        Show the figure.

    Returns
    -------
    If not shown, the axes.
    """
    if not isinstance(table, pd.DataFrame) or not {*_MEASURES, "warning"} <= set(table):
        raise TypeError("Pass the table that mf.get.samples(adata) returns.")
    places, labels = pd.factorize(table["label"])
    by_time = table.groupby(places)["label"]
    x = places + 0.6 * ((by_time.cumcount() + 0.5) / by_time.transform("size") - 0.5)
    measures = [name for name in _MEASURES if table[name].notna().any()]
    kinds = np.where(table["warning"] == "", *_STYLES)
    axes = panels(len(measures), ax, (4.2, 3.0))
    for panel, name in zip(axes, measures, strict=True):
        for kind, (color, marker) in _STYLES.items():
            own = kinds == kind
            panel.scatter(x[own], table[name][own], color=color, marker=marker, lw=0, clip_on=False)
        panel.set(ylabel=_MEASURES[name], xlim=(-0.5, len(labels) - 0.5))
        panel.set_ylim(min(0, 1.1 * table[name].min()), max(1e-9, 1.1 * table[name].max()))
        label_ticks(panel, range(len(labels)), list(map(text, labels)), "time")
    if "warning" in kinds:
        legend(axes[-1], [(kind, dot(c, marker=m)) for kind, (c, m) in _STYLES.items()])
    return finish(one_or_all(axes), show, ax)
