"""`get.group_flows`."""

from __future__ import annotations

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.arrays import Seed
from .._core.descent.markov import Chain
from .._data import keys
from .._data.inputs.cells import groups_of
from .._data.messages import listing
from .._data.store.fit import Fit

UNLABELLED = "unlabelled"


def group_flows(
    adata: AnnData,
    cluster_key: str,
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
        Column of `obs` with cell types or clusters. Cells without one count as `"unlabelled"`.
    condition
        The condition to follow. By default all are pooled, if they share their time points.
    key
        Name of the fit.
    rng
        Seed or generator.

    Returns
    -------
    The columns `time`, `next_time`, `source` and `target`; `sent`, the share of the earlier cells
    that go this way; and `received`, the share of their descendants that come this way. The two
    differ by growth.
    """
    fit = Fit(adata, key)
    codes, groups = groups_of(adata, cluster_key)
    names, courses = np.array([*groups, UNLABELLED], dtype=object), fit.courses
    if condition is not None:
        courses = [course for course in courses if course.condition == fit.condition(condition)]
    elif any(len(course.times) < len(fit.timeline.times) for course in courses):
        raise ValueError(
            "The conditions were sampled at different times. Choose one with condition=: "
            f"{listing(fit.model.condition_names)}."
        )
    conditions = (
        fit.conditions if condition is None else np.full(adata.n_obs, fit.condition(condition))
    )
    chain = Chain(fit.flow, fit.points, courses, conditions, np.random.default_rng(rng))
    members = np.eye(len(names))
    totals: dict[tuple[float, float], np.ndarray] = {}
    for hop, rows, chances, masses in chain.landings():
        sources, reached = members[codes[rows]].T, chances @ members[codes[hop.targets]]
        both = np.stack([sources @ reached, sources * masses @ reached])
        totals[hop.start, hop.end] = totals.get((hop.start, hop.end), 0) + both
    parts = []
    for (start, end), (sent, received) in sorted(totals.items()):
        i, j = np.nonzero(sent)
        labels = {"time": start, "next_time": end, "source": names[i], "target": names[j]}
        shares = {"sent": sent[i, j] / sent.sum(), "received": received[i, j] / received.sum()}
        parts.append(pd.DataFrame(labels | shares))
    return pd.concat(parts, ignore_index=True)
