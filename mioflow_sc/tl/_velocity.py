"""`tl.velocity` and `tl.transition_matrix`, for scVelo and CellRank."""

from __future__ import annotations

import numpy as np
from anndata import AnnData

from .._core.arrays import Seed
from .._core.descent.matrix import transitions
from .._data import keys
from .._data.inputs.columns import find_column
from .._data.messages import timed
from .._data.results.descent.types import Types
from .._data.results.paths.embeddings import Embedding
from .._data.store.fates import stored_query
from .._data.store.fit import Fit


def velocity(adata: AnnData, *, basis: str | None = None, key: str = keys.DEFAULT) -> None:
    """Compute each cell's velocity.

    scVelo draws it with `vkey="mioflow_velocity"` and the same `basis`.

    Parameters
    ----------
    adata
        A fitted AnnData.
    basis
        Embedding to project it into. By default the best one present.
    key
        Name of the fit.

    Returns
    -------
    Sets `obsm["mioflow_velocity"]`, in the `use_rep` space per unit of time, and
    `obsm["mioflow_velocity_<basis>"]`.
    """
    fit = Fit(adata, key)
    with timed("computing velocities"):
        values = fit.flow.rates(fit.points, fit.times, fit.conditions)[0]
        results = {fit.keys.velocity(): values}
        if basis is not None or values.shape[1] > 1:
            embedding = Embedding(fit, basis)
            results[fit.keys.velocity(embedding.name)] = embedding.velocities(values).copy()
        fit.write(results)


def transition_matrix(adata: AnnData, *, key: str = keys.DEFAULT, rng: Seed = 0) -> None:
    """Compute where each cell goes among the cells of the next time point.

    Use this to go on in CellRank. These are the same links that give the fates and lineages. In a
    sample of over a thousand cells, links join small groups of similar cells, and are spread over
    the cells of each group.

    Cells of the last time point have no later cells to go to, so they move among their neighbours.
    The same holds for the last cells of a type that later samples missed, once
    :func:`~mioflow_sc.tl.fates` has named the column of types. These cells, and those without a
    time, also jump to one another now and then, and to any cell with a probability of 10⁻⁸. Every
    cell can therefore reach any terminal state. Give CellRank `solver="direct"` if none of your
    terminal states is at the last time, or if it asks for that.

    Parameters
    ----------
    adata
        A fitted AnnData.
    key
        Name of the fit.
    rng
        Has no effect: a fit has one model of descent.

    Returns
    -------
    Sets `obsp["mioflow_transitions"]`: a row-stochastic CSR matrix, for CellRank's
    `PrecomputedKernel`.
    """
    fit = Fit(adata, key)
    fit.require_all_times()
    with timed("computing transitions"):
        stopped = np.zeros(adata.n_obs, dtype=bool)
        if (query := stored_query(fit)) and find_column(adata, query.cluster_key):
            stopped = Types(fit, query.cluster_key, keep=query.all_types).stopped
        fit.write({fit.keys.transitions: transitions(fit.descent, stopped)})
