"""Plots of the cells on an embedding, with their paths, velocities, fates or growth."""

from __future__ import annotations

import os
from functools import partial
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.animation import PillowWriter
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize, to_rgba_array
from matplotlib.patheffects import withStroke
from scipy.interpolate import make_interp_spline
from scipy.ndimage import gaussian_filter
from scipy.spatial import KDTree

from .. import get
from .._anndata import keys, slots
from .._anndata.cells import as_list, find_names
from .._anndata.columns import column, find_column, groups_of, numbers
from .._anndata.genes import Names, find_genes
from .._store.fates import Groupby, current_query, lineage_column, stored_fates
from .._store.fit import Fit
from .._utils.arrays import Array, thin
from .._utils.docs import doc_params
from .._utils.files import replacing
from .._utils.messages import NotFoundError, suggest
from ._style import (
    GENE_CMAP,
    TIME_CMAP,
    Palette,
    PanelAxes,
    colorbar,
    dot,
    escape,
    finish,
    finish_panels,
    group_colors,
    legend,
    line,
    lineage_colors,
    panels,
    shortened,
    time_ticks,
    wrapped,
)

_MOST_DRAWN_CELLS = 50_000
"""Of more cells, a random sample is drawn. Bounds the time that a plot takes."""
_EMBEDDING_SIZE = (4.8, 4.2)
"""Width and height of a single embedding, in inches. A choice of style."""
_LEAST_GAP = 0.02
"""Share of the embedding's width. No nearer point counts as empty space. Chosen by eye."""
_AXIS_NAMES = {"pca": "PC", "umap": "UMAP", "phate": "PHATE", "tsne": "tSNE", "gae": "GAE"}
"""What the axes of each basis are called, before their number."""


@doc_params
def trajectories(
    adata: AnnData,
    *,
    basis: str | None = None,
    color: str | None = None,
    groupby: Groupby = None,
    groups: Names | None = None,
    n_paths: int = 50,
    mean: bool = False,
    palette: Palette = None,
    key: str = keys.DEFAULT,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Plot trajectories over the cells. Each starts at a dot and ends in an arrowhead.

    Once there are fates, each path has the colour of its own. A path is solid among the cells,
    and faintly dotted where it crosses empty space, as it must between the islands of a UMAP.

    Parameters
    ----------
    %(adata)s
    basis
        `"pca"`, `"gae"`, `"umap"`, `"phate"` or any other entry of `obsm`. By default the first
        present of UMAP, PHATE, t-SNE, a force-directed layout and `use_rep`. In an embedding that
        is neither `use_rep` nor the autoencoder's, paths are placed by their nearest cells.
    color
        Column of `obs`, or gene, that colours the cells. By default `groupby`; without that, time,
        or grey if the paths are coloured by fate.
    groupby, groups
        Draw lineages or conditions, as in :func:`~mioflow_sc.get.gene_trends`, in place of the
        stored paths.
    n_paths
        Paths to draw, shared among the groups.
    mean
        Draw one mean path for each group, in place of single paths. Without `groupby`, the groups
        are the lineages of the stored fates, if there are any.
    palette
        As in :func:`~mioflow_sc.pl.gene_trends`: for `groupby`, or else `color`, or else the fates.
    %(key)s
    ax
        Axes to draw on.
    %(show)s

    Returns
    -------
    If not shown, the axes.
    """
    fit = Fit(adata, key)
    embedding = get.embedding(adata, basis=basis, key=key)
    query = current_query(fit)
    fate_key = query.cluster_key if query and len(query.states) > 1 else None
    if mean and groupby is None and not fit.has_chosen_paths:
        groupby = fate_key
    by_fate = groupby is None and fate_key is not None and not mean
    groups = None if groups is None else as_list(groups)
    n_groups = len(groups) if groups else 1
    table = get.trajectories(
        adata,
        basis=embedding.attrs["basis"],
        groupby=groupby,
        groups=groups,
        n_paths=None if mean else max(n_paths // n_groups, 1),
        mean=mean,
        fates=by_fate,
        key=key,
    )
    (panel,) = panels(1, ax, _EMBEDDING_SIZE)
    draw = partial(_draw_paths, panel, _EmptySpace(embedding), bold=mean)
    if groupby is not None:
        colors = lineage_colors(adata, groupby, key, palette)
        group_key = lineage_column(fit, groupby) or fit.condition_key
        grouped = table.groupby("group", sort=False)
        # One legend serves cells and paths if every group of paths is also a label of the cells.
        one_legend = color in (None, group_key) and (
            set(table["group"]) <= set(group_colors(adata, group_key))
        )
        cell_palette = colors if one_legend else None
        _scatter_by(panel, fit, embedding, color or group_key, cell_palette, alpha=0.25)
        for group, rows in grouped:
            draw(rows, n_paths // len(grouped), colors[group])
        if not one_legend and ax is None:
            legend(panel, [(group, line(colors[group])) for group, _ in grouped], below=True)
    elif by_fate:
        # Coloured cells would hide the paths' colours.
        if color:
            _scatter_by(panel, fit, embedding, color, palette, alpha=0.25)
        else:
            _scatter(panel, embedding, color="0.85")
        colors = lineage_colors(adata, fate_key, key, None if color else palette)
        entries = []
        for fate, rows in table.groupby("fate", observed=True, dropna=False):
            draw(rows, n_paths, colors.get(fate, "0.15"))
            entries += [(fate, line(colors[fate]))] if fate in colors else []
        if not color or ax is None:
            legend(panel, entries, below=bool(color))
    else:
        _scatter_by(panel, fit, embedding, color or None, palette, alpha=0.5)
        draw(table, n_paths, "0.15")
    panel.autoscale_view()
    return finish(panel, show, ax)


@doc_params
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
    %(adata)s
    density
        How close the streamlines lie.
    palette
        As in :func:`~mioflow_sc.pl.gene_trends`.
    basis, color, key, ax, show
        As in :func:`~mioflow_sc.pl.trajectories`.

    Returns
    -------
    If not shown, the axes.
    """
    fit = Fit(adata, key)
    embedding = get.embedding(adata, basis=basis, velocity=True, key=key)
    values = embedding[["x", "y", "dx", "dy"]].to_numpy(float)
    points, velocities = np.hsplit(values[np.isfinite(values).all(axis=1)], 2)
    # streamplot needs a regular grid. The mean velocity there is a smoothed sum of the cells'
    # velocities, divided by their smoothed count.
    edges = np.histogramdd(points, bins=50)[1]
    counts, u, v = (
        gaussian_filter(np.histogramdd(points, edges, weights=weights)[0].T, 1.2, mode="constant")
        for weights in (np.ones(len(points)), *velocities.T)
    )
    # Streamlines stop where the cells do: under 15% of the mean count of the occupied bins.
    counts = np.ma.masked_less(counts, 0.15 * len(points) / (counts > 1e-2).sum())
    x, y = ((edge[1:] + edge[:-1]) / 2 for edge in edges)

    (panel,) = panels(1, ax, _EMBEDDING_SIZE)
    _scatter_by(panel, fit, embedding, color, palette, alpha=0.5)
    # streamplot would crop the axes to its grid.
    limits = panel.axis()
    panel.streamplot(x, y, u / counts, v / counts, density=density, color="0.15", linewidth=0.8)
    panel.axis(limits)
    return finish(panel, show, ax)


@doc_params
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
    %(adata)s
    path
        The file to write, ending in `.gif`.
    n_frames
        Frames, evenly spaced in time.
    fps
        Frames per second.
    basis, key, ax
        As in :func:`~mioflow_sc.pl.trajectories`.
    show
        Show the last frame.

    Returns
    -------
    If not shown, the axes with the last frame.
    """
    if Path(path).suffix.lower() != ".gif" or n_frames < 2 or fps < 1:
        raise ValueError("path must end in '.gif', n_frames be at least 2 and fps at least 1.")
    fit = Fit(adata, key)
    embedding = get.embedding(adata, basis=basis, key=key)
    table = get.trajectories(adata, basis=embedding.attrs["basis"], key=key)
    path_times = table["time"].unique()
    times = np.linspace(path_times[0], path_times[-1], n_frames)
    frames = make_interp_spline(path_times, _path_array(table).swapaxes(0, 1), k=1)(times)
    with replacing(path) as draft:
        (panel,) = panels(1, ax, _EMBEDDING_SIZE)
        _scatter(panel, embedding, color="0.88")
        moving = panel.scatter(*frames[0, :, :2].T, lw=0.3, ec="white")
        writer = PillowWriter(fps=fps)
        with writer.saving(plt.figure(panel.figure), draft, dpi=100):
            for time, frame in zip(times, frames, strict=True):
                moving.set_offsets(frame[:, :2])
                moving.set_sizes(18 * frame[:, 2].clip(max=10))
                moving.set_color(plt.get_cmap(TIME_CMAP)((time - times[0]) / np.ptp(times)))
                nearest = fit.timeline.times[np.abs(fit.timeline.times - time).argmin()]
                label = fit.timeline.label(nearest)
                title = f"{fit.time_key} = {time:.3g} (nearest sample: {label})"
                panel.set_title(escape(title), fontsize="medium")
                writer.grab_frame()
    return finish(panel, show, ax)


@doc_params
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
    %(adata_with_fates)s
    fates
        The end states to draw. By default all.
    basis
        As in :func:`~mioflow_sc.pl.trajectories`.
    key, show, ncols, palette
        As in :func:`~mioflow_sc.pl.gene_trends`.
    ax
        Axes to draw on, one for each fate.

    Returns
    -------
    If not shown, the axes: a list of them for several fates.
    """
    query, table = stored_fates(Fit(adata, key))
    embedding = get.embedding(adata, basis=basis, key=key)
    if fates is not None:
        table = table.iloc[:, find_names(fates, query.states, "fate")]
    colors = lineage_colors(adata, query.cluster_key, key, palette)
    axes = panels(table.shape[1], ax, (3.4, 3.0), ncols)
    for panel, (fate, probabilities) in zip(axes, table.items(), strict=True):
        cmap = LinearSegmentedColormap.from_list(fate, ["0.9", colors.get(fate, "C0")])
        points = _scatter(
            panel, embedding, probabilities.to_numpy(), sort_order=True, cmap=cmap, vmin=0, vmax=1
        )
        colorbar(panel, points, "probability")
        panel.set_title(wrapped(fate))
    return finish_panels(axes, show, ax)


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
    basis, key, ax, show
        As in :func:`~mioflow_sc.pl.trajectories`.

    Returns
    -------
    If not shown, the axes.
    """
    fit = Fit(adata, key)
    rates = slots.read(adata, fit.keys.growth)
    if rates is None:
        raise ValueError("This fit has no growth rates. Run mf.tl.fit with growth=True.")
    embedding = get.embedding(adata, basis=basis, key=key)
    # Zero lies in the middle of the colour map, and a few extreme cells do not set its range.
    limit = np.nanquantile(np.abs(rates), 0.99)
    (panel,) = panels(1, ax, _EMBEDDING_SIZE)
    points = _scatter(panel, embedding, rates.to_numpy(), cmap="coolwarm", vmin=-limit, vmax=limit)
    colorbar(panel, points, f"relative growth\nper unit of {fit.time_key}")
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

    A cell's colour is its time. Its opacity is its weight, relative to the weighted mean of the
    weights at that time.

    Parameters
    ----------
    adata
        An AnnData with :func:`~mioflow_sc.tl.trace`.
    trace_key
        Its `key_added`. By default that of this fit.
    cmap
        Name of a colour map for time.
    basis, key, ax, show
        As in :func:`~mioflow_sc.pl.trajectories`.

    Returns
    -------
    If not shown, the axes.
    """
    fit = Fit(adata, key)
    if trace_key is None:
        trace_key = fit.keys.trace[1]
        if trace_key not in adata.obs:  # Releases wrote every fit's trace under the default name.
            trace_key = keys.Keys().trace[1]
    weights = slots.read(adata, ("obs", trace_key))
    if weights is None or not pd.api.types.is_float_dtype(weights):
        raise ValueError(
            f"adata.obs has no trace {trace_key!r}. Run mf.tl.trace(adata, cells) first."
        )
    embedding = get.embedding(adata, basis=basis, key=key).assign(weight=weights.to_numpy())
    # The weighted mean of the weights, which one outlier cannot raise as it would the maximum.
    typical = embedding.groupby("time")["weight"].transform(lambda w: w @ w / (w.sum() or 1))
    embedding["opacity"] = (embedding["weight"] / typical).clip(upper=1)
    related = embedding.query("opacity > 0.01")
    related = related.sample(min(len(related), _MOST_DRAWN_CELLS), random_state=0)

    (panel,) = panels(1, ax, _EMBEDDING_SIZE)
    background = _scatter(panel, embedding, color="0.9")
    panel.scatter(
        related["x"],
        related["y"],
        s=max(background.get_sizes()[0], 4),
        c=related["time"],
        norm=_time_norm(fit),
        cmap=cmap,
        alpha=related["opacity"].to_numpy(),
        lw=0,
        rasterized=True,
    )
    _time_colorbar(panel, fit, cmap)
    panel.set_title(escape(trace_key))
    return finish(panel, show, ax)


def cell_values(fit: Fit, color: str, gene_symbols: str | None = None) -> Array:
    """Return each cell's value of a numeric column of `obs`, or else of a gene."""
    if find_column(fit.adata, color):
        values = column(fit.adata, color)
        if not pd.api.types.is_numeric_dtype(values):
            raise ValueError(f"color= needs numbers, and adata.obs[{color!r}] holds labels.")
        return numbers(values)
    try:
        expression = fit.expression()
        gene = find_genes(expression.var, [color], gene_symbols)[0]
        return expression.values(np.arange(fit.adata.n_obs), gene)[:, 0]
    except ValueError as error:
        raise NotFoundError(
            f"color= takes a column of adata.obs or a gene. There is no column {color!r}. "
            f"{suggest(color, fit.adata.obs.columns)}\n{error}"
        ) from None


def _scatter(
    ax: Axes,
    embedding: pd.DataFrame,
    values: Array | None = None,
    *,
    sort_order: bool = False,
    **style: Any,
) -> PathCollection:
    """Draw the cells of `get.embedding` that have a time, shuffled so that no group hides another.

    With `sort_order`, as in scanpy, high values lie on top, so that a few such cells show.
    """
    cells = np.flatnonzero(embedding["time"].notna())
    cells = np.random.default_rng(0).permutation(cells)[:_MOST_DRAWN_CELLS]
    if values is not None:
        if sort_order:
            cells = cells[values[cells].argsort(kind="stable")]
        style["c"] = values[cells]
    size = np.clip(20_000 / len(cells), 1, 20)
    x, y = embedding[["x", "y"]].to_numpy()[cells].T
    points = ax.scatter(x, y, s=size, lw=0, rasterized=True, **style)
    basis = embedding.attrs["basis"].removeprefix("X_")
    name = _AXIS_NAMES.get(basis, f"{escape(basis)} ")
    ax.set(xlabel=f"{name}1", ylabel=f"{name}2", xticks=[], yticks=[])
    return points


def _scatter_by(
    ax: Axes, fit: Fit, embedding: pd.DataFrame, color: str | None, palette: Palette, alpha: float
) -> None:
    """Draw cells in the colours of time, of a gene, or of a column of numbers or labels."""
    if color is None:
        _scatter(ax, embedding, fit.times, norm=_time_norm(fit), cmap=TIME_CMAP, alpha=alpha)
        _time_colorbar(ax, fit, TIME_CMAP)
    elif not find_column(fit.adata, color):
        points = _scatter(ax, embedding, cell_values(fit, color), sort_order=True, cmap=GENE_CMAP)
        colorbar(ax, points, color)
    elif pd.api.types.is_any_real_numeric_dtype(values := column(fit.adata, color)):
        colorbar(ax, _scatter(ax, embedding, numbers(values), alpha=alpha), color)
    else:
        codes, names = groups_of(fit.adata, color)
        colors = group_colors(fit.adata, color, palette)
        if palette is None and color == fit.keys.fate[1] and (query := current_query(fit)):
            colors |= lineage_colors(fit.adata, query.cluster_key, fit.keys.key)
        # Unlabelled cells have the code −1, and so get the last colour.
        rgba = to_rgba_array([colors[name] for name in names] + ["lightgrey"])
        _scatter(ax, embedding, rgba[codes], alpha=alpha)
        legend(ax, [(name, dot(colors[name])) for name in names])


def _time_norm(fit: Fit) -> Normalize:
    return Normalize(fit.timeline.times[0], fit.timeline.times[-1])


def _time_colorbar(ax: Axes, fit: Fit, cmap: str) -> None:
    """Add a colour bar with the user's names of the sampled times."""
    ticks = time_ticks(fit.timeline)
    bar = colorbar(ax, ScalarMappable(_time_norm(fit), cmap), fit.time_key)
    bar.set_ticks(ticks, labels=[shortened(fit.timeline.label(time)) for time in ticks])


def _path_array(table: pd.DataFrame) -> Array:
    """Turn a table of `get.trajectories` into (n_paths, n_times, 3): x, y and the weight."""
    # The coordinates are named after the basis, and follow the weight.
    weight = table.columns.get_loc("weight")
    values = table.iloc[:, [weight + 1, weight + 2, weight]].to_numpy()
    return values.reshape(table["trajectory"].nunique(), -1, 3)


class _EmptySpace:
    """Tells which points of an embedding lie far from all its cells."""

    def __init__(self, embedding: pd.DataFrame) -> None:
        cells = thin(embedding[["x", "y"]].dropna().to_numpy(), _MOST_DRAWN_CELLS)
        self._tree = KDTree(cells)
        # Nearly every cell has a few others within this distance.
        gaps = self._tree.query(cells, [min(4, len(cells))])[0]
        self.radius = max(np.quantile(gaps, 0.95), _LEAST_GAP * np.ptp(cells, axis=0).max(), 1e-30)

    def stretches_among_cells(self, path: Array) -> list[Array]:
        """Return the parts of an (n, 2) path that do not cross empty space, or the path itself."""
        # A long step can leap a whole gap, so it is cut into short ones.
        lengths = np.r_[0, np.linalg.norm(np.diff(path, axis=0), axis=1).cumsum()]
        along = np.union1d(lengths, np.arange(0, lengths[-1], max(self.radius, lengths[-1] / 1000)))
        points = np.column_stack([np.interp(along, lengths, values) for values in path.T])
        is_near = self._tree.query(points)[0] <= self.radius
        if is_near.all():
            return [path]
        borders = np.flatnonzero(np.diff(np.r_[False, is_near, False]))
        return [points[start:stop] for start, stop in borders.reshape(-1, 2)]


def _draw_paths(
    ax: Axes, empty: _EmptySpace, table: pd.DataFrame, n_paths: int, color: Any, *, bold: bool
) -> None:
    """Draw the first paths of a table, and at least one, each from a dot to an arrowhead."""
    paths = _path_array(table)[: max(n_paths, 1)]
    # A path has the weight 0 once it has ended.
    lines = [path[: np.count_nonzero(path[:, 2]), :2] for path in paths]
    stretches = [stretch for path in lines for stretch in empty.stretches_among_cells(path)]
    width = 2.5 if bold else 0.8
    # The whole paths are dotted, and show only where no solid stretch covers them.
    ax.add_collection(LineCollection(lines, colors=color, lw=0.7 * width, ls=":", alpha=0.6))
    solid = LineCollection(stretches, colors=color, lw=width)
    if bold:
        solid.set_path_effects([withStroke(linewidth=width + 1.5, foreground="white")])
    ax.add_collection(solid, autolim=False)
    ax.scatter(paths[:, 0, 0], paths[:, 0, 1], s=40 if bold else 6, color=color, lw=0, zorder=3)

    # A path may rest at its end, so its arrowhead points from the last place that is apart from it.
    ends = np.array([points[-1] for points in lines])
    headings = np.zeros_like(ends)
    for row, points in enumerate(lines):
        steps = points[-1] - points
        lengths = np.linalg.norm(steps, axis=1)
        headings[row] = steps[lengths >= min(2 * empty.radius, lengths.max())][-1]
    # The 1e-30 is for paths that do not move.
    headings /= np.linalg.norm(headings, axis=1, keepdims=True) + 1e-30
    # The extent is in both the arrows and `scale`, so the heads have one size in any units.
    extent = np.ptp(paths[..., :2])
    size = 2 if bold else 1
    ax.quiver(
        *ends.T,
        *headings.T * 1e-3 * extent,
        color=color,
        edgecolor="white",  # Or it would vanish among the cells of its own colour.
        linewidth=0.8 if bold else 0,
        angles="xy",
        pivot="mid",
        units="inches",
        scale=1.3e-2 * extent / size + 1e-30,
        width=0.012 * size,
        headwidth=5,
        headlength=6.5,
        headaxislength=5.5,
        zorder=3,
    )
