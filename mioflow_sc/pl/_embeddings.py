"""Cells on an embedding.

`pl.trajectories`, `pl.stream` and `pl.animate`.

`pl.fates`, `pl.growth` and `pl.trace`.
"""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.animation import PillowWriter
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize, to_rgba_array
from numpy.typing import NDArray
from scipy.interpolate import make_interp_spline
from scipy.ndimage import gaussian_filter

from .. import get
from .._anndata import keys, slots
from .._anndata.cells import find_names
from .._anndata.columns import column, find_column, groups_of, numbers
from .._anndata.genes import Names, find_genes
from .._store.fates import Groupby, lineage_column, stored_fates
from .._store.fit import Fit
from .._utils.files import replacing
from .._utils.messages import NotFoundError, suggest
from ._style import (
    TIME_COLORS,
    Palette,
    PanelAxes,
    dot,
    finish,
    group_colors,
    legend,
    line,
    lineage_colors,
    one_or_all,
    panels,
    text,
    time_ticks,
)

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


_SIZE = (4.8, 4.2)
_STREAM_GRID = 50


def trajectories(
    adata: AnnData,
    *,
    basis: str | None = None,
    color: str | None = None,
    groupby: Groupby = None,
    groups: Names | None = None,
    n_paths: int = 50,
    palette: Palette = None,
    key: str = keys.DEFAULT,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Plot trajectories over the cells. Each starts at a dot and ends in an arrowhead.

    Parameters
    ----------
    adata
        A fitted AnnData.
    basis
        `"pca"`, `"gae"`, `"umap"`, `"phate"` or any other entry of `obsm`. By default the first
        present of UMAP, PHATE, t-SNE, a force-directed layout and `use_rep`. In an embedding that
        is neither `use_rep` nor the autoencoder's, paths are placed by their nearest cells.
    color
        Column of `obs`, or gene, that colours the cells. By default `groupby`, or else time.
    groupby, groups
        Draw lineages or conditions, as in :func:`~mioflow_sc.get.gene_trends`, in place of the
        stored paths.
    n_paths
        Paths to draw, shared among the groups.
    palette
        As in :func:`~mioflow_sc.pl.gene_trends`: for `groupby` or, without that, for `color`.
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
    fit = Fit(adata, key)
    places = get.embedding(adata, basis=basis, key=key)
    options: dict[str, Any] = {"groupby": groupby, "groups": groups, "n_paths": max(n_paths, 1)}
    table = get.trajectories(adata, basis=places.attrs["basis"], key=key, **options)
    grouped = [("all", table)] if groupby is None else table.groupby("group", sort=False)
    colors = {"all": "0.15"} if groupby is None else lineage_colors(adata, groupby, key, palette)
    (panel,) = panels(1, ax, _SIZE)
    column = lineage_column(fit, groupby) or (None if groupby is None else fit.condition_key)
    # Paths need a legend of their own unless they have the names and colours of the cells' labels.
    as_labels = column is not None and color in (None, column)
    as_labels = as_labels and set(table["group"]) <= set(group_colors(adata, column))
    own = palette if groupby is None else colors if as_labels else None
    scatter_by(panel, fit, places, color or column, own, 0.5 if groupby is None else 0.25)
    for group, rows in grouped:
        _draw_paths(panel, _tracks(rows)[: max(n_paths // len(grouped), 1)], colors[group])
    if groupby is not None and not as_labels and ax is None:
        legend(panel, [(group, line(colors[group])) for group, _ in grouped], below=True)
    panel.autoscale_view()
    return finish(panel, show, ax)


def _tracks(table: pd.DataFrame) -> NDArray[Any]:
    """Turn a table of `get.trajectories` into paths × times × (x, y, weight)."""
    weight = table.columns.get_loc("weight")
    values = table.iloc[:, [weight + 1, weight + 2, weight]].to_numpy()
    return np.asarray(values.reshape(table["trajectory"].nunique(), -1, 3))


def _draw_paths(ax: Axes, tracks: NDArray[Any], color: Any) -> None:
    paths, lengths = tracks[..., :2], np.count_nonzero(tracks[..., 2], axis=1)
    lines = [path[:length] for path, length in zip(paths, lengths, strict=True)]
    ax.add_collection(LineCollection(lines, colors=color, lw=0.7, alpha=0.7))
    ax.scatter(paths[:, 0, 0], paths[:, 0, 1], s=6, color=color, lw=0, zorder=3)
    ends = np.array([path[-1] for path in lines])
    heading = ends - [path[-min(4, len(path))] for path in lines]
    heading /= np.linalg.norm(heading, axis=1, keepdims=True) + 1e-30
    ax.quiver(
        *ends.T,
        *heading.T * 1e-3 * np.ptp(paths),
        color=color,
        angles="xy",
        pivot="mid",
        units="inches",
        scale=1.3e-2 * np.ptp(paths) + 1e-30,
        width=0.012,
        headwidth=5,
        headlength=6.5,
        headaxislength=5.5,
        zorder=3,
    )


def stream(
    adata: AnnData,
    *,
    basis: str | None = None,
    color: str | None = None,
    density: float = 1.5,
    palette: Palette = None,
    key: str = keys.DEFAULT,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Plot streamlines of the cells' velocities. Where times overlap, they show the mean.

    Parameters
    ----------
    adata
        A fitted AnnData.
    basis, color
        As in :func:`~mioflow_sc.pl.trajectories`.
    density
        How close the streamlines lie.
    palette
        As in :func:`~mioflow_sc.pl.gene_trends`.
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
    fit = Fit(adata, key)
    table = get.embedding(adata, basis=basis, velocity=True, key=key)
    values = table[["x", "y", "dx", "dy"]].to_numpy(float)
    places, arrows = np.hsplit(values[np.isfinite(values).all(axis=1)], 2)
    edges = np.histogramdd(places, _STREAM_GRID)[1]
    cells, u, v = (
        gaussian_filter(np.histogramdd(places, edges, weights=w)[0].T, 1.2, mode="constant")
        for w in (np.ones(len(places)), *arrows.T)
    )
    # Streamlines stop where the cells do.
    cells = np.ma.masked_less(cells, 0.15 * len(places) / (cells > 1e-2).sum())
    x, y = ((edge[1:] + edge[:-1]) / 2 for edge in edges)
    (panel,) = panels(1, ax, _SIZE)
    scatter_by(panel, fit, table, color, palette, 0.5)
    limits = {"xlim": panel.get_xlim(), "ylim": panel.get_ylim()}
    panel.streamplot(x, y, u / cells, v / cells, density=density, color="0.15", linewidth=0.8)
    panel.set(**limits)
    return finish(panel, show, ax)


def animate(
    adata: AnnData,
    path: str | os.PathLike[str] = "mioflow.gif",
    *,
    basis: str | None = None,
    n_frames: int = 60,
    fps: int = 15,
    key: str = keys.DEFAULT,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Write a GIF of the population moving along the stored trajectories.

    With growth, a point's area follows its weight.

    Parameters
    ----------
    adata
        A fitted AnnData.
    path
        The file to write, ending in `.gif`.
    basis
        As in :func:`~mioflow_sc.pl.trajectories`.
    n_frames
        Frames, evenly spaced in time.
    fps
        Frames per second.
    key
        Name of the fit.
    ax
        Axes to draw on.
    show
        Show the last frame.

    Returns
    -------
    If not shown, the axes with the last frame.
    """
    if Path(path).suffix.lower() != ".gif" or n_frames < 2 or fps < 1:
        raise ValueError("path must end in '.gif', n_frames be at least 2 and fps at least 1.")
    fit = Fit(adata, key)
    places = get.embedding(adata, basis=basis, key=key)
    table = get.trajectories(adata, basis=places.attrs["basis"], key=key)
    grid = table["time"].unique()
    times = np.linspace(grid[0], grid[-1], n_frames)
    frames = make_interp_spline(grid, _tracks(table).swapaxes(0, 1), k=1)(times)
    with replacing(path) as draft:
        (panel,) = panels(1, ax, _SIZE)
        scatter(panel, places, None, color="0.88")
        moving = panel.scatter(*frames[0, :, :2].T, lw=0.3, ec="white")
        writer, figure = PillowWriter(fps=fps), plt.figure(panel.figure)
        with writer.saving(figure, draft, dpi=100):
            for time, frame in zip(times, frames, strict=True):
                moving.set_offsets(frame[:, :2])
                moving.set_sizes(18 * frame[:, 2].clip(max=10))
                moving.set_color(plt.get_cmap(TIME_COLORS)((time - times[0]) / np.ptp(times)))
                nearest = fit.timeline.times[np.abs(fit.timeline.times - time).argmin()]
                title = (
                    f"{fit.time_key} = {time:.3g} (nearest sample: {fit.timeline.label(nearest)})"
                )
                panel.set_title(text(title), fontsize="medium")
                writer.grab_frame()
    return finish(panel, show, ax)


def fates(
    adata: AnnData,
    fates: Names | None = None,
    *,
    basis: str | None = None,
    ncols: int = 4,
    palette: Palette = None,
    key: str = keys.DEFAULT,
    ax: PanelAxes = None,
    show: bool | None = None,
) -> Axes | list[Axes] | None:
    """Plot each cell's probability of each fate on an embedding.

    Parameters
    ----------
    adata
        An AnnData with :func:`~mioflow_sc.tl.fates`.
    fates
        The end states to draw. By default all.
    basis
        As in :func:`~mioflow_sc.pl.trajectories`.
    ncols
        Panels in a row.
    palette
        As in :func:`~mioflow_sc.pl.gene_trends`.
    key
        Name of the fit.
    ax
        Axes to draw on, one for each fate.
    show
        Show the figure.

    Returns
    -------
    If not shown, the axes: a list of them for several fates.
    """
    fit = Fit(adata, key)
    (query, table), places = stored_fates(fit), get.embedding(adata, basis=basis, key=key)
    if fates is not None:
        table = table.iloc[:, find_names(fates, query.states, "fate")]
    colors = lineage_colors(adata, query.cluster_key, key, palette)
    axes = panels(table.shape[1], ax, (3.4, 3.0), ncols)
    for panel, (state, probabilities) in zip(axes, table.items(), strict=True):
        cmap = LinearSegmentedColormap.from_list(state, ["0.9", colors.get(state, "C0")])
        drawn = scatter(
            panel, places, probabilities.to_numpy(), rising=True, cmap=cmap, vmin=0, vmax=1
        )
        colorbar(panel, drawn, "probability")
        panel.set_title(text(state))
    return finish(one_or_all(axes), show, ax)


def growth(
    adata: AnnData,
    *,
    basis: str | None = None,
    key: str = keys.DEFAULT,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Plot each cell's relative growth rate on an embedding. Below zero it falls behind, or dies.

    Parameters
    ----------
    adata
        An AnnData fitted with `growth`.
    basis
        As in :func:`~mioflow_sc.pl.trajectories`.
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
    fit = Fit(adata, key)
    rates = slots.read(adata, fit.keys.growth)
    if rates is None:
        raise ValueError("This fit has no growth rates. Run mf.tl.fit with growth=True.")
    places, limit = get.embedding(adata, basis=basis, key=key), np.nanquantile(np.abs(rates), 0.99)
    (panel,) = panels(1, ax, (4.8, 4.2))
    drawn = scatter(panel, places, rates.to_numpy(), cmap="coolwarm", vmin=-limit, vmax=limit)
    colorbar(panel, drawn, f"relative growth per unit of {fit.time_key}")
    return finish(panel, show, ax)


def trace(
    adata: AnnData,
    trace_key: str | None = None,
    *,
    basis: str | None = None,
    cmap: str = "viridis",
    key: str = keys.DEFAULT,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Plot the ancestors and descendants of chosen cells on an embedding.

    Colour is the time of a cell. Its opacity is its weight, relative to a heavy cell of that time.

    Parameters
    ----------
    adata
        An AnnData with :func:`~mioflow_sc.tl.trace`.
    trace_key
        Its `key_added`. By default that of this fit.
    basis
        As in :func:`~mioflow_sc.pl.trajectories`.
    cmap
        Name of a colour map for time.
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
    fit = Fit(adata, key)
    if trace_key is None:  # Releases wrote the trace of every fit under the default name.
        trace_key = (fit.keys if fit.keys.trace[1] in adata.obs else keys.Keys()).trace[1]
    weights = slots.read(adata, ("obs", trace_key))
    if weights is None or not pd.api.types.is_float_dtype(weights):
        raise ValueError(
            f"adata.obs has no trace {trace_key!r}. Run mf.tl.trace(adata, cells) first."
        )
    places = get.embedding(adata, basis=basis, key=key).assign(weight=weights.to_numpy())
    by_time = places.groupby("time")["weight"]
    # The weighted mean of the weights, which one outlier cannot raise as it would the maximum.
    heavy = by_time.transform(lambda weights: weights @ weights / (weights.sum() or 1))
    related = places.assign(weight=(places["weight"] / heavy).clip(upper=1)).query("weight > 0.01")
    related = related.sample(min(len(related), MOST_CELLS), random_state=0)
    (panel,) = panels(1, ax, (4.8, 4.2))
    size = scatter(panel, places, None, color="0.9").get_sizes()[0]
    times = {"vmin": fit.timeline.times[0], "vmax": fit.timeline.times[-1], "cmap": cmap}
    style = {"alpha": related["weight"].to_numpy(), "lw": 0, "rasterized": True}
    panel.scatter(related["x"], related["y"], max(size, 4), related["time"], **times, **style)
    time_bar(panel, fit, cmap)
    panel.set_title(text(trace_key))
    return finish(panel, show, ax)
