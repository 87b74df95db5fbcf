"""`tl.velocity` and `tl.transition_matrix`, for scVelo and CellRank."""

from __future__ import annotations

from anndata import AnnData

from .._core.arrays import Seed
from .._data import keys
from .._data.messages import timed
from .._data.results.embeddings import Embedding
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

    This is the chain behind :func:`~mioflow_sc.tl.fates`, cut to each cell's 30 strongest links.
    Cells of the last time move among their neighbours there, and cells without a time stay put.
    Of a large time point, a sample of 2,000 cells receives the links.

    Parameters
    ----------
    adata
        A fitted AnnData.
    key
        Name of the fit.
    rng
        Seed or generator.

    Returns
    -------
    Sets `obsp["mioflow_transitions"]`: a row-stochastic CSR matrix, for CellRank's
    `PrecomputedKernel`.
    """
    fit = Fit(adata, key)
    with timed("computing transitions"):
        fit.write({fit.keys.transitions: fit.chain(rng).transitions()})
