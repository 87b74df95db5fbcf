"""The question that `tl.fates` was asked, and its stored answer."""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._core.arrays import Array, Seed
from ..inputs.cells import find_names, groups_of
from ..store import slots
from ..store.fit import Fit


@dataclass(frozen=True)
class FateQuery:
    """Everything needed to compute the same fates again."""

    cluster_key: str
    states: list[str]
    absorbing: list[bool]
    weighted: bool
    seed: int

    @classmethod
    def ask(cls, fit: Fit, cluster_key: str, terminal: Any, weighted: bool, rng: Seed) -> FateQuery:
        codes, names = groups_of(fit.adata, cluster_key)

        def shares(cells: Array) -> Array:
            return np.bincount(codes[cells] + 1, minlength=len(names) + 1)[1:] / len(cells)

        if terminal is None:
            first = shares(np.flatnonzero(fit.times == fit.timeline.times[0]))
            last = shares(np.concatenate([course.cells[-1] for course in fit.courses]))
            states = [names[code] for code in np.flatnonzero(last)]
            # Progenitors that are left at the end must not hold every path from the start.
            absorbing = (last > first)[last > 0].tolist()
            if not states:
                raise ValueError(
                    f"No cell of the last time point has a group in adata.obs[{cluster_key!r}]. "
                    "Name the end states with terminal=."
                )
        else:
            present = [names[code] for code in np.flatnonzero(shares(np.flatnonzero(fit.timed)))]
            states = [present[i] for i in find_names(terminal, present, "group")]
            absorbing = [True] * len(states)
        seed = int(np.random.default_rng(rng).integers(2**31))
        return cls(cluster_key, states, absorbing, bool(weighted), seed)

    def ends(self, fit: Fit) -> Array:
        """Return each cell's end state, or −1 if it is in none."""
        codes, names = groups_of(fit.adata, self.cluster_key)
        places = [self.states.index(name) if name in self.states else -1 for name in names]
        return np.where(fit.timed, np.array([*places, -1])[codes], -1)

    def dumps(self) -> str:
        return json.dumps(asdict(self))


def stored_fates(fit: Fit) -> tuple[FateQuery, pd.DataFrame]:
    """Return the stored question and its cells × end states answer, under the user's names."""
    table = slots.read(fit.adata, fit.keys.fates)
    if table is None or "fates" not in fit.record:
        raise ValueError("There are no fates yet. Run mf.tl.fates(adata, cluster_key) first.")
    query = FateQuery(**json.loads(fit.record["fates"]))
    return query, pd.DataFrame(np.asarray(table), fit.adata.obs_names, query.states)


def as_shares(values: Array) -> Array:
    """Scale rows to a sum of 1. Empty ones, of cells without a time, become NaN."""
    with np.errstate(invalid="ignore"):
        return np.asarray(values / values.sum(axis=1, keepdims=True))
