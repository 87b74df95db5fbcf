"""`tl.predict`, `tl.trajectories`, and the exports `tl.velocity` and `tl.transition_matrix`."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd
from anndata import AnnData

from .._anndata import keys
from .._anndata.cells import Cells
from .._anndata.columns import find_column
from .._anndata.genes import find_genes
from .._anndata.slots import in_memory
from .._anndata.times import Time
from .._flow.forecast import move_points
from .._genes.decoder import learn_decoder
from .._lineage import paths
from .._lineage.paths import Embedding
from .._lineage.types import CellTypes, warn_of_missed_types, warn_of_short_conditions
from .._store.fates import stored_query
from .._store.fit import Fit
from .._transport.chain import cell_transitions
from .._transport.design import SHARED
from .._utils.arrays import Seed, at_most
from .._utils.docs import doc_params
from .._utils.messages import require_memory, timed, warn


@doc_params
def predict(
    adata: AnnData,
    time: Time,
    *,
    cells: Cells = None,
    genes: str | Iterable[str] | None = None,
    condition: str | None = None,
    gene_symbols: str | None = None,
    use_raw: bool | None = None,
    key: str = keys.DEFAULT,
    rng: Seed = 0,
) -> AnnData:
    """Move each cell from its own time to `time`, forwards or backwards.

    Outside the sampled times this is a forecast. Cells go on as they last moved, and slow down as
    quickly as the earlier motion in these data failed to last. With only two sampled times they
    stand still. With :func:`~mioflow_sc.paper_settings`, or any other training as in the paper,
    the flow runs on.

    Parameters
    ----------
    adata
        A fitted AnnData, or any subset or reordering of its cells.
    time
        A number in the unit of the fit, or a label. It warns outside the sampled range, and beyond
        the last sample of the cells' condition or of their mature type.
    %(cells)s
    genes
        Genes to predict: each cell's measured value plus the decoded change along its path.
    condition
        Move the cells under this condition. By default each is under its own, and a cell that all
        conditions share goes to the mean of its places under each.
    %(gene_symbols)s
    %(use_raw)s
    %(key)s
    rng
        Seed or generator, for a flow with noise.

    Returns
    -------
    The chosen cells in the order of `adata`, with their `obs`, and:

    `obsm[use_rep]`
        Where they are at `time`; NaN for a cell without a time.
    `obs["weight"]`
        By how much each has multiplied; 1 without growth.
    `obs["mioflow_time"]`
        `time`, as a number.
    `X`
        The values of `genes`.
    """
    fit = Fit(adata, key)
    target = fit.timeline.resolve(time)
    chosen = fit.select(cells, timed=False)
    points = fit.points
    var = values = None
    if genes is not None:
        expression = fit.expression(use_raw)
        columns, names = find_genes(expression.var, genes, gene_symbols)
        what = f"{len(columns):,} genes of {len(chosen):,} cells"
        require_memory(12.0 * len(chosen) * len(columns), what, "Ask for fewer genes or cells.")
        decoder = learn_decoder(fit, expression, columns)
        var = pd.DataFrame(index=names)
        values = expression.values(chosen, columns)
    first, last = fit.timeline.times[[0, -1]]
    is_outside = not first <= target <= last
    if is_outside:
        warn(
            f"Time {target:g} is outside the sampled range, {first:g} to {last:g}. "
            "This is an extrapolation that no cell supports. mf.tl.validate(extrapolate=True) "
            "says whether a forecast beats standing still on these data."
        )

    timed = np.flatnonzero(fit.timed[chosen])
    conditions = fit.conditions[chosen[timed]]
    if condition is not None:
        conditions = np.full(len(timed), fit.condition(condition))
    elif (conditions == SHARED).any() and target != first:
        warn(
            "Cells that all conditions share go to the mean over them. Choose one with condition=."
        )
    rows, conditions = paths.under_each_condition(timed, conditions, fit.flow.n_conditions)
    warn_of_short_conditions(fit, conditions, target, "Beyond that, this is an extrapolation.")
    warn_of_missed_types(fit, chosen[timed], cells, target)
    times = fit.times[chosen[rows]]
    ends, masses = move_points(
        fit.flow,
        fit.forecast,
        points[chosen[rows]],
        times,
        conditions,
        target,
        np.random.default_rng(rng),
    )

    # A shared cell has consecutive rows, one for each condition.
    _, starts, counts = np.unique(rows, return_index=True, return_counts=True)
    moved = np.full((len(chosen), points.shape[1]), np.nan, dtype=np.float32)
    moved[timed] = np.add.reduceat(ends, starts, dtype=float) / counts[:, None]
    weights = np.full(len(chosen), np.nan)
    weights[timed] = np.add.reduceat(masses, starts) / counts
    if values is not None:
        values += (moved - points[chosen]) @ decoder.loadings
        if is_outside:
            values = np.maximum(values, decoder.floors, dtype=np.float32)
    obs = in_memory(adata.obs.iloc[chosen]).assign(weight=weights, **{fit.keys.time[1]: target})
    return AnnData(values, obs=obs, var=var, obsm={fit.use_rep: moved})


@doc_params
def trajectories(
    adata: AnnData,
    *,
    cells: Cells = None,
    n_cells: int = paths.N_PATHS,
    n_times: int | None = None,
    key: str = keys.DEFAULT,
    rng: Seed = 0,
) -> None:
    """Replace the stored trajectories with those through the chosen cells.

    Each path is one possible history of its cell, backwards and forwards. It meets an observed cell
    at every sampled time. Between them it follows the flow or, where that would leave the cells, it
    passes through the intermediate cells of any sample. One whose descendants were not sampled
    stays at its last cell, with weight 0. Trends and plots without `groupby` show these paths, and
    trends say so if you chose the cells.

    With `Dynamics(anchored=False)`, and in a subset of the fitted cells, paths follow the flow
    alone and do not pass through observed cells.

    Parameters
    ----------
    %(adata)s
    cells
        A boolean mask, names of cells, or `{column: value or values}`. By default cells are drawn
        evenly from all time points. A cell that all conditions share gets a path under each.
    n_cells
        The most cells to follow; more are subsampled.
    n_times
        Times on each path, the sampled ones among them. By default about a hundred.
    %(key)s
    %(rng)s

    Returns
    -------
    Sets `times`, `trajectories`, `weights` and `origins` in `uns["mioflow"]`.
    """
    if n_cells < 1 or (n_times is not None and n_times < 2):
        raise ValueError("n_cells must be at least 1, and n_times at least 2.")
    fit = Fit(adata, key)
    generator = np.random.default_rng(rng)
    is_whole = cells is None and fit.n_gone <= 0
    if is_whole:
        chosen, conditions = paths.cells_of_all_times(fit.time_series, n_cells, generator)
    else:
        chosen = at_most(fit.select(cells), n_cells, generator)
        chosen, conditions = paths.under_each_condition(
            chosen, fit.conditions[chosen], fit.flow.n_conditions
        )
    length = n_times or len(paths.time_grid(fit.timeline.times))
    require_memory(
        32.0 * len(chosen) * length * (fit.points.shape[1] + 1),
        f"{len(chosen):,} trajectories of {length:,} times",
        "Lower n_cells or n_times.",
    )
    grid = paths.time_grid(fit.timeline.times, n_times)
    anchored = fit.anchored and fit.n_gone <= 0
    sampler = paths.PathSampler.from_fit(fit, anchored=anchored)
    drawn = sampler.draw(chosen, conditions, grid, generator)
    if cells is not None and (n_ended := int((drawn.weights[:, -1] == 0).sum())):
        warn(f"{n_ended} of {len(chosen)} paths end early: no descendants of theirs were sampled.")
        warn_of_short_conditions(fit, conditions, grid[-1], "Its paths end there.")
    fit.write({}, **drawn.dump(population=is_whole and anchored, chosen=cells is not None))


@doc_params
def velocity(adata: AnnData, *, basis: str | None = None, key: str = keys.DEFAULT) -> None:
    """Compute each cell's velocity.

    scVelo draws it with `vkey="mioflow_velocity"` and the same `basis`.

    Parameters
    ----------
    %(adata)s
    basis
        Embedding to project it into. By default the best one present.
    %(key)s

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
            results[fit.keys.velocity(embedding.key)] = embedding.velocities(values).copy()
        fit.write(results)


@doc_params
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
    %(adata)s
    %(key)s
    %(unused_rng)s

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
            stopped = CellTypes(fit, query.cluster_key, keep=query.all_types).stopped
        fit.write({fit.keys.transitions: cell_transitions(fit.descent, stopped)})
