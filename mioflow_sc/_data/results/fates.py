"""Asking the model of descent for fates."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from ..._core.arrays import Array
from ..._core.descent.chain import Descent
from ..._core.descent.ends import find_ends
from ..._core.descent.fates import fates
from ..._core.descent.lots import Lots
from ..._core.evidence.doubt import Membership
from ..inputs.representation import rows_of
from ..messages import info, listing, warn
from ..store.fates import FateQuery
from ..store.fit import Fit
from .markers import marker_names
from .reach import warn_of_short_conditions
from .types import Types


def ask(types: Types, terminal: Any, weighted: bool) -> FateQuery:
    """Settle the end states, and which of them hold the paths that reach them."""
    codes = types.ends("terminal") if terminal is None else types.find(terminal)
    types.warn_of_forcing(None if terminal is None else codes)
    absorbing = types.mature[codes].tolist() if terminal is None else [True] * len(codes)
    return FateQuery(types.column, [types.names[c] for c in codes], absorbing, bool(weighted))


def discover(fit: Fit, weighted: bool, gene_symbols: str | None) -> tuple[FateQuery, Array]:
    """Find and name the end states. Also return each cell's, or −1."""
    ends = find_ends(fit.descent, fit.points)
    names = marker_names(fit, ends, gene_symbols)
    info(f"    end states: {listing(names)}")
    if len(names) == 1:
        warn(
            "The last cells form one even cloud, so all cells have the same fate. To tell its "
            "parts apart, name a column of clusters."
        )
    return FateQuery(fit.keys.clusters[1], names, [True] * len(names), bool(weighted)), ends


def answer(fit: Fit, query: FateQuery, *, descent: Descent | None = None) -> Array:
    """Return cells × end states: chances, or masses if the query is weighted."""
    lots, values = answer_by_lot(fit, query, descent=descent)
    return np.asarray(values[lots.of_cells])


def answer_by_lot(
    fit: Fit, query: FateQuery, *, ends: Array | None = None, descent: Descent | None = None
) -> tuple[Lots, Array]:
    """Return lots of cells that have the same answer, and lots × end states.

    `ends` and `descent` stand in for those of the stored labels and the fit.
    """
    warn_of_short_conditions(fit, fit.conditions, np.inf, "Its fates are its states at that time.")
    ends, absorbing = query.ends(fit) if ends is None else ends, np.array(query.absorbing)
    return fates(
        descent or fit.descent, partial(rows_of, fit.source), ends, absorbing, query.weighted
    )


def memberships(fit: Fit, query: FateQuery, chances: Array) -> list[list[Membership]]:
    """Return, for each column of cells × fates `chances`, its membership in each course."""
    undecided = query.undecided(fit)
    return [
        [Membership.of(c, [own[cells] for cells in c.course.cells], undecided) for c in fit.descent]
        for own in chances.T
    ]


def as_shares(values: Array) -> Array:
    """Scale rows to a sum of 1. Empty ones, of cells without a time, become NaN."""
    with np.errstate(invalid="ignore"):
        return np.asarray(values / values.sum(axis=1, keepdims=True))
