"""Plots of which cell type gives rise to which: the lineage graph and the Sankey diagram.

In both, the sampled times lie at x = 0, 1, 2 and so on. In the graph, y is in inches.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.colors import Normalize
from matplotlib.lines import Line2D
from matplotlib.patches import FancyArrowPatch, Patch
from matplotlib.patheffects import withStroke

from .. import get
from .._anndata import keys, slots
from .._anndata.cells import find_names
from .._store.fates import cell_types
from .._store.fit import Fit
from .._utils.arrays import Array
from .._utils.docs import doc_params
from ._embeddings import cell_values
from ._style import (
    GENE_CMAP,
    Palette,
    escape,
    finish,
    label_ticks,
    legend,
    panels,
    shortened,
    text_width,
    type_colors,
    wrapped,
)

_FULL_BAND = 0.8
"""The thickness of a type that makes up a whole sample, in inches. A choice of style."""
_THINNEST_BAND = 0.025
"""The least thickness of a band, in inches, so that a rare type shows. A choice of style."""
_BAND_GAP = 0.05
"""The least space between two bands, in inches. A choice of style."""
_BAND_TIP = 0.25
"""How far a band tapers beyond its first and last samples, in intervals. A choice of style."""
_BAND_SEGMENTS = 16
"""Straight pieces of a band's outline in each interval, and at each tip. A choice of style."""
_ORDERING_PASSES = 4
"""The most rounds in which bands are moved to undo crossings. Bounds the time that it takes."""
_EDGE_STYLES: dict[bool, dict[str, Any]] = {
    False: {"color": "0.15", "linestyle": "-"},
    True: {"color": "0.45", "linestyle": (0, (3, 2))},
}
"""The line of an edge, by whether it is doubtful."""
_BAR_GAP = 0.02
"""The space between two bars of the Sankey diagram, as a share of a sample. A choice of style."""
_BAR_WIDTH = 0.12
"""The width of such a bar, in intervals. A choice of style."""


def lineage_graph(
    adata: AnnData,
    *,
    color: str | None = None,
    min_support: float = 0.5,
    palette: Palette = None,
    gene_symbols: str | None = None,
    key: str = keys.DEFAULT,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Plot the tree of which cell type gives rise to which, along the sampled times.

    Each type is a band, as thick as its share of each sample. An edge is dashed if it is doubtful,
    and is thicker the more of its target descends from its source.

    Parameters
    ----------
    adata
        An AnnData with :func:`~mioflow_sc.tl.lineage_graph`.
    color
        A gene, or a numeric column of `obs`. The bands show its mean in each type at each time.
    min_support
        All branches are drawn, and the weaker edges that have at least this support.
    palette
        As in :func:`~mioflow_sc.pl.gene_trends`.
    gene_symbols
        Column of `var` with the genes' names.
    key, ax, show
        As in :func:`~mioflow_sc.pl.trajectories`.

    Returns
    -------
    If not shown, the axes.
    """
    fit = Fit(adata, key)
    graph = slots.read(adata, fit.keys.lineage_graph)
    if graph is None:
        raise ValueError(
            "There is no graph yet. Run mf.tl.lineage_graph(adata, cluster_key) first."
        )
    shares = graph["shares"].astype({"type": str})
    shares = shares.pivot(index="type", columns="time", values="share").loc[shares["type"].unique()]
    spans = _spans(shares)
    edges = graph["edges"].astype({"source": str, "target": str})
    edges = edges[edges["branch"] | (edges["support"] >= min_support)]
    edges = _place_edges(edges, spans, shares.columns)
    shares = shares.loc[order_bands(spans, edges)]
    if color is None:
        colors = type_colors(fit, graph.get("cluster_key"), palette)
    else:
        means = _type_means(fit, graph, shares, color, gene_symbols)
        scale = ScalarMappable(Normalize(means.min(axis=None), means.max(axis=None)), GENE_CMAP)

    # Each type has a row as high as its band at the thickest, and high enough for its name.
    labels = shares.index.to_series().map(wrapped)
    heights = (_FULL_BAND * shares.max(axis=1) + _BAND_GAP).clip(
        0.16 * (1 + labels.str.count("\n"))
    )
    y = heights.cumsum() - heights / 2
    n_times = shares.shape[1]
    interval_width = float(np.clip(8 / n_times, 0.3, 2))  # In inches.
    # Names follow the tips of their bands.
    tips = spans["end"] + _BAND_TIP
    right = (tips + labels.map(lambda label: 0.15 + text_width([label])) / interval_width).max()
    width = max(interval_width * (right + 0.5), 3.5)
    if color is None:  # No room is needed for a colour bar.
        width -= 0.6
    height = (
        heights.sum() + 1.1 + 0.65 * max(text_width(map(shortened, fit.timeline.labels)) - 0.6, 0)
    )

    (panel,) = panels(1, ax, (width, height))
    for name, type_shares in shares.iterrows():
        x, half_thickness = _band_outline(type_shares.to_numpy())
        top = y[name] - half_thickness
        bottom = y[name] + half_thickness
        if color is None:
            panel.fill_between(x, top, bottom, color=colors.get(name, "0.6"), lw=0, zorder=3)
        else:
            _fill_gradient(panel, x, top, bottom, means.loc[name].to_numpy(), scale)
        name_x = tips[name] + 0.04 / interval_width
        panel.text(name_x, y[name], labels[name], fontsize="small", va="center", zorder=7)
    for edge in edges.itertuples():
        _draw_edge(panel, edge, y, shares.loc[edge.target].to_numpy())

    label_ticks(panel, range(n_times), map(fit.timeline.label, shares.columns), fit.time_key)
    panel.set(xlim=(-0.5, right), ylim=(heights.sum() + _BAND_GAP, -_BAND_GAP), yticks=[])
    panel.spines[["left", "top", "right"]].set_visible(False)
    panel.spines["bottom"].set_bounds(0, n_times - 1)
    panel.grid(axis="x", color="0.93", lw=0.6)
    panel.set_axisbelow(True)
    if color is not None:
        shrink = min(1.8 / height, 0.8)  # The bar stays short beside a tall tree.
        panel.figure.colorbar(scale, ax=panel, label=escape(color), shrink=shrink, aspect=15)
    entries = [
        (f"support of {keys.SUPPORTED} or more", Line2D([], [], **_EDGE_STYLES[False])),
        ("doubtful", Line2D([], [], **_EDGE_STYLES[True])),
    ]
    legend(panel, entries, below=True)
    return finish(panel, show, ax)


def _spans(shares: pd.DataFrame) -> pd.DataFrame:
    """Return the `start` and `end` of each type's band: the first and last x at which it occurs."""
    present = shares.to_numpy() > 0
    start = present.argmax(axis=1)
    end = present.shape[1] - 1 - present[:, ::-1].argmax(axis=1)
    return pd.DataFrame({"start": start, "end": end}, shares.index)


def _place_edges(edges: pd.DataFrame, spans: pd.DataFrame, times: pd.Index) -> pd.DataFrame:
    """Add the x at which each edge has its `start` and `end`, and put the most trusted first.

    An edge is drawn in the first interval in which it is active, as far as its two bands allow.
    """
    sources = spans.loc[edges["source"]].to_numpy()
    start = times.get_indexer(edges["first_time"]).clip(sources[:, 0], sources[:, 1])
    target_start = spans["start"][edges["target"]].to_numpy()
    end = np.maximum(start + 1, target_start)
    # An edge to the start of a band ends at its tip.
    edges = edges.assign(start=start, end=np.where(end == target_start, end - _BAND_TIP, end))
    return edges.sort_values(["doubtful", "weight"], ascending=[True, False], kind="stable")


def order_bands(spans: pd.DataFrame, edges: pd.DataFrame) -> list[str]:
    """Order the types from top to bottom, so that few edges cross a band.

    `spans` has each type's `start` and `end` on the x axis. `edges` has `source`, `target`, `start`
    and `end`, with the most trusted first. Each type is attached to its first parent. Children lie
    above and below their parent, the earliest outermost, and such a tree has no crossings. Types
    are then moved within their family wherever that untangles the other edges.
    """
    parents: dict[str, str] = {}
    for edge in edges.itertuples():
        # The graph may have cycles, which the tree must not.
        if edge.target not in parents and edge.target not in _ancestry(edge.source, parents):
            parents[edge.target] = edge.source
    # A family is a type among its children, from top to bottom. That of None holds the roots.
    families: dict[str | None, list[str]] = {name: [name] for name in spans.index}
    families[None] = [name for name in spans.index if name not in parents]
    for edge in edges.sort_values(["start", "end"], ascending=False, kind="stable").itertuples():
        if parents.get(edge.target) == edge.source:
            family = families[edge.source]
            n_above = family.index(edge.source)
            family.insert(0 if 2 * n_above < len(family) else len(family), edge.target)

    def flatten(parent: str | None = None) -> list[str]:
        order = []
        for name in families[parent]:
            order += [name] if name == parent else flatten(name)
        return order

    cost_of = _crossing_cost(spans, edges)
    best = cost_of(flatten())
    for _ in range(_ORDERING_PASSES):
        before = best
        for family in families.values():
            for i in range(len(family)):
                for destination in (i + 1, 0, len(family) - 1):  # One down, first, or last.
                    unmoved = family.copy()
                    family.insert(destination, family.pop(i))
                    cost = cost_of(flatten())
                    if cost < best:
                        best = cost
                    else:
                        family[:] = unmoved
        if best == before:
            break
    return flatten()


def _ancestry(name: str, parents: dict[str, str]) -> list[str]:
    """Return a type and all its ancestors."""
    return [name, *_ancestry(parents[name], parents)] if name in parents else [name]


def _crossing_cost(
    spans: pd.DataFrame, edges: pd.DataFrame
) -> Callable[[list[str]], tuple[int, int]]:
    """Return the cost of an order: how often edges cross a band, and then their total height."""
    codes = {name: code for code, name in enumerate(spans.index)}
    endpoints = np.array([spans.index.get_indexer(edges[side]) for side in ("source", "target")])
    # (n_edges, n_types): whether an edge and a band overlap along x.
    overlap = (spans["start"].to_numpy() < edges[["end"]].to_numpy()) & (
        spans["end"].to_numpy() >= edges[["start"]].to_numpy()
    )

    def cost(order: list[str]) -> tuple[int, int]:
        rows = np.argsort([codes[name] for name in order])
        top, bottom = np.sort(rows[endpoints], axis=0)[:, :, None]
        return (overlap & (rows > top) & (rows < bottom)).sum(), (bottom - top).sum()

    return cost


def _band_outline(shares: Array) -> tuple[Array, Array]:
    """Return x along the band of a type with these shares, and half of its thickness there."""
    first, last = np.flatnonzero(shares)[[0, -1]]
    tip = _BAND_TIP * np.sin(np.linspace(0, np.pi / 2, _BAND_SEGMENTS)[1:])
    body = np.linspace(first, last, _BAND_SEGMENTS * (last - first) + 1)
    x = np.r_[first - tip[::-1], body, last + tip]
    clipped = x.clip(first, last)
    # The outline is level at each sampled time, so it has no corners.
    eased = clipped // 1 + np.sin(clipped % 1 * np.pi / 2) ** 2
    thickness = _FULL_BAND * np.interp(eased, range(len(shares)), shares)
    # Each tip is half an ellipse.
    taper = np.sqrt((1 - ((x - clipped) / _BAND_TIP) ** 2).clip(0))
    return x, thickness.clip(_THINNEST_BAND) / 2 * taper


def _draw_edge(panel: Axes, edge: Any, y: pd.Series, target_shares: Array) -> None:
    """Draw an arrow that leaves its source upright, levels out, and stops at the target's band.

    It starts at a dot, and passes in front of other bands. From behind one, it would seem to start
    there.
    """
    u = np.linspace(0, 1, 60)
    x = edge.start + u**2 * (edge.end - edge.start)
    offset = (1 - u) ** 2 * (y[edge.source] - y[edge.target])
    outside = np.abs(offset) >= np.interp(x, *_band_outline(target_shares), left=0, right=0)
    # The first tenth is always kept, so that there are points for the arrowhead.
    points = np.c_[x, y[edge.target] + offset][np.logical_and.accumulate(outside | (u < 0.1))]
    style = _EDGE_STYLES[edge.doubtful]
    label = f"_{edge.source} → {edge.target}"  # The underscore keeps it out of `ax.legend()`.
    width = 0.6 + 0.9 * edge.weight
    casing = [withStroke(linewidth=width + 1.4, foreground="white")]
    dot: dict[str, Any] = dict(marker="o", markevery=[0], ms=3.5, mew=0)
    panel.plot(*points[:-2].T, lw=width, zorder=4, label=label, path_effects=casing, **dot, **style)
    head = FancyArrowPatch(
        tuple(points[-4]),
        tuple(points[-1]),
        arrowstyle="-|>",
        mutation_scale=8,
        shrinkA=0,
        shrinkB=0,
        color=style["color"],
        lw=0,
        zorder=5,
    )
    panel.add_patch(head)


def _fill_gradient(
    panel: Axes, x: Array, top: Array, bottom: Array, means: Array, scale: ScalarMappable
) -> None:
    """Fill a band piece by piece, with colours that pass evenly between the `means` of times."""
    known = np.flatnonzero(~np.isnan(means))
    middles = (x[1:] + x[:-1]) / 2
    values = np.interp(middles, known, means[known]) if len(known) else np.nan * middles
    upper = np.c_[x, top]
    lower = np.c_[x, bottom]
    corners = np.stack([upper[:-1], upper[1:], lower[1:], lower[:-1]], axis=1)
    # Edges in the colour of the face hide the seams between the pieces.
    pieces = PolyCollection(
        list(corners), array=values, norm=scale.norm, cmap=scale.cmap, ec="face", lw=0.3, zorder=3
    )
    panel.add_collection(pieces)


def _type_means(
    fit: Fit, graph: dict[str, Any], shares: pd.DataFrame, color: str, gene_symbols: str | None
) -> pd.DataFrame:
    """Return the mean of a gene or a column of `obs`, for the types and times of `shares`."""
    _, codes, names = cell_types(fit, graph.get("cluster_key"))
    included = fit.timed & (codes >= 0)
    if "condition" in graph:
        condition = fit.condition(graph["condition"])
        (series,) = (series for series in fit.time_series if series.condition == condition)
        included &= np.isin(np.arange(len(codes)), np.concatenate(series.cells))
    values = pd.Series(cell_values(fit, color, gene_symbols)[included])
    means = values.groupby([codes[included], fit.times[included]]).mean().unstack()
    means = means.reindex(find_names(shares.index, names, "group"), columns=shares.columns)
    return means.set_axis(shares.index)


@doc_params
def sankey(
    adata: AnnData,
    cluster_key: str | None = None,
    *,
    condition: str | None = None,
    min_share: float = 0.005,
    palette: Palette = None,
    key: str = keys.DEFAULT,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Plot how cells pass between groups, across all time points.

    Bars are the groups' shares of the cells, and ribbons those of
    :func:`~mioflow_sc.get.group_flows`: `sent` at their left end and `sampled` at their right. One
    that widens has grown or was caught more often. A type that later samples missed has no ribbon
    beyond its last bar.

    Parameters
    ----------
    %(adata)s
    cluster_key
        As in :func:`~mioflow_sc.get.group_flows`.
    condition
        The condition to follow. By default all are pooled.
    min_share
        Thinner ribbons are not drawn.
    palette
        As in :func:`~mioflow_sc.pl.gene_trends`.
    key, ax, show
        As in :func:`~mioflow_sc.pl.trajectories`.

    Returns
    -------
    If not shown, the axes.
    """
    fit = Fit(adata, key)
    flows = get.group_flows(adata, cluster_key, condition=condition, key=key)
    colors = type_colors(fit, cluster_key, palette)
    intervals = [interval for _, interval in flows.groupby("time")]
    # A bar is what a group sends on. At the last time, it is what arrives.
    bars = [interval.groupby("source")["sent"].sum() for interval in intervals]
    arrived = intervals[-1].groupby("target")["sampled"].sum()
    bars.append(arrived[arrived > 0])

    (panel,) = panels(1, ax, (max(5.0, 0.7 * len(bars) + 1.5), 4.0))
    tops = []
    for x, shares in enumerate(bars):
        shares = shares[[name for name in colors if name in shares]]
        # Each stack is shifted by half of its gaps, so that all have one middle.
        tops.append((shares + _BAR_GAP).cumsum() - shares - _BAR_GAP * (len(shares) + 1) / 2)
        fills = [colors[name] for name in shares.index]
        panel.bar(x, shares, _BAR_WIDTH, tops[x], color=fills, lw=0, zorder=2)

    u = np.linspace(0, 1, 30)
    smoothstep = u * u * (3 - 2 * u)
    ranks = {name: i for i, name in enumerate(colors)}
    for x, interval in enumerate(intervals):
        # In the order of the bars, ribbons that share a bar do not cross each other.
        ribbons = interval.sort_values(["source", "target"], key=lambda names: names.map(ranks))
        ribbons["left"] = _stack_ribbons(ribbons["source"], ribbons["sent"], tops[x])
        ribbons["right"] = _stack_ribbons(ribbons["target"], ribbons["sampled"], tops[x + 1])
        between = x + _BAR_WIDTH / 2 + u * (1 - _BAR_WIDTH)
        for ribbon in ribbons.itertuples():
            if ribbon.sampled and max(ribbon.sent, ribbon.sampled) >= min_share:
                top = ribbon.left + smoothstep * (ribbon.right - ribbon.left)
                bottom = top + ribbon.sent + smoothstep * (ribbon.sampled - ribbon.sent)
                color = colors[ribbon.source]
                panel.fill_between(between, top, bottom, color=color, alpha=0.4, lw=0)

    times = [*flows["time"].unique(), flows["next_time"].max()]
    label_ticks(panel, range(len(times)), map(fit.timeline.label, times), fit.time_key)
    panel.set_yticks([])
    panel.invert_yaxis()
    panel.spines[["left", "bottom"]].set_visible(False)
    present = {*flows["source"], *flows["target"]}
    legend(panel, [(name, Patch(color=color)) for name, color in colors.items() if name in present])
    return finish(panel, show, ax)


def _stack_ribbons(groups: pd.Series, shares: pd.Series, bar_tops: pd.Series) -> pd.Series:
    """Return the top of one end of each ribbon, so that the ribbons of a group fill its bar."""
    return groups.map(bar_tops) + shares.groupby(groups).cumsum() - shares
