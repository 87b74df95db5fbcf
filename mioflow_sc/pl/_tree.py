"""The order of the types in a lineage tree, from top to bottom, with few crossings.

`pl.lineage_graph`.

`pl.sankey`.
"""

from __future__ import annotations

from itertools import chain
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
from numpy.typing import NDArray

from .. import get
from .._anndata import keys, slots
from .._anndata.cells import find_names
from .._store.fates import cell_types
from .._store.fit import Fit
from ._embeddings import GENE_COLORS, cell_values
from ._style import Palette, finish, label_ticks, legend, panels, text, type_colors

_PASSES = 4


def lanes(spans: pd.DataFrame, edges: pd.DataFrame) -> list[str]:
    """Order the types of `spans`, which has their `start` and `end` on the time axis.

    `edges` have `source`, `target`, `start` and `end`, the most trusted first. Each type hangs on
    its first parent, with its siblings above and below that parent and the earliest outermost. Such
    a tree has no crossings. Neighbours then swap where that untangles the other edges.
    """
    families: dict[str | None, list[str]] = {name: [name] for name in spans.index}
    parents: dict[str, str] = {}
    for edge in edges.itertuples():
        if edge.target not in parents and edge.target not in _ancestors(edge.source, parents):
            parents[edge.target] = edge.source
    for edge in edges.sort_values(["start", "end"], ascending=False, kind="stable").itertuples():
        if parents.get(edge.target) == edge.source:
            family = families[edge.source]
            above = family.index(edge.source)
            family.insert(0 if 2 * above < len(family) else len(family), edge.target)
    families[None] = [name for name in spans.index if name not in parents]

    def order(head: str | None = None) -> list[str]:
        parts = ([name] if name == head else order(name) for name in families[head])
        return list(chain.from_iterable(parts))

    tangle = _Tangle(spans, edges)
    least = tangle(order())
    for _ in range(_PASSES):
        before = least
        for family in families.values():
            for place in range(len(family)):
                for other in (place + 1, 0, len(family) - 1):
                    kept = family.copy()
                    family.insert(other, family.pop(place))
                    if (cost := tangle(order())) < least:
                        least = cost
                    else:
                        family[:] = kept
        if least == before:
            break
    return order()


def _ancestors(name: str, parents: dict[str, str]) -> list[str]:
    return [name, *(_ancestors(parents[name], parents) if name in parents else [])]


class _Tangle:
    """How often edges cross a type in some order, and then how far they reach across the lanes."""

    def __init__(self, spans: pd.DataFrame, edges: pd.DataFrame) -> None:
        self.places = {name: place for place, name in enumerate(spans.index)}
        self.ends = np.array([spans.index.get_indexer(edges[end]) for end in ("source", "target")])
        start, end = (edges[name].to_numpy()[:, None] for name in ("start", "end"))
        self.in_the_way = (spans["start"].to_numpy() < end) & (spans["end"].to_numpy() >= start)

    def __call__(self, order: list[str]) -> tuple[int, int]:
        lane = np.argsort([self.places[name] for name in order])
        low, high = np.sort(lane[self.ends], axis=0)[:, :, None]
        return int((self.in_the_way & (lane > low) & (lane < high)).sum()), int((high - low).sum())


_WHOLE = 0.8
"""Inches. The thickness of a type that makes up a whole sample."""
_LANE, _GAP, _LEAST, _LETTER = 0.16, 0.05, 0.025, 0.068
"""Inches: the least height of a lane, the gap around a band, its least thickness, and a letter."""
_TIP = 0.25
"""How far a band tapers beyond its samples, in intervals."""
_STEPS = 16
"""Pieces of a band in each interval, and at each end."""
_STYLES: dict[bool, dict[str, Any]] = {
    False: {"color": "0.15", "linestyle": "-"},
    True: {"color": "0.45", "linestyle": (0, (3, 2))},
}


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
    if (stored := slots.read(adata, fit.keys.lineage_graph)) is None:
        raise ValueError(
            "There is no graph yet. Run mf.tl.lineage_graph(adata, cluster_key) first."
        )
    shares = stored["shares"].astype({"type": str})
    shares = shares.pivot(index="type", columns="time", values="share").loc[shares["type"].unique()]
    edges = stored["edges"].astype({"source": str, "target": str})
    edges = _placed(edges[edges["branch"] | (edges["support"] >= min_support)], shares)
    shares = shares.loc[lanes(_spans(shares > 0), edges)]
    means = None if color is None else _means(fit, stored, shares, color, gene_symbols)
    colors = type_colors(fit, stored.get("cluster_key"), palette) if means is None else {}
    heights = (_WHOLE * shares.max(axis=1) + _GAP).clip(lower=_LANE)
    y, last = heights.cumsum() - heights / 2, _spans(shares > 0)["end"]

    n_times = shares.shape[1]
    step = float(np.clip(5 / n_times, 0.3, 1.2))
    right = (last + _TIP + (0.15 + _LETTER * last.index.str.len()) / step).max()
    size = (max(step * (right + 0.5), 3.5) - 0.6 * (means is None), heights.sum() + 1.1)
    (panel,) = panels(1, ax, size)
    scale = ScalarMappable(Normalize(*_limits(means)), GENE_COLORS)
    for name, own in shares.iterrows():
        x, half = _outline(own.to_numpy())
        if means is None:
            fill = colors.get(name, "0.6")
            panel.fill_between(x, y[name] - half, y[name] + half, color=fill, lw=0, zorder=3)
        else:
            _shade(panel, x, y[name], half, means.loc[name].to_numpy(), scale)
        where = (last[name] + _TIP + 0.04 / step, y[name])
        panel.text(*where, text(name), fontsize="small", va="center_baseline", zorder=4)
    for edge in edges.itertuples():
        _arrow(panel, edge, y, shares.loc[edge.target].to_numpy())

    labels = [text(fit.timeline.label(time)) for time in shares.columns]
    label_ticks(panel, range(n_times), labels, fit.time_key)
    panel.set(xlim=(-0.5, right), ylim=(heights.sum() + _GAP, -_GAP), yticks=[])
    panel.spines[["left", "top", "right"]].set_visible(False)
    panel.spines["bottom"].set_bounds(0, n_times - 1)
    panel.grid(axis="x", color="0.93", lw=0.6)
    panel.set_axisbelow(True)
    if color is not None:
        bar = panel.figure.colorbar(scale, ax=panel, shrink=min(1.8 / size[1], 0.8), aspect=15)
        bar.set_label(text(color))
    words = {False: f"support of {keys.SUPPORTED} or more", True: "doubtful"}
    entries = [(words[kind], Line2D([], [], **_STYLES[kind])) for kind in words]
    legend(panel, entries, below=True)
    return finish(panel, show, ax)


def _spans(present: pd.DataFrame) -> pd.DataFrame:
    """Return the first and the last place on the time axis at which each row is true."""
    table = present.to_numpy()
    ends = {
        "start": table.argmax(axis=1),
        "end": table.shape[1] - 1 - table[:, ::-1].argmax(axis=1),
    }
    return pd.DataFrame(ends, present.index)


def _placed(edges: pd.DataFrame, shares: pd.DataFrame) -> pd.DataFrame:
    """Add the first interval in which each edge is active, as its `start` and `end`."""
    spans, start = _spans(shares > 0), shares.columns.get_indexer(edges["first_time"])
    start = start.clip(*spans.loc[edges["source"]].to_numpy().T)
    first = spans["start"][edges["target"]].to_numpy()
    end = np.maximum(start + 1, first)
    placed = edges.assign(start=start, end=end - _TIP * (end == first))
    return placed.sort_values(["doubtful", "weight"], ascending=[True, False], kind="stable")


def _outline(shares: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return places along a band, and half of its thickness at each."""
    first, last = np.flatnonzero(shares)[[0, -1]]
    tip = _TIP * np.sin(np.linspace(0, np.pi / 2, _STEPS)[1:])
    x = np.r_[first - tip[::-1], np.linspace(first, last, _STEPS * (last - first) + 1), last + tip]
    inner = x.clip(first, last)
    eased = inner // 1 + np.sin(inner % 1 * np.pi / 2) ** 2
    thickness = np.maximum(_WHOLE * np.interp(eased, range(len(shares)), shares), _LEAST)
    return x, thickness / 2 * np.sqrt((1 - ((x - inner) / _TIP) ** 2).clip(0))


def _arrow(panel: Axes, edge: Any, y: pd.Series, shares: NDArray[Any]) -> None:
    """Draw an edge that leaves its source upright, and stops at the band of the target's shares."""
    u, style = np.linspace(0, 1, 60), _STYLES[edge.doubtful]
    x = edge.start + u**2 * (edge.end - edge.start)
    offset = (1 - u) ** 2 * (y[edge.source] - y[edge.target])
    outside = np.abs(offset) >= np.interp(x, *_outline(shares), left=0, right=0)
    points = np.c_[x, y[edge.target] + offset][np.logical_and.accumulate(outside | (u < 0.1))]
    name = f"_{edge.source} → {edge.target}"
    panel.plot(*points[:-2].T, lw=0.6 + 0.9 * edge.weight, zorder=2, label=name, **style)
    head: dict[str, Any] = {"arrowstyle": "-|>", "mutation_scale": 8, "shrinkA": 0, "shrinkB": 0}
    ends = tuple(points[-4]), tuple(points[-1])
    panel.add_patch(FancyArrowPatch(*ends, color=style["color"], lw=0, zorder=4, **head))


def _shade(
    panel: Axes,
    x: NDArray[Any],
    y: float,
    half: NDArray[Any],
    means: NDArray[Any],
    scale: ScalarMappable,
) -> None:
    """Fill a band piece by piece, with colours that pass evenly between the times."""
    known = np.flatnonzero(~np.isnan(means))
    middles = (x[1:] + x[:-1]) / 2
    values = np.interp(middles, known, means[known]) if len(known) else np.nan * middles
    upper, lower = np.c_[x, y - half], np.c_[x, y + half]
    pieces = np.stack([upper[:-1], upper[1:], lower[1:], lower[:-1]], axis=1)
    style: dict[str, Any] = {"norm": scale.norm, "cmap": scale.cmap, "edgecolors": "face"}
    panel.add_collection(PolyCollection(list(pieces), array=values, lw=0.3, zorder=3, **style))


def _limits(means: pd.DataFrame | None) -> tuple[float, float]:
    return (0, 1) if means is None else (means.min(axis=None), means.max(axis=None))


def _means(
    fit: Fit, stored: dict[str, Any], shares: pd.DataFrame, color: str, gene_symbols: str | None
) -> pd.DataFrame:
    """Return the mean of a gene or a column, as types × times."""
    _, codes, names = cell_types(fit, stored.get("cluster_key"))
    own = fit.timed & (codes >= 0)
    if "condition" in stored:
        (course,) = (
            c for c in fit.time_series if c.condition == fit.condition(stored["condition"])
        )
        own &= np.isin(np.arange(len(own)), np.concatenate(course.cells))
    values = pd.Series(cell_values(fit, color, gene_symbols)[own])
    means = values.groupby([codes[own], fit.times[own]]).mean().unstack()
    means = means.reindex(find_names(shares.index, names, "group"), columns=shares.columns)
    return means.set_axis(shares.index)


_GAP_SANKEY = 0.02
_HALF_BAR = 0.06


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
    adata
        A fitted AnnData.
    cluster_key
        As in :func:`~mioflow_sc.get.group_flows`.
    condition
        The condition to follow. By default all are pooled.
    min_share
        Thinner ribbons are not drawn.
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
    flows = get.group_flows(adata, cluster_key, condition=condition, key=key)
    colors = type_colors(fit, cluster_key, palette)
    steps = [step for _, step in flows.groupby("time")]
    heights = [step.groupby("source")["sent"].sum() for step in steps]
    heights.append(steps[-1].groupby("target")["sampled"].sum().loc[lambda share: share > 0])
    heights = [height[[name for name in colors if name in height]] for height in heights]
    tops = [
        (height + _GAP_SANKEY).cumsum() - height - _GAP_SANKEY * (len(height) + 1) / 2
        for height in heights
    ]

    (panel,) = panels(1, ax, (max(5.0, 0.7 * len(heights) + 1.5), 4.0))
    for x, (height, top) in enumerate(zip(heights, tops, strict=True)):
        fill = [colors[name] for name in height.index]
        panel.bar(x, height, 2 * _HALF_BAR, top, color=fill, lw=0, zorder=2)
    u = np.linspace(0, 1, 30)
    ease, rank = u * u * (3 - 2 * u), {name: i for i, name in enumerate(colors)}
    for x, step in enumerate(steps):
        step = step.sort_values(["source", "target"], key=lambda names: names.map(rank))
        for ribbon in _ribbons(step, tops[x], tops[x + 1]).itertuples():
            if ribbon.sampled and max(ribbon.sent, ribbon.sampled) >= min_share:
                upper = ribbon.left + ease * (ribbon.right - ribbon.left)
                lower = upper + ribbon.sent + ease * (ribbon.sampled - ribbon.sent)
                places = x + _HALF_BAR + u * (1 - 2 * _HALF_BAR)
                panel.fill_between(
                    places, upper, lower, color=colors[ribbon.source], alpha=0.4, lw=0
                )

    times = [*flows["time"].unique(), flows["next_time"].max()]
    labels = [text(fit.timeline.label(time)) for time in times]
    label_ticks(panel, range(len(times)), labels, fit.time_key)
    panel.set_yticks([])
    panel.invert_yaxis()
    panel.spines[["left", "bottom"]].set_visible(False)
    present = {*flows["source"], *flows["target"]}
    legend(panel, [(name, Patch(color=color)) for name, color in colors.items() if name in present])
    return finish(panel, show, ax)


def _ribbons(step: pd.DataFrame, left: pd.Series, right: pd.Series) -> pd.DataFrame:
    """Stack the ribbons at both ends, so that they fill the bars."""

    def tops(bars: pd.Series, side: str, share: str) -> pd.Series:
        return step[side].map(bars) + step.groupby(side)[share].cumsum() - step[share]

    return step.assign(left=tops(left, "source", "sent"), right=tops(right, "target", "sampled"))
