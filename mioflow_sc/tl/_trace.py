"""`tl.trace`."""

from __future__ import annotations

import numpy as np
from anndata import AnnData

from .._core.descent.chain import relatives
from .._data import keys
from .._data.inputs.cells import Cells
from .._data.messages import timed, warn
from .._data.results.descent.reach import warn_of_short_conditions
from .._data.store.fit import Fit

_LOST = 0.1


def trace(
    adata: AnnData, cells: Cells, *, key_added: str | None = None, key: str = keys.DEFAULT
) -> None:
    """Find the ancestors and the descendants of chosen cells.

    Every cell gets a weight. An earlier cell weighs more the more of the chosen cells it is likely
    to give rise to, and a later cell weighs more the more likely it is to descend from them.

    Parameters
    ----------
    adata
        A fitted AnnData.
    cells
        A boolean mask, names of cells, or `{column: value or values}`. They may be of any times.
    key_added
        Name of the column to write. By default `"<key>_trace"`, and also `"mioflow_trace"` unless
        that belongs to another fit.
    key
        Name of the fit.

    Returns
    -------
    Sets `obs[key_added]`: each cell's weight, summing to 1 within each time. It is 0 throughout a
    time at which the cells' condition was not sampled, and NaN for a cell without a time.
    """
    fit = Fit(adata, key)
    fit.require_all_times()
    names = fit.keys
    # Programs may read any fit's trace under the default name, so it is set too while it is free.
    also = [keys.Keys().trace] if key_added is None and keys.DEFAULT not in adata.uns else []
    key_added = names.trace[1] if key_added is None else key_added
    needed = (names.time, names.growth, names.size_factor, names.clusters, names.states, names.sink)
    own = [slot[1] for slot in needed]
    if not isinstance(key_added, str) or not key_added or "/" in key_added:
        raise ValueError(f"key_added must be a name without '/', not {key_added!r}.")
    if key_added in (fit.time_key, fit.condition_key, *own):
        raise ValueError(f"The fit needs adata.obs[{key_added!r}]. Choose another key_added.")
    chosen = np.zeros(adata.n_obs, dtype=bool)
    chosen[fit.select(cells)] = True
    with timed("tracing ancestors and descendants"):
        after, before = relatives(fit.descent, chosen)
        weights, last = np.where(fit.timed, after + before, np.nan), fit.times[chosen].max()
        lost = []
        for time in fit.timeline.times:
            rows = fit.times == time
            total = weights[rows].sum()
            if time > last and 0 < total < _LOST * after[fit.times == last].sum():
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
