"""Asking the model of descent for fates."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._core.arrays import Array
from ..._core.descent.fates import fates
from ..store.fates import FateQuery
from ..store.fit import Fit
from .reach import warn_of_short_conditions
from .types import Types


def ask(types: Types, terminal: Any, weighted: bool) -> FateQuery:
    """Settle the end states, and which of them hold the paths that reach them."""
    codes = types.ends("terminal") if terminal is None else types.find(terminal)
    types.warn_of_forcing(None if terminal is None else codes)
    absorbing = types.mature[codes].tolist() if terminal is None else [True] * len(codes)
    return FateQuery(types.column, [types.names[c] for c in codes], absorbing, bool(weighted))


def answer(fit: Fit, query: FateQuery) -> Array:
    """Return cells × end states: chances, or masses if the query is weighted."""
    warn_of_short_conditions(fit, fit.conditions, np.inf, "Its fates are its states at that time.")
    return fates(
        fit.descent, fit.points, query.ends(fit), np.array(query.absorbing), query.weighted
    )


def as_shares(values: Array) -> Array:
    """Scale rows to a sum of 1. Empty ones, of cells without a time, become NaN."""
    with np.errstate(invalid="ignore"):
        return np.asarray(values / values.sum(axis=1, keepdims=True))
