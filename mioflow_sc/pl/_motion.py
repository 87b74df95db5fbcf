"""`pl.trajectories`, `pl.stream` and `pl.animate`."""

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
from matplotlib.collections import LineCollection
from numpy.typing import NDArray
from scipy.interpolate import make_interp_spline
from scipy.ndimage import gaussian_filter

from .. import get
from .._data import keys
from .._data.inputs.genes import Names
from .._data.store.fit import Fit
from .._data.store.groups import Groupby, lineage_column
from .._files import replacing
from ._colors import TIME_COLORS, Palette, group_colors, lineage_colors
from ._legends import legend, line
from ._scatter import scatter, scatter_by
from ._style import finish, panels, text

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
