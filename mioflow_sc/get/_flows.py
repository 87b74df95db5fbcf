"""`get.group_flows`."""

from __future__ import annotations

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.arrays import Seed
from .._data import keys
from .._data.messages import listing
from .._data.results.descent.transition_tables import transition_tables
from .._data.results.descent.types import Types
from .._data.store.fit import Fit


def group_flows(
    adata: AnnData,
    cluster_key: str | None = None,
    *,
    condition: str | None = None,
    key: str = keys.DEFAULT,
    rng: Seed = 0,
) -> pd.DataFrame:
    """Return how cells pass between groups from each time point to the next.

    Parameters
    ----------
    adata
        A fitted AnnData.
    cluster_key
        Column of `obs` with cell types or clusters. Cells without one count as `"unlabelled"`. By
        default it is the column of the stored fates. If those had none, a cell is `"undecided"`
        until one of its fates has a probability of 0.8.
    condition
        The condition to follow. By default all are pooled, if they share their time points.
    key
        Name of the fit.
    rng
        Has no effect: a fit has one model of descent.

    Returns
    -------
    The columns `time`, `next_time`, `source` and `target`, and three shares of those that go this
    way: `sent`, of the earlier cells; `received`, of their descendants, which differs by growth;
    and `sampled`, of the later cells, which also differs by uneven sampling. A type that the later
    samples missed is sent to itself after its last time, and nothing of it is received.
    """
    fit = Fit(adata, key)
    fit.require_all_times()
    types, chains = Types(fit, cluster_key), fit.descent
    if condition is not None:
        chains = [chain for chain in chains if chain.course.condition == fit.condition(condition)]
    elif any(len(chain.course.times) < len(fit.timeline.times) for chain in chains):
        raise ValueError(
            "The conditions were sampled at different times. Choose one with condition=: "
            f"{listing(fit.model.condition_names)}."
        )
    types.warn_of_forcing()
    courses = [
        transition_tables(chain, types.codes, types.size, types.stopped, pooled=condition is None)
        for chain in chains
    ]
    names, parts = np.array([*types.names, keys.UNLABELLED], dtype=object), []
    for step in zip(*courses, strict=True):
        tables = np.sum([(p.sent, p.grown, p.sampled) for p in step], axis=0)
        tables /= tables.sum(axis=(1, 2), keepdims=True) + 1e-300
        i, j = np.nonzero(tables.max(axis=0) > 1e-12)
        times = {"time": step[0].start, "next_time": step[0].end}
        shares = dict(zip(("sent", "received", "sampled"), tables[:, i, j], strict=True))
        parts.append(pd.DataFrame(times | {"source": names[i], "target": names[j]} | shares))
    return pd.concat(parts, ignore_index=True)
