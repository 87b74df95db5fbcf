"""The argument `groupby`: the fit's conditions, a column of cell types, or one of each."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product

import numpy as np
import pandas as pd

from ..._core.arrays import Array
from ..inputs.cells import as_list
from ..inputs.columns import groups_of, joint_name
from .fates import is_current, stored_query
from .fit import Fit

Groupby = str | Sequence[str] | None


def lineage_column(fit: Fit, groupby: Groupby) -> str | None:
    """Return the column of cell types in `groupby`, if it has one."""
    columns = [] if groupby is None else as_list(groupby)
    others = [name for name in columns if name != fit.condition_key]
    if len(others) > 1 or len(columns) > len(others) + 1 or not (columns or groupby is None):
        condition = (
            "and this fit has none" if fit.condition_key is None else repr(fit.condition_key)
        )
        raise ValueError(
            f"groupby={columns!r} must be one column of adata.obs, or a column of cell types "
            f"together with the fit's condition_key, {condition}."
        )
    return next(iter(others), None)


def labels_of(fit: Fit, groupby: Groupby) -> tuple[Array, list[str]]:
    """Return each cell's group or −1, and the names. Without a column, all cells are one group."""
    if groupby is None:
        return np.zeros(fit.adata.n_obs, dtype=int), ["all"]
    codes, names = zip(*(_states_of(fit, column) for column in as_list(groupby)), strict=True)
    joint = np.ravel_multi_index(codes, [len(own) or 1 for own in names], mode="clip")
    return np.where(np.min(codes, axis=0) < 0, -1, joint), list(map(joint_name, product(*names)))


def _states_of(fit: Fit, column: str) -> tuple[Array, list[str]]:
    """Return the groups of a column, in which a stored end state takes the place of its types."""
    codes, names = groups_of(fit.adata, column)
    query = stored_query(fit)
    if query and query.merged and query.cluster_key == column and is_current(fit, query):
        states = {name: state for state, types in query.merged.items() for name in types}
        places, merged = pd.factorize(np.array([states.get(name, name) for name in names], object))
        return np.append(places, -1)[codes], list(merged)
    return codes, names
