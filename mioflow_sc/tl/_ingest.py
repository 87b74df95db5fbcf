"""`tl.ingest` and `tl.cell_time`."""

from __future__ import annotations

from typing import Any

import numpy as np
from anndata import AnnData

from .._anndata import keys, slots
from .._anndata.columns import find_column
from .._anndata.design import condition_codes
from .._anndata.expression import has_matrix
from .._anndata.keys import Slot
from .._anndata.representation import stored
from .._anndata.times import times_on
from .._genes.decoder import encode
from .._lineage.placement import place
from .._store.fates import fate_slots, stored_fates, stored_query
from .._store.fit import Fit
from .._transport.chain import cell_times
from .._transport.design import SHARED
from .._utils.arrays import Array
from .._utils.docs import doc_params
from .._utils.messages import NotFoundError, info, timed, warn

_USUAL = 0.99
"""The quantile of the reference's own distances at which novelty is 1. A convention."""
_MANY_NOVEL = 0.25
"""If this share of a query is novel, the user is told. A rule of thumb."""


@doc_params
def cell_time(adata: AnnData, *, key: str = keys.DEFAULT) -> None:
    """Give each cell a continuous time, which says how far it has come.

    A real sample holds progenitors and mature cells side by side. So a cell's time is that at which
    cells in its state are typically sampled, as the graph of the cells of all times shows it. The
    more the cells are in step, the nearer it stays to the sampled time, and it then says how far a
    cell runs ahead of its sample or behind it. Cells in the same state get about the same time, so
    it cannot follow a response that returns to where it started.

    Parameters
    ----------
    %(adata)s
    %(key)s

    Returns
    -------
    `None`. It sets `obs["mioflow_cell_time"]`, in the unit of the fit.
    """
    fit = Fit(adata, key)
    fit.require_all_times()
    with timed("timing cells"):
        fit.write({fit.keys.cell_time: cell_times(fit.descent, adata.n_obs)})


@doc_params
def ingest(
    query: AnnData,
    reference: AnnData,
    *,
    layer: str | None = None,
    use_times: bool = True,
    key: str = keys.DEFAULT,
) -> None:
    """Place new cells on a stored fit, without refitting.

    Genes are matched by name. It warns if some of those behind the representation are missing, and
    refuses a query with under 30% of them. Counts are normalised to the reference's depth. Batch
    effects are not corrected: they show as novelty.

    Parameters
    ----------
    query
        The new cells. If the reference has no genes, they must bring its `use_rep` in `obsm`. If
        they have its column of conditions, each is placed on its own condition's course.
    reference
        A fitted AnnData. It is not changed.
    layer
        Layer of the query that holds the expression. By default the one that was fitted, or `X`.
    use_times
        If the query has the fit's column of times, place each cell among those of the samples
        around its time. Otherwise, and for cells without a time, expression alone decides.
    %(key)s

    Returns
    -------
    `None`. In `query` it sets:

    `obsm[use_rep]`
        The position in the reference's representation, in place of any that the query had.
    `obs["mioflow_cell_time"]`
        The time, as in :func:`~mioflow_sc.tl.cell_time`.
    `obs["mioflow_novelty"]`
        The distance from the course, or from the genes' usual patterns if that is larger. About
        99% of the reference's cells are below 1. Well above it, time and fates mean little.
    `obsm["mioflow_fates"]`, `obs["mioflow_fate"]`, `obs["mioflow_entropy"]`
        If the reference has :func:`~mioflow_sc.tl.fates`: those of its cells that are most alike.
    """
    query = slots.writable(query)
    fit = Fit(reference, key)
    if query is reference or not query.n_obs:
        raise ValueError(
            "The query must hold new cells. For those of the fit, call mf.tl.cell_time(adata)."
        )
    names = fit.keys
    table = stored_fates(fit)[1] if stored_query(fit) else None
    with timed(f"placing {query.n_obs:,} cells"):
        times, conditions = _query_labels(query, fit, use_times)
        results: dict[Slot, Any] = {}
        if has_matrix(reference) or "layer" in fit.params:
            points, residuals, usual_residuals = encode(query, fit, layer)
            by_genes = residuals / np.quantile(usual_residuals, _USUAL)
            if fit.use_rep != "X":
                results["obsm", fit.use_rep] = points
        else:
            points = _query_points(query, fit)
            by_genes = np.zeros(query.n_obs)
        fit.require_all_times()
        fates = np.empty((reference.n_obs, 0)) if table is None else table.to_numpy()
        placed = place(fit, points, times, conditions, fates)
        by_position = placed.gaps / (np.quantile(placed.usual_gaps, _USUAL) or 1)
        novelty = np.sqrt(np.maximum(by_genes, by_position))
        n_novel = (novelty > 1).sum()
        if n_novel > _MANY_NOVEL * query.n_obs + 2:
            warn(
                f"{n_novel / query.n_obs:.0%} of the query is unlike the reference (novelty over "
                "1): new types, a batch effect or other preprocessing. Trust its times and fates "
                "less."
            )
        results |= {names.cell_time: placed.times, names.novelty: novelty}
        if table is not None:
            states = list(table.columns)
            results |= fate_slots(names, query.obs_names, states, placed.fates, slice(None))
        slots.write(query, results, remove=[names.fates, names.fate, names.entropy])


def _query_labels(query: AnnData, fit: Fit, use_times: bool) -> tuple[Array, Array]:
    """Return each new cell's time or NaN, and its condition or `SHARED`."""
    times = np.full(query.n_obs, np.nan)
    conditions = np.full(query.n_obs, SHARED)
    if use_times and find_column(query, fit.time_key):
        info(f"    using the times in query.obs[{fit.time_key!r}]")
        times = times_on(fit.timeline, query, fit.time_key)
    if fit.condition_key is not None and find_column(query, fit.condition_key):
        conditions = condition_codes(query, fit.condition_key, fit.condition_names)
    return times, conditions


def _query_points(query: AnnData, fit: Fit) -> Array:
    n_dims = fit.points.shape[1]
    advice = f"The reference has no genes, so the query needs its {n_dims} coordinates"
    if fit.use_rep not in query.obsm:
        raise NotFoundError(f"{advice}. Project it, and put them in query.obsm[{fit.use_rep!r}].")
    points = stored(query, fit.use_rep)
    if points.shape[1] != n_dims or not np.isfinite(points).all():
        raise ValueError(f"{advice} in query.obsm[{fit.use_rep!r}], as finite numbers.")
    return points
