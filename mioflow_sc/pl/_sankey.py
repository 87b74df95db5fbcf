"""`pl.sankey`."""

from __future__ import annotations

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from .. import get
from .._data import keys
from .._data.store.fit import Fit
from ._colors import Palette, type_colors
from ._legends import legend
from ._style import finish, label_ticks, panels, text

_GAP = 0.02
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
    tops = [(height + _GAP).cumsum() - height - _GAP * (len(height) + 1) / 2 for height in heights]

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
