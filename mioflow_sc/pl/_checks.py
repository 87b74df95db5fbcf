"""`pl.losses` and `pl.validation`.

`pl.samples`.
"""

from __future__ import annotations

import json
import textwrap

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from .._anndata import keys, slots
from .._anndata.cells import find_names
from .._anndata.genes import Names
from .._anndata.keys import Keys
from .._anndata.times import Timeline
from .._store.fit import Fit
from ._style import PanelAxes, dot, finish, label_ticks, legend, one_or_all, panels, text

_METHODS = {
    "mioflow": ("MIOFlow", "C0"),
    "ot": ("straight-line transport", "C1"),
    "previous": ("previous time point", "0.5"),
    "paper_baseline": ("mean of neighbours", "0.8"),
}
_METRICS = {
    "w1": "W1",
    "energy": "energy distance",
    "mmd_gaussian": "MMD, Gaussian",
    "mmd_mean": "MMD, mean",
    "nn_mean": "nearest cell, mean",
    "nn_quartile": "nearest cell, worst quarter",
}


def losses(
    adata: AnnData, *, key: str = keys.DEFAULT, ax: Axes | None = None, show: bool | None = None
) -> Axes | None:
    """Plot the losses of the training, giving each phase the same width.

    Parameters
    ----------
    adata
        A fitted AnnData.
    key
        Name of the fit.
    ax
        Axes to draw on.
    show
        Show the figure.

    Returns
    -------
    If not shown, the axes.
    """
    history = Fit(adata, key).record["history"]
    (panel,) = panels(1, ax, (6.0, 3.2))
    colors = {name: f"C{i}" for i, name in enumerate(history["loss"].unique())}
    lines, labels = {}, []
    for place, (phase, rows) in enumerate(history.groupby("phase", observed=True, sort=False)):
        for name, loss in rows.groupby("loss", observed=True, sort=False):
            x = place + (np.arange(len(loss)) + 0.5) / len(loss)
            (lines[name],) = panel.plot(x, loss["value"], color=colors[name], lw=1)
        labels.append(f"{phase}\n{rows['step'].nunique()} steps")
        panel.axvline(place + 1, color="0.85", lw=0.8)
    panel.set_xticks(np.arange(len(labels)) + 0.5, labels)
    panel.set(yscale="log", ylabel="loss", xlim=(0, len(labels)))
    legend(panel, list(lines.items()))
    return finish(panel, show, ax)


def validation(
    adata: AnnData,
    *,
    metrics: Names = ("w1", "energy"),
    key: str = keys.DEFAULT,
    ax: PanelAxes = None,
    show: bool | None = None,
) -> Axes | list[Axes] | None:
    """Plot the error of the flow and of the baselines at each hidden time. Lower is better.

    Parameters
    ----------
    adata
        An AnnData that :func:`~mioflow_sc.tl.validate` has run on. Conditions are averaged.
    metrics
        Columns of its table, a panel for each.
    key
        The `key_added` of the validation.
    ax
        Axes to draw on, one for each metric.
    show
        Show the figure.

    Returns
    -------
    If not shown, the axes: a list of them for several metrics.
    """
    record = slots.read(adata, Keys(key).validation)
    if record is None:
        raise ValueError("There is no validation yet. Run mf.tl.validate(adata, time_key) first.")
    chosen, options = find_names(metrics, list(_METRICS), "metric"), json.loads(record["options"])
    timeline = Timeline(options["time_labels"], np.array(options["time_values"]))
    scores = record["scores"].astype({"method": str})
    methods = [method for method in _METHODS if method in set(scores["method"])]
    axes, width = panels(len(chosen), ax, (3.6, 3.8), 3), 0.8 / len(methods)
    for panel, metric in zip(axes, chosen, strict=True):
        table = scores.pivot_table(list(_METRICS)[metric], "time", "method")
        places = np.arange(len(table))
        for i, method in enumerate(methods):
            panel.bar(
                places - 0.4 + (i + 0.5) * width, table[method], width, color=_METHODS[method][1]
            )
        labels = [text(timeline.label(time)) for time in table.index]
        label_ticks(panel, places, labels, f"hidden {options['time_key']}")
        panel.set_ylabel(list(_METRICS.values())[metric])
    entries = [(_METHODS[method][0], Patch(color=_METHODS[method][1])) for method in methods]
    legend(axes[-1], entries, below=ax is None)
    if ax is None:
        lines = textwrap.fill(record["verdict"], 55 * min(len(axes), 3))
        axes[0].figure.suptitle(lines, fontsize="small")
    return finish(one_or_all(axes), show, ax)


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
