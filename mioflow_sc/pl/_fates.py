"""`pl.fates` and `pl.growth`."""

from __future__ import annotations

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap

from .._data import keys
from .._data.inputs.cells import find_names
from .._data.results.embeddings import Embedding
from .._data.results.fates import stored_fates
from .._data.store import slots
from .._data.store.fit import Fit
from ..get._trends import Names
from ._scatter import colorbar, scatter
from ._style import PanelAxes, finish, one_or_all, palette, panels, text


def fates(
    adata: AnnData,
    fates: Names | None = None,
    *,
    basis: str | None = None,
    ncols: int = 4,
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
    (query, table), embedding = stored_fates(fit), Embedding(fit, basis)
    if fates is not None:
        table = table.iloc[:, find_names(fates, query.states, "fate")]
    colors = palette(adata, query.cluster_key)
    axes = panels(table.shape[1], ax, (3.4, 3.0), ncols)
    for panel, (state, chances) in zip(axes, table.items(), strict=True):
        cmap = LinearSegmentedColormap.from_list(state, ["0.9", colors.get(state, "C0")])
        drawn = scatter(panel, embedding, chances.to_numpy(), cmap=cmap, vmin=0, vmax=1)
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
    embedding, limit = Embedding(fit, basis), np.nanquantile(np.abs(rates), 0.99)
    (panel,) = panels(1, ax, (4.8, 4.2))
    drawn = scatter(panel, embedding, rates.to_numpy(), cmap="coolwarm", vmin=-limit, vmax=limit)
    colorbar(panel, drawn, f"relative growth per unit of {fit.time_key}")
    return finish(panel, show, ax)
