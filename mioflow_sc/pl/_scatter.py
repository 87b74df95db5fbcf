"""Cells on an embedding."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array

from .._core.arrays import Array
from .._data.inputs.cells import column, groups_of
from .._data.results.embeddings import Embedding
from ._style import TIME_COLORS, dot, legend, palette, text, time_ticks

_MOST_CELLS = 50_000
_AXIS_NAMES = {"pca": "PC", "umap": "UMAP", "phate": "PHATE", "tsne": "tSNE", "gae": "GAE"}


def scatter(ax: Axes, embedding: Embedding, values: Array | None, **style: Any) -> Any:
    """Draw cells in a shuffled order, so that no group hides another."""
    cells = np.random.default_rng(0).permutation(np.flatnonzero(embedding.fit.timed))[:_MOST_CELLS]
    if values is not None:
        style["c"] = values[cells]
    size = np.clip(20_000 / len(cells), 1, 20)
    x, y = embedding.cells[cells, :2].T
    drawn = ax.scatter(x, y, s=size, lw=0, rasterized=True, **style)
    name = _AXIS_NAMES.get(embedding.name, f"{text(embedding.name)} ")
    ax.set(xlabel=f"{name}1", ylabel=f"{name}2", xticks=[], yticks=[])
    return drawn


def colorbar(ax: Axes, drawn: Any, label: str) -> Any:
    """Explain a continuous colour."""
    bar = ax.figure.colorbar(drawn, ax=ax, label=text(label), shrink=0.8, aspect=25)
    if bar.solids is not None:
        bar.solids.set_alpha(1)
    return bar


def scatter_by(ax: Axes, embedding: Embedding, color: str | None, alpha: float) -> None:
    """Draw cells in the colours of a column of `obs`, by default of time."""
    fit = embedding.fit
    if color is None:
        drawn = scatter(ax, embedding, fit.times, cmap=TIME_COLORS, alpha=alpha)
        ticks, labels = time_ticks(fit.timeline)
        colorbar(ax, drawn, fit.time_key).set_ticks(ticks, labels=labels)
    elif pd.api.types.is_any_real_numeric_dtype(values := column(fit.adata, color)):
        colorbar(ax, scatter(ax, embedding, values.to_numpy(float), alpha=alpha), color)
    else:
        colors = palette(fit.adata, color)
        table = to_rgba_array([*colors.values(), "lightgrey"])
        scatter(ax, embedding, table[groups_of(fit.adata, color)[0]], alpha=alpha)
        legend(ax, [(name, dot(value)) for name, value in colors.items()])
