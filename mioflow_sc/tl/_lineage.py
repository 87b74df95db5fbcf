"""`tl.fates`, `tl.lineage_graph` and `tl.trace`."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from numbers import Integral

import numpy as np
import pandas as pd
from anndata import AnnData

from .._anndata import keys, slots
from .._anndata.cells import Cells
from .._anndata.keys import Keys
from .._lineage.fates import (
    group_fates,
    named_types,
    query_from_cells,
    query_from_labels,
    repeats_query,
)
from .._lineage.support import graph_tables
from .._lineage.types import CellTypes, warn_of_short_conditions
from .._store.fates import store_fates
from .._store.fit import Fit
from .._transport import settings
from .._transport.chain import relatives
from .._utils.arrays import Seed
from .._utils.docs import doc_params
from .._utils.messages import info, timed, warn

_FEW_DESCENDANTS = 0.1
"""If the traced cells' descendants shrink to this share, the user is told. A rule of thumb."""


@doc_params
def fates(
    adata: AnnData,
    cluster_key: str | None = None,
    *,
    terminal: str | Iterable[str] | Mapping[str, str | Iterable[str]] | None = None,
    weighted: bool = False,
    gene_symbols: str | None = None,
    key: str = keys.DEFAULT,
    rng: Seed = 0,
) -> None:
    """Compute the probability that each cell's path ends in each end state.

    The fit's links are followed from each cell to the last time point. A cell that is in no end
    state by then goes on forwards, through cells of any sample that have come further. If no end
    state lies ahead of it, it goes to the sink. Lineages, drivers, knockouts and new cells all read
    the table that this stores. It warns if a type that looks mature has to turn into another one to
    explain the data. If you call it on a subset of the cells with the same arguments as on the
    whole data, those cells keep their probabilities.

    Parameters
    ----------
    %(adata)s
    cluster_key
        Column of `obs` with cell types or clusters. Without it, the end states are the clusters of
        the last time and the groups that lead nowhere before, as far as they recur when the data
        are resampled. Each is named by its marker genes.
    terminal
        The end states; a path that reaches one stays in it. A dictionary makes each of several
        types, as in `{"neuron": ["iOSN", "mOSN"], "glia": ["Sus"]}`. By default they are the leaves
        of :func:`~mioflow_sc.tl.lineage_graph`. Paths may then leave a group that has no parent and
        is in every sample.
    weighted
        With growth, give the shares of a cell's descendants, in which a fast-growing fate counts
        for more, and not the probabilities of one path.
    gene_symbols
        Column of `var` with the names for those markers.
    %(key)s
    rng
        Seed or generator, for the resampling that is done without a `cluster_key`.

    Returns
    -------
    `None`. It sets:

    `obsm["mioflow_fates"]`
        A DataFrame of cells × end states whose rows sum to 1. A "/" in a name becomes "∕" there, as
        h5ad and zarr cannot store it; verbs take either.
    `obs["mioflow_fate"]`
        The likeliest end state.
    `obs["mioflow_entropy"]`
        How undecided the cell is: from 0 to the natural logarithm of the number of end states.
    `obs["mioflow_sink"]`
        The probability of reaching none of them. The table holds the fates of the rest.
    `obs["mioflow_cluster"]`
        The end states that were found, or a copy of the labels, by which later verbs notice if
        they have changed.
    """
    fit = Fit(adata, key)
    fit.require_all_times()
    if cluster_key is None and terminal is not None:
        raise ValueError("terminal= names groups of a column of adata.obs. Give it as cluster_key.")
    if fit.n_gone and repeats_query(fit, cluster_key, terminal, weighted):
        info("these cells keep the fates that they had in the whole data")
        return
    with timed("computing fates"):
        if cluster_key is None:
            types = None
            query, ends = query_from_cells(fit, weighted, gene_symbols, np.random.default_rng(rng))
        else:
            types = CellTypes(fit, cluster_key, keep=named_types(terminal))
            query = query_from_labels(types, terminal, weighted)
            ends = query.ends(fit)
        cell_groups, probabilities, sink = group_fates(fit, query, ends, types, fit.descent)
        found_ends = ends if cluster_key is None else None
        store_fates(fit, query, probabilities, sink, cell_groups.codes, found_ends)


@doc_params
def lineage_graph(
    adata: AnnData,
    cluster_key: str | None = None,
    *,
    condition: str | None = None,
    n_resamples: int = settings.RESAMPLES,
    key: str = keys.DEFAULT,
    rng: Seed = 0,
) -> pd.DataFrame:
    """Find which cell type gives rise to which, and how well the data support each edge.

    A type's parent is the one that it descends from, lies next to, and comes after. The first is
    read from the fit's links between the samples, and the others from its graph of the cells of all
    times. A type whose ancestors were not sampled, or have no label, is a root. If the fit had
    `transitions`, all edges are among those. To see how stable an edge is, the tree is found again
    on resampled cells and replicates, each time with slightly different settings.

    The leaves are the default end states of :func:`~mioflow_sc.tl.fates`.

    Parameters
    ----------
    %(adata)s
    cluster_key
        As in :func:`~mioflow_sc.get.group_flows`. Cells without a label have no edges.
    condition
        The condition to follow. By default all are pooled.
    n_resamples
        How often descent is solved again. More give a finer support, and take longer in proportion.
    %(key)s
    %(rng)s

    Returns
    -------
    A row for each edge, the best supported first:

    `source`, `target`
        The earlier type and the later one.
    `weight`
        The share of the target's cells that descend from the source. Cells that were of the
        target's type already when they were first sampled descend from none.
    `support`
        The share of the resamples in which the edge is a branch of the tree, and the cells of
        both types lie together as those with shuffled labels would not.
    `first_time`, `last_time`
        The sampled times between which most of its cells change type.
    `branch`
        Whether it is a branch in the fit itself. The other edges are too weak for that.
    `doubtful`
        Whether it is no branch, or has a support under 0.9.

    It also sets `uns["mioflow_lineage_graph"]`, for :func:`~mioflow_sc.pl.lineage_graph`. That
    holds this table as `edges`, the roots and leaves in `types`, and each type's `shares` of
    the samples.
    """
    if not isinstance(n_resamples, Integral) or n_resamples < 1:
        raise ValueError(f"n_resamples must be a whole number of 1 or more, not {n_resamples!r}.")
    fit = Fit(slots.writable(adata), key)
    fit.require_all_times()
    code = None if condition is None else fit.condition(condition)
    if code is not None and code not in [series.condition for series in fit.time_series]:
        raise ValueError(f"The cells of {condition!r} are gone. Call this on the whole AnnData.")
    with timed("finding the lineage graph"):
        types = CellTypes(fit, cluster_key)
        if not types.present.any():
            raise ValueError(f"No cell has a label in adata.obs[{types.column!r}]. Name another.")
        tables = graph_tables(types, code, n_resamples, np.random.default_rng(rng))
        found_ends = cluster_key is None and types.column == fit.keys.fate[1]
        asked = {} if found_ends else {"cluster_key": types.column}
        if code is not None:
            asked["condition"] = fit.condition_names[code]
        stored = {name: table.rename(index=str) for name, table in tables.items()}
        fit.write({fit.keys.lineage_graph: stored | asked})
    return tables["edges"].astype({"source": str, "target": str})


@doc_params
def trace(
    adata: AnnData, cells: Cells, *, key_added: str | None = None, key: str = keys.DEFAULT
) -> None:
    """Find the ancestors and the descendants of chosen cells.

    Every cell gets a weight. An earlier cell weighs more the more of the chosen cells it is likely
    to give rise to, and a later cell weighs more the more likely it is to descend from them.

    Parameters
    ----------
    %(adata)s
    cells
        A boolean mask, names of cells, or `{column: value or values}`. They may be of any times.
    key_added
        Name of the column to write. By default `"<key>_trace"`, and also `"mioflow_trace"` unless
        that belongs to another fit.
    %(key)s

    Returns
    -------
    Sets `obs[key_added]`: each cell's weight, summing to 1 within each time. It is 0 throughout a
    time at which the cells' condition was not sampled, and NaN for a cell without a time.
    """
    fit = Fit(adata, key)
    fit.require_all_times()
    names = fit.keys
    # Programs may read any fit's trace under the default name, so it is set too while it is free.
    also = [Keys().trace] if key_added is None and keys.DEFAULT not in adata.uns else []
    key_added = names.trace[1] if key_added is None else key_added
    if not isinstance(key_added, str) or not key_added or "/" in key_added:
        raise ValueError(f"key_added must be a name without '/', not {key_added!r}.")
    needed = (names.time, names.growth, names.size_factor, names.clusters, names.states, names.sink)
    if key_added in (fit.time_key, fit.condition_key) or ("obs", key_added) in needed:
        raise ValueError(f"The fit needs adata.obs[{key_added!r}]. Choose another key_added.")
    chosen = np.zeros(adata.n_obs, dtype=bool)
    chosen[fit.select(cells)] = True
    with timed("tracing ancestors and descendants"):
        descendants, ancestors = relatives(fit.descent, chosen)
        weights = np.where(fit.timed, descendants + ancestors, np.nan)
        last = fit.times[chosen].max()
        least = _FEW_DESCENDANTS * descendants[fit.times == last].sum()
        lost = []
        for time in fit.timeline.times:
            rows = fit.times == time
            total = weights[rows].sum()
            if time > last and 0 < total < least:
                lost.append(time)
            weights[rows] /= total or 1
        if lost:
            warn(
                f"Hardly any descendants of these cells were sampled at "
                f"{fit.timeline.label(lost[0])!r}. From there on, weights mark the nearest cells "
                "of other lineages."
            )
        warn_of_short_conditions(fit, fit.conditions[chosen], np.inf, "Its trace ends there.")
        fit.write(dict.fromkeys([("obs", key_added), *also], weights))
