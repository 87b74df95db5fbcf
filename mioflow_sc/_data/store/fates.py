"""The question that `tl.fates` was asked, and its stored answer."""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass, fields

import numpy as np
import pandas as pd

from ..._core.arrays import Array
from ..inputs.cells import groups_of
from . import slots
from .fit import Fit


@dataclass(frozen=True)
class FateQuery:
    """Everything needed to compute the same fates again."""

    cluster_key: str
    states: list[str]
    absorbing: list[bool]
    weighted: bool

    def undecided(self, fit: Fit) -> Array:
        """Return the mask of the cells that no end state holds."""
        ends = self.ends(fit)
        return np.asarray((ends < 0) | ~np.array(self.absorbing)[ends])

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
    asked = json.loads(fit.record["fates"])
    query = FateQuery(*(asked[field.name] for field in fields(FateQuery)))
    return query, pd.DataFrame(np.asarray(table), fit.adata.obs_names, query.states)
