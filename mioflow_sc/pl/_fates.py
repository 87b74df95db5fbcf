"""`pl.fates`, `pl.growth` and `pl.trace`."""

from __future__ import annotations

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap

from .. import get
from .._data import keys
from .._data.inputs.cells import find_names
from .._data.inputs.genes import Names
from .._data.store import slots
from .._data.store.fates import stored_fates
from .._data.store.fit import Fit
from ._colors import Palette, lineage_colors
from ._scatter import MOST_CELLS, colorbar, scatter, time_bar
from ._style import PanelAxes, finish, one_or_all, panels, text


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
