"""Plots that check the samples and the fit: depth, training losses and validation errors."""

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
from .._anndata.times import Timeline
from .._store.fit import Fit
from .._utils.docs import doc_params
from ._style import PanelAxes, dot, finish, finish_panels, label_ticks, legend, panels

_METHOD_STYLES = {
    "mioflow": ("MIOFlow", "C0"),
    "ot": ("straight-line transport", "C1"),
    "previous": ("previous time point", "0.5"),
    "paper_baseline": ("mean of neighbours", "0.8"),
}
"""The label and colour of each method that `tl.validate` scores."""
_METRIC_LABELS = {
    "w1": "W1",
    "energy": "energy distance",
    "mmd_gaussian": "MMD, Gaussian",
    "mmd_mean": "MMD, mean",
    "nn_mean": "nearest cell, mean",
    "nn_quartile": "nearest cell, worst quarter",
}
"""The axis label of each metric of `tl.validate`."""
_SAMPLE_LABELS = {"n_cells": "cells", "median_total": "median total of a cell"}
"""The axis label of each column of `get.samples` that is drawn."""


@doc_params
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
    %(show)s

    Returns
    -------
    If not shown, the axes.
    """
    if not isinstance(table, pd.DataFrame) or not {*_SAMPLE_LABELS, "warning"} <= set(table):
        raise TypeError("Pass the table that mf.get.samples(adata) returns.")
    time_codes, labels = pd.factorize(table["label"])
    # The samples of one time stand side by side around its tick.
    by_time = table.groupby(time_codes)["label"]
    x = time_codes + 0.6 * ((by_time.cumcount() + 0.5) / by_time.transform("size") - 0.5)
    warned = table["warning"] != ""
    # Data without genes have no totals.
    measures = table[list(_SAMPLE_LABELS)].dropna(axis=1, how="all")

    axes = panels(measures.shape[1], ax, (4.2, 3.0))
    for panel, (column, values) in zip(axes, measures.items(), strict=True):
        panel.scatter(x[~warned], values[~warned], color="C0", lw=0, clip_on=False)
        panel.scatter(x[warned], values[warned], color="C3", marker="X", lw=0, clip_on=False)
        panel.set(ylabel=_SAMPLE_LABELS[column], xlim=(-0.5, len(labels) - 0.5))
        panel.set_ylim(min(0, 1.1 * values.min()), max(1e-9, 1.1 * values.max()))
        label_ticks(panel, range(len(labels)), labels, "time")
    if warned.any():
        legend(axes[-1], [("no warning", dot("C0")), ("warning", dot("C3", "X"))])
    return finish_panels(axes, show, ax)


@doc_params
def losses(
    adata: AnnData, *, key: str = keys.DEFAULT, ax: Axes | None = None, show: bool | None = None
) -> Axes | None:
    """Plot the losses of the training, giving each phase the same width.

    Parameters
    ----------
    %(adata)s
    key, ax, show
        As in :func:`~mioflow_sc.pl.trajectories`.

    Returns
    -------
    If not shown, the axes.
    """
    history = Fit(adata, key).record["history"]
    colors = {name: f"C{i}" for i, name in enumerate(history["loss"].unique())}
    (panel,) = panels(1, ax, (6.0, 3.2))
    curves = {}  # By name, so that a loss of several phases has one entry in the legend.
    labels = []
    for i, (phase, rows) in enumerate(history.groupby("phase", observed=True, sort=False)):
        for name, loss in rows.groupby("loss", observed=True, sort=False):
            x = i + (np.arange(len(loss)) + 0.5) / len(loss)
            (curves[name],) = panel.plot(x, loss["value"], color=colors[name], lw=1)
        labels.append(f"{phase}\n{rows['step'].nunique()} steps")
        panel.axvline(i + 1, color="0.85", lw=0.8)
    panel.set_xticks(np.arange(len(labels)) + 0.5, labels)
    panel.set(yscale="log", ylabel="loss", xlim=(0, len(labels)))
    legend(panel, list(curves.items()))
    return finish(panel, show, ax)


@doc_params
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
    %(show)s

    Returns
    -------
    If not shown, the axes: a list of them for several metrics.
    """
    record = slots.read(adata, keys.Keys(key).validation)
    if record is None:
        raise ValueError("There is no validation yet. Run mf.tl.validate(adata, time_key) first.")
    known = list(_METRIC_LABELS)
    metrics = [known[i] for i in find_names(metrics, known, "metric")]
    # A validation needs no stored fit, so it keeps the labels of the times itself.
    options = json.loads(record["options"])
    timeline = Timeline(options["time_labels"], np.array(options["time_values"]))
    scores = record["scores"].astype({"method": str})
    styles = {
        method: style for method, style in _METHOD_STYLES.items() if method in set(scores["method"])
    }

    axes = panels(len(metrics), ax, (3.6, 3.8), ncols=3)
    width = 0.8 / len(styles)
    for panel, metric in zip(axes, metrics, strict=True):
        errors = scores.pivot_table(metric, "time", "method")
        x = np.arange(len(errors))
        for i, (method, (_, color)) in enumerate(styles.items()):
            panel.bar(x - 0.4 + (i + 0.5) * width, errors[method], width, color=color)
        label_ticks(panel, x, map(timeline.label, errors.index), f"hidden {options['time_key']}")
        panel.set_ylabel(_METRIC_LABELS[metric])
    entries = [(label, Patch(color=color)) for label, color in styles.values()]
    legend(axes[-1], entries, below=ax is None)
    if ax is None:
        verdict = textwrap.fill(record["verdict"], 55 * min(len(axes), 3))
        axes[0].figure.suptitle(verdict, fontsize="small")
    return finish_panels(axes, show, ax)
