"""Warnings for a question that reaches past the last sample of a condition or a lineage."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ...._core.arrays import Array
from ...._core.snapshots import SHARED
from ...inputs.cells import Cells
from ...inputs.columns import column, find_column
from ...messages import warn
from ...store.fates import stored_query
from ...store.fit import Fit
from ..descent.types import Types

_MOST_TYPES = 200


def warn_of_short_conditions(fit: Fit, conditions: Array, time: float, consequence: str) -> None:
    """Name those of some cells' conditions that end before `time`, and before the others."""
    asked = np.isin(np.arange(len(fit.last_times)), conditions) | (conditions == SHARED).any()
    for code in np.flatnonzero(asked & (fit.last_times < min(time, fit.timeline.times[-1]))):
        warn(
            f"The condition {fit.model.condition_names[code]!r} was last sampled at "
            f"{fit.timeline.label(fit.last_times[code])!r}. {consequence}"
        )


def warn_of_missed_types(fit: Fit, chosen: Array, cells: Cells, time: float) -> None:
    """Name the mature types among the chosen cells that no sample at or after `time` holds.

    Types are known from the fates, and from the columns by which the cells were chosen.
    """
    query, columns = stored_query(fit), list(cells) if isinstance(cells, Mapping) else []
    ends = {query.cluster_key: query.all_types} if query else {}
    for name in dict.fromkeys([*columns, *ends]):
        if fit.n_gone or name in (fit.time_key, fit.condition_key):
            continue
        if not find_column(fit.adata, name) or column(fit.adata, name).nunique() > _MOST_TYPES:
            continue
        types = Types(fit, name, keep=ends.get(name))
        codes = np.unique(types.codes[chosen])
        last = types.last_seen[codes]
        for code in codes[np.isfinite(last) & (last < min(time, fit.timeline.times[-1]))]:
            # The fates spare building the model of descent.
            if types.names[code] in ends[name] if name in ends else types.missed[code]:
                warn(
                    f"{types.names[code]!r} of adata.obs[{name!r}] was last seen at "
                    f"{fit.timeline.label(types.last_seen[code])!r}, and ends there. Beyond that, "
                    "this is an extrapolation."
                )
