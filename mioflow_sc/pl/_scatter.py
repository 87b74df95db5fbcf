"""Cells on an embedding."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, Normalize, to_rgba_array
from numpy.typing import NDArray

from .._data.inputs.columns import column, find_column, groups_of, numbers
from .._data.inputs.genes import find_genes
from .._data.messages import NotFoundError, suggest
from .._data.store.fit import Fit
from ._colors import TIME_COLORS, Palette, group_colors
from ._legends import dot, legend
from ._style import text, time_ticks

MOST_CELLS = 50_000
GENE_COLORS = LinearSegmentedColormap.from_list("gene", ["0.88", "#f2a65a", "#b3202c"])
_AXIS_NAMES = {"pca": "PC", "umap": "UMAP", "phate": "PHATE", "tsne": "tSNE", "gae": "GAE"}


def scatter(
    ax: Axes,
    places: pd.DataFrame,
    values: NDArray[Any] | None,
    *,
    rising: bool = False,
    **style: Any,
) -> Any:
    """Draw the cells of `get.embedding` in a shuffled order, so that no group hides another.

    With `rising`, high values lie on top, so that a few such cells show.
    """
    cells = np.random.default_rng(0).permutation(np.flatnonzero(places["time"].notna()))[
        :MOST_CELLS
    ]
    if values is not None:
        cells = cells[values[cells].argsort(kind="stable")] if rising else cells
        style["c"] = values[cells]
    size = np.clip(20_000 / len(cells), 1, 20)
    x, y = places[["x", "y"]].to_numpy()[cells].T
    drawn = ax.scatter(x, y, s=size, lw=0, rasterized=True, **style)
    basis = places.attrs["basis"].removeprefix("X_")
    name = _AXIS_NAMES.get(basis, f"{text(basis)} ")
    ax.set(xlabel=f"{name}1", ylabel=f"{name}2", xticks=[], yticks=[])
    return drawn


def colorbar(ax: Axes, drawn: Any, label: str) -> Any:
    """Explain a continuous colour."""
    bar = ax.figure.colorbar(drawn, ax=ax, label=text(label), shrink=0.8, aspect=25)
    if bar.solids is not None:
        bar.solids.set_alpha(1)
    return bar


def time_bar(ax: Axes, fit: Fit, cmap: str) -> None:
    """Explain the colours of time, in the user's labels."""
    ticks, labels = time_ticks(fit.timeline)
    colors = ScalarMappable(Normalize(ticks[0], ticks[-1]), cmap)
    colorbar(ax, colors, fit.time_key).set_ticks(ticks, labels=labels)


def scatter_by(
    ax: Axes, fit: Fit, places: pd.DataFrame, color: str | None, palette: Palette, alpha: float
) -> None:
    """Draw cells in the colours of a column of `obs` or of a gene, by default of time."""
    if color is None:
        limits = {"vmin": fit.timeline.times[0], "vmax": fit.timeline.times[-1]}
        scatter(ax, places, fit.times, cmap=TIME_COLORS, alpha=alpha, **limits)
        time_bar(ax, fit, TIME_COLORS)
    elif not find_column(fit.adata, color):
        colorbar(
            ax, scatter(ax, places, cell_values(fit, color), rising=True, cmap=GENE_COLORS), color
        )
    elif pd.api.types.is_any_real_numeric_dtype(values := column(fit.adata, color)):
        colorbar(ax, scatter(ax, places, numbers(values), alpha=alpha), color)
    else:
        (codes, names), known = groups_of(fit.adata, color), group_colors(fit.adata, color, palette)
        colors = {name: known[name] for name in names}
        table = to_rgba_array([*colors.values(), "lightgrey"])
        scatter(ax, places, table[codes], alpha=alpha)
        legend(ax, [(name, dot(value)) for name, value in colors.items()])


def cell_values(fit: Fit, color: str, gene_symbols: str | None = None) -> NDArray[Any]:
    """Return each cell's value of a numeric column of `obs`, or else of a gene."""
    if find_column(fit.adata, color):
        if not pd.api.types.is_numeric_dtype(values := column(fit.adata, color)):
            raise ValueError(f"color= needs numbers, and adata.obs[{color!r}] holds labels.")
        return numbers(values)
    try:
        expression = fit.expression()
        place = find_genes(expression.var, [color], gene_symbols)[0]
        return expression.values(np.arange(fit.adata.n_obs), place)[:, 0]
    except ValueError as error:
        raise NotFoundError(
            f"color= takes a column of adata.obs or a gene. There is no column {color!r}. "
            f"{suggest(color, fit.adata.obs.columns)}\n{error}"
        ) from None
