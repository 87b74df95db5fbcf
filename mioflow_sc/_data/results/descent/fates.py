"""Asking the model of descent for fates."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...._core.arrays import Array, members
from ...._core.descent.absorption import absorption
from ...._core.descent.chain import Descent
from ...._core.descent.lumps import Lumps
from ...._core.descent.terminal import find_ends
from ...._core.evidence.uncertainty import Membership
from ...inputs.cells import as_list
from ...inputs.columns import same_name
from ...messages import info, listing, warn
from ...store.fates import FateQuery, is_current, stored_query
from ...store.fit import Fit
from .markers import marker_names
from .reach import warn_of_short_conditions
from .resampling import resampler
from .types import Types


def named_types(terminal: Any) -> list[Any]:
    """Return the types that the argument `terminal` names, in any of its forms."""
    if isinstance(terminal, Mapping):
        return [name for names in terminal.values() for name in as_list(names)]
    return [] if terminal is None else as_list(terminal)


def ask(types: Types, terminal: Any, weighted: bool) -> FateQuery:
    """Settle the end states, and which of them hold the paths that reach them."""
    if terminal is None:
        codes = types.ends("terminal")
        types.warn_of_forcing()
        states = [types.names[code] for code in codes]
        return FateQuery(types.column, states, types.mature[codes].tolist(), bool(weighted))
    if isinstance(terminal, Mapping) and _is_keyed_by_types(types, terminal):
        terminal = list(terminal)
    codes = types.find(named_types(terminal))
    merged = _merged(types, terminal) if isinstance(terminal, Mapping) else {}
    states = list(merged) or [types.names[code] for code in codes]
    types.warn_of_forcing(codes)
    return FateQuery(types.column, states, [True] * len(states), bool(weighted), True, merged)


def _is_keyed_by_types(types: Types, terminal: Mapping[Any, Any]) -> bool:
    """Whether a dictionary stands for its keys, as a palette does. Release 0.2.0 took all so."""
    keys, values = (
        {same_name(name) for name in part} for part in (terminal, named_types(terminal))
    )
    known = set(map(same_name, types.names))
    return keys <= known and not values & known


def _merged(types: Types, terminal: Mapping[Any, Any]) -> dict[str, list[str]]:
    merged = {
        str(state): [types.names[code] for code in types.find(names)]
        for state, names in terminal.items()
    }
    counts = Counter(named_types(merged))
    if twice := [name for name, count in counts.items() if count > 1]:
        raise ValueError(f"terminal= has {listing(twice)} in several end states. Keep it in one.")
    return merged


def is_kept(fit: Fit, column: str | None, terminal: Any, weighted: bool) -> bool:
    """Whether this is a subset that is asked what the whole data were. Its rows then stand."""
    if not fit.n_gone or (query := stored_query(fit)) is None or not is_current(fit, query):
        return False
    if not isinstance(terminal, Mapping):
        terminal = {name: name for name in named_types(terminal)}
    states = [(str(state), list(map(str, as_list(names)))) for state, names in terminal.items()]
    asked = (column or fit.keys.clusters[1], states, bool(weighted))
    stored = list(query.types.items()) if query.named else []
    return asked == (query.cluster_key, stored, query.weighted)


def discover(
    fit: Fit, weighted: bool, gene_symbols: str | None, rng: np.random.Generator
) -> tuple[FateQuery, Array]:
    """Find and name the end states. Also return each cell's, or −1."""
    lumps = Lumps.by([fit.timed, fit.replicates], fit.descent)
    again = resampler(fit, lumps, np.zeros(fit.adata.n_obs, dtype=np.int8))
    ends = find_ends(fit.descent, fit.points, lumps, again, rng)
    names = marker_names(fit, ends, gene_symbols)
    info(f"    end states: {listing(names)}")
    if len(names) == 1:
        warn(
            "The last cells form one even cloud: no way to split them recurs when the data are "
            "resampled. So all cells have the same fate. To tell its parts apart, name a column of "
            "clusters."
        )
    return FateQuery(fit.keys.clusters[1], names, [True] * len(names), bool(weighted)), ends


def answer(fit: Fit, query: FateQuery, *, descent: Descent | None = None) -> Array:
    """Return cells × end states of probabilities, given that a cell reaches one of them."""
    lumps, probabilities, _ = answer_by_lump(fit, query, query.ends(fit), None, descent)
    return np.asarray(probabilities[lumps.of_cells])


def answer_by_lump(
    fit: Fit, query: FateQuery, ends: Array, types: Types | None, descent: Descent | None = None
) -> tuple[Lumps, Array, Array]:
    """Return lumps of cells that have the same answer, their fates, and what of each ends nowhere.

    `ends` is each cell's end state or −1. Only the sink depends on the tree of the `types`, and
    `descent` stands in for the fit's. A cell that reaches no end state at all gets their shares of
    the ended cells that the user's rules let it become.
    """
    warn_of_short_conditions(fit, fit.conditions, np.inf, "Its fates are its states at that time.")
    descent = descent or fit.descent
    ancestral = np.zeros(len(ends), dtype=bool) if types is None else types.ancestral(ends)
    lumps = Lumps.by([ends, ancestral], descent)
    absorbing = np.array(query.absorbing)
    asked = (lumps.lump(descent), ends[lumps.firsts], absorbing)
    table = as_shares(
        absorption(*asked, weighted=query.weighted, ancestral=ancestral[lumps.firsts])
    )
    rules = fit.rules
    ended = members(rules.kinds, len(rules.steps)) @ members(ends, len(absorbing)).T
    usual = ((rules.steps | rules.chains) @ ended)[rules.kinds[lumps.firsts]] + 1e-9
    reached = table[:, :-1].any(axis=1, keepdims=True)
    return lumps, as_shares(np.where(reached, table[:, :-1], usual)), table[:, -1]


def memberships(fit: Fit, query: FateQuery, probabilities: Array) -> list[list[Membership]]:
    """Return, for each column of cells × fates `probabilities`, its membership in each course."""
    undecided = query.undecided(fit)
    return [
        [Membership.of(c, [own[cells] for cells in c.course.cells], undecided) for c in fit.descent]
        for own in probabilities.T
    ]


def as_shares(values: Array) -> Array:
    """Scale rows to a sum of 1. Empty ones, of cells without a time, become NaN."""
    with np.errstate(invalid="ignore"):
        return np.asarray(values / values.sum(axis=1, keepdims=True))
