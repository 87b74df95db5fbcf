"""The lineage graph of a column of types, with its support, as tables."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ...._core.arrays import Array, members
from ...._core.descent.chain import Descent
from ...._core.descent.graph import Graph
from ...._core.threads import single_threaded_blas
from ...keys import SUPPORTED
from ...messages import progress
from .resampling import resampler
from .types import Types

_LISTED = 0.05
"""An edge is listed if it has this weight, or is a branch in the fit or in any resample."""


def graph_tables(
    types: Types, condition: int | None, n_resamples: int, rng: np.random.Generator
) -> dict[str, pd.DataFrame]:
    """Return the tables of the edges, of the types, and of each type's share of each time."""
    again = resampler(types.fit, types.lumps, types.codes)
    again = again if condition is None else again.only(condition)
    graph, found = Graph.of(again.descent, again.strata, types.size), []
    with progress(n_resamples, "resampling") as advance, single_threaded_blas():
        for _ in range(n_resamples):
            other = Graph.of(again.solve(rng), again.strata, types.size)
            found.append(other.branches & other.beyond_chance)
            advance()
    support, (first, last) = np.mean(found, axis=0), graph.active()
    weights = graph.weights()
    i, j = np.nonzero(((weights >= _LISTED) | graph.branches | (support > 0))[:-1, :-1])
    names = pd.Index(types.names, dtype=object)
    edges = {
        "source": pd.Categorical.from_codes(i, names),
        "target": pd.Categorical.from_codes(j, names),
        "weight": weights[i, j].clip(0, 1),
        "support": support[i, j],
        "first_time": first[i, j],
        "last_time": last[i, j],
        "branch": graph.branches[i, j],
        "doubtful": ~graph.branches[i, j] | (support[i, j] < SUPPORTED),
    }
    counts, times = _counts(again.descent, again.strata, types), types.fit.timeline.times
    present = np.flatnonzero(counts[:-1].any(axis=1))
    nodes = {
        "type": pd.Categorical.from_codes(present, names),
        "n_cells": counts[present].sum(axis=1).round().astype(int),
        "root": graph.roots[present],
        "leaf": graph.leaves[present],
    }
    sampled = np.flatnonzero(counts.any(axis=0))
    shares = {
        "type": nodes["type"].repeat(len(sampled)),
        "time": np.tile(times[sampled], len(present)),
        "share": (counts[present][:, sampled] / counts[:, sampled].sum(axis=0)).ravel(),
    }
    ranked = pd.DataFrame(edges).sort_values(["support", "weight"], ascending=False, kind="stable")
    tables = {"edges": ranked, "types": pd.DataFrame(nodes), "shares": pd.DataFrame(shares)}
    return {name: table.reset_index(drop=True) for name, table in tables.items()}


def _counts(descent: Descent, codes: Array, types: Types) -> Array:
    """Return types × times of cells. Those that conditions share count once."""
    lumps = np.unique(np.concatenate([own for chain in descent for own in chain.course.cells]))
    times = types.fit.timeline.times
    places = times.searchsorted(types.fit.times[types.lumps.firsts[lumps]])
    by_type = members(codes[lumps], types.size, types.lumps.sizes[lumps])
    return np.asarray((by_type @ members(places, len(times)).T).toarray())
