"""Fates in the user's terms: which end states are meant, and each cell's probability of them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from anndata.utils import make_index_unique
from scipy import sparse

from .._anndata.cells import as_list
from .._anndata.columns import canonical_name
from .._anndata.genes import gene_names, symbol_column
from .._anndata.sums import Weights
from .._store.fates import FateQuery, current_query
from .._store.fit import Fit
from .._transport.chain import Descent
from .._transport.groups import CellGroups
from .._utils.arrays import NEGLIGIBLE, Array, indicator, normalize_rows
from .._utils.messages import info, listing, warn
from .absorption import FateBootstrap, absorption
from .end_states import find_ends
from .support import make_resampler
from .types import CellTypes, warn_of_short_conditions


def named_types(terminal: Any) -> list[Any]:
    """Return the types that the argument `terminal` names, in any of its forms."""
    if isinstance(terminal, Mapping):
        return [name for names in terminal.values() for name in as_list(names)]
    return [] if terminal is None else as_list(terminal)


def query_from_labels(types: CellTypes, terminal: Any, weighted: bool) -> FateQuery:
    """Settle the end states, and which of them hold the paths that reach them."""
    if terminal is None:
        codes = types.default_ends("terminal= of mf.tl.fates")
        types.warn_of_forcing()
        states = [types.names[code] for code in codes]
        return FateQuery(types.column, states, types.mature[codes].tolist(), bool(weighted))
    if isinstance(terminal, Mapping) and _is_keyed_by_types(types, terminal):
        terminal = list(terminal)
    codes = types.find(named_types(terminal))
    merged = {}
    if isinstance(terminal, Mapping):
        for state, names in terminal.items():
            merged[str(state)] = [types.names[code] for code in types.find(names)]
    if twice := [name for name, count in Counter(named_types(merged)).items() if count > 1]:
        raise ValueError(f"terminal= has {listing(twice)} in several end states. Keep it in one.")
    states = list(merged) or [types.names[code] for code in codes]
    types.warn_of_forcing(codes)
    return FateQuery(types.column, states, [True] * len(states), bool(weighted), True, merged)


def _is_keyed_by_types(types: CellTypes, terminal: Mapping[Any, Any]) -> bool:
    """Whether a dictionary stands for its keys, as a palette does. Release 0.2.0 took all so."""
    known = set(map(canonical_name, types.names))
    values = map(canonical_name, named_types(terminal))
    return known.issuperset(map(canonical_name, terminal)) and known.isdisjoint(values)


def query_from_cells(
    fit: Fit, weighted: bool, gene_symbols: str | None, rng: np.random.Generator
) -> tuple[FateQuery, Array]:
    """Find and name the end states without labels. Also return each cell's, or −1."""
    cell_groups = CellGroups.from_labels([fit.timed, fit.replicates], fit.descent)
    resampler = make_resampler(fit, cell_groups, np.zeros(fit.adata.n_obs, dtype=np.int8))
    ends = find_ends(fit.descent, fit.points, cell_groups, resampler, rng)
    names = _marker_names(fit, ends, gene_symbols)
    info(f"    end states: {listing(names)}")
    if len(names) == 1:
        warn(
            "The last cells form one even cloud: no way to split them recurs when the data are "
            "resampled. So all cells have the same fate. To tell its parts apart, name a column of "
            "clusters."
        )
    return FateQuery(fit.keys.clusters[1], names, [True] * len(names), bool(weighted)), ends


def _marker_names(fit: Fit, ends: Array, gene_symbols: str | None) -> list[str]:
    """Name each end state by the two genes in which it most exceeds the others, or by a number."""
    n_states = ends.max() + 1
    names = [f"state {code + 1}" for code in range(n_states)]
    if not fit.has_genes:
        return names
    expression = fit.expression()
    genes = gene_names(expression.var, gene_symbols or symbol_column(expression.var))
    # A single state is set against all other cells.
    members = indicator(np.where(fit.timed & (ends < 0), 1, ends) if n_states == 1 else ends)
    weights = sparse.csr_array((members / members.sum(axis=1)[:, None]).T)
    means, squares = np.nan_to_num(expression.sums(Weights(weights), None)[:2])
    variances = (squares - means**2).clip(0)
    for code in range(n_states):
        others = np.delete(means, code, axis=0)
        # The mean variance of all genes keeps a nearly silent one from winning.
        spread = np.sqrt(variances[code] + variances.mean(axis=0) + 0.1 * variances.mean() + 1e-12)
        scores = (means[code] - (others.max(axis=0) + others.mean(axis=0)) / 2) / spread
        best = (-scores).argsort(kind="stable")[:2]
        names[code] = " ".join(f"{gene}+" for gene in genes[best[scores[best] > 0]]) or names[code]
    return list(make_index_unique(pd.Index(names), " "))


def repeats_query(fit: Fit, column: str | None, terminal: Any, weighted: bool) -> bool:
    """Whether the arguments of `tl.fates` ask what the stored fates answer."""
    query = current_query(fit)
    if query is None:
        return False
    if not isinstance(terminal, Mapping):
        terminal = {name: name for name in named_types(terminal)}
    states = [(str(state), list(map(str, as_list(names)))) for state, names in terminal.items()]
    asked = (column or fit.keys.clusters[1], states, bool(weighted))
    stored = list(query.types.items()) if query.named else []
    return asked == (query.cluster_key, stored, query.weighted)


def group_fates(
    fit: Fit, query: FateQuery, ends: Array, types: CellTypes | None, descent: Descent
) -> tuple[CellGroups, Array, Array]:
    """Return groups of cells with the same answer, their fates, and their probability of the sink.

    `ends` is each cell's end state or −1. Only the sink depends on the tree of the `types`.
    """
    warn_of_short_conditions(fit, fit.conditions, np.inf, "Its fates are its states at that time.")
    ancestral = np.zeros(len(ends), dtype=bool) if types is None else types.ancestral(ends)
    cell_groups = CellGroups.from_labels([ends, ancestral], descent)
    first = cell_groups.first_cells
    table = absorption(
        cell_groups.collapse(descent),
        ends[first],
        np.array(query.absorbing),
        weighted=query.weighted,
        ancestral=ancestral[first],
    )
    table = normalize_rows(table)
    # A cell that reaches no end state gets their shares of the ended cells that it may become.
    rules = fit.rules
    ended = indicator(rules.type_codes, len(rules.steps)) @ indicator(ends, len(query.states)).T
    possible = (rules.reachable @ ended)[rules.type_codes[first]] + NEGLIGIBLE
    reaches = table[:, :-1].any(axis=1, keepdims=True)
    return cell_groups, normalize_rows(np.where(reaches, table[:, :-1], possible)), table[:, -1]


def fate_probabilities(fit: Fit, query: FateQuery, descent: Descent) -> Array:
    """Return (n_cells, n_states) probabilities, given that a cell reaches an end state."""
    cell_groups, probabilities, _ = group_fates(fit, query, query.ends(fit), None, descent)
    return probabilities[cell_groups.codes]


def fate_bootstraps(fit: Fit, query: FateQuery, probabilities: Array) -> list[list[FateBootstrap]]:
    """Return the error of each column of `probabilities`, in each chain."""
    undecided = query.undecided(fit)
    return [
        [
            FateBootstrap.from_probabilities(
                chain, [fate[c] for c in chain.series.cells], undecided
            )
            for chain in fit.descent
        ]
        for fate in probabilities.T
    ]


def later_mates(fit: Fit, query: FateQuery, clones: Array) -> Array:
    """Return, as (n_cells, n_states), how many of each cell's later clone mates ended in each.

    A state that is not absorbing counts at the last time only.
    """
    ends = query.ends(fit)
    absorbed = ~query.undecided(fit)
    counts = np.zeros((len(clones), len(query.states)), dtype=np.float32)
    for series in fit.time_series:
        by_clone = np.zeros((clones.max() + 1, len(query.states)), dtype=np.float32)
        for k, cells in enumerate(reversed(series.cells)):
            cells = cells[clones[cells] >= 0]
            counts[cells] += by_clone[clones[cells]]
            ended = cells[absorbed[cells] if k else ends[cells] >= 0]
            np.add.at(by_clone, (clones[ended], ends[ended]), 1)
    return counts


def skill(predicted: Array, observed: Array) -> float:
    """Return 1 − the Brier score over that of giving every cell the mean of the observed shares."""

    def brier(probabilities: Array) -> float:
        return float(np.mean(1 + (probabilities * (probabilities - 2 * observed)).sum(axis=1)))

    constant = brier(observed.mean(axis=0))
    return 1 - brier(predicted) / constant if constant > 1e-9 else np.nan


def miscalibration(predicted: Array, observed: Array) -> float:
    """Return how far the top probability lies from its observed share, over five equal bins."""
    top = np.arange(len(predicted)), predicted.argmax(axis=1)
    errors = predicted[top] - observed[top]
    bins = np.array_split(predicted[top].argsort(kind="stable"), min(5, len(errors)))
    return float(np.mean([abs(errors[cells].mean()) for cells in bins]))
