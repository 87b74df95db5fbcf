"""`tl.lineage_graph`."""

from __future__ import annotations

from numbers import Integral

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.arrays import Seed
from .._core.descent.settings import RESAMPLES
from .._data import keys
from .._data.messages import timed
from .._data.results.descent.lineage_graph import graph_tables
from .._data.results.descent.types import Types
from .._data.store import slots
from .._data.store.fit import Fit


def lineage_graph(
    adata: AnnData,
    cluster_key: str | None = None,
    *,
    condition: str | None = None,
    n_resamples: int = RESAMPLES,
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
    adata
        A fitted AnnData.
    cluster_key
        As in :func:`~mioflow_sc.get.group_flows`. Cells without a label have no edges.
    condition
        The condition to follow. By default all are pooled.
    n_resamples
        How often descent is solved again. More give a finer support, and take longer in proportion.
    key
        Name of the fit.
    rng
        Seed or generator.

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
    if code is not None and code not in [course.condition for course in fit.courses]:
        raise ValueError(f"The cells of {condition!r} are gone. Call this on the whole AnnData.")
    with timed("finding the lineage graph"):
        types = Types(fit, cluster_key)
        if not np.isfinite(types.last_seen).any():
            raise ValueError(f"No cell has a label in adata.obs[{types.column!r}]. Name another.")
        tables = graph_tables(types, code, n_resamples, np.random.default_rng(rng))
        found_ends = cluster_key is None and types.column == fit.keys.fate[1]
        asked = {} if found_ends else {"cluster_key": types.column}
        if code is not None:
            asked["condition"] = fit.model.condition_names[code]
        stored = {name: table.rename(index=str) for name, table in tables.items()}
        fit.write({fit.keys.lineage_graph: stored | asked})
    return tables["edges"].astype({"source": str, "target": str})
