"""Names for groups of cells, from the genes that set them apart.

Asking the model of descent for fates.

Fates against what the cells' clones became.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from anndata.utils import make_index_unique
from scipy import sparse

from .._anndata.cells import as_list
from .._anndata.columns import same_name
from .._anndata.expression import has_matrix
from .._anndata.genes import gene_names, symbol_column
from .._anndata.tiles import Weights
from .._store.fates import FateQuery, is_current, stored_query
from .._store.fit import Fit
from .._transport.chain import Descent
from .._transport.design import TimeSeries
from .._transport.groups import CellGroups
from .._utils.arrays import Array, indicator
from .._utils.messages import info, listing, warn
from .absorption import Membership, absorption
from .end_states import find_ends
from .support import resampler
from .types import CellTypes, warn_of_short_conditions

_MARKERS = 2


def marker_names(fit: Fit, codes: Array, gene_symbols: str | None) -> list[str]:
    """Name each group by the genes in which it most exceeds all others, or else by a number.

    `codes` is each cell's group or −1. A single group is set against all other cells.
    """
    n_groups = codes.max() + 1
    names = [f"state {code + 1}" for code in range(n_groups)]
    if not (has_matrix(fit.adata) or fit.adata.raw is not None or "layer" in fit.params):
        return names
    expression = fit.expression()
    genes = gene_names(expression.var, gene_symbols or symbol_column(expression.var))
    held = indicator(np.where(fit.timed & (codes < 0), 1, codes) if n_groups == 1 else codes)
    weights = sparse.csr_array((held / held.sum(axis=1)[:, None]).T)
    means, squares = np.nan_to_num(expression.sums(Weights(weights), None)[:2])
    variances = (squares - means**2).clip(0)
    for code in range(n_groups):
        others = np.delete(means, code, axis=0)
        spread = np.sqrt(variances[code] + variances.mean(axis=0) + 0.1 * variances.mean() + 1e-12)
        lead = (means[code] - (others.max(axis=0) + others.mean(axis=0)) / 2) / spread
        best = (-lead).argsort(kind="stable")[:_MARKERS]
        names[code] = " ".join(f"{gene}+" for gene in genes[best[lead[best] > 0]]) or names[code]
    return list(make_index_unique(pd.Index(names), " "))


def named_types(terminal: Any) -> list[Any]:
    """Return the types that the argument `terminal` names, in any of its forms."""
    if isinstance(terminal, Mapping):
        return [name for names in terminal.values() for name in as_list(names)]
    return [] if terminal is None else as_list(terminal)


def ask(types: CellTypes, terminal: Any, weighted: bool) -> FateQuery:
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


def _is_keyed_by_types(types: CellTypes, terminal: Mapping[Any, Any]) -> bool:
    """Whether a dictionary stands for its keys, as a palette does. Release 0.2.0 took all so."""
    keys, values = (
        {same_name(name) for name in part} for part in (terminal, named_types(terminal))
    )
    known = set(map(same_name, types.names))
    return keys <= known and not values & known


def _merged(types: CellTypes, terminal: Mapping[Any, Any]) -> dict[str, list[str]]:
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
    cell_groups = CellGroups.from_labels([fit.timed, fit.replicates], fit.descent)
    again = resampler(fit, cell_groups, np.zeros(fit.adata.n_obs, dtype=np.int8))
    ends = find_ends(fit.descent, fit.points, cell_groups, again, rng)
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
    cell_groups, probabilities, _ = answer_by_lump(fit, query, query.ends(fit), None, descent)
    return np.asarray(probabilities[cell_groups.codes])


def answer_by_lump(
    fit: Fit, query: FateQuery, ends: Array, types: CellTypes | None, descent: Descent | None = None
) -> tuple[CellGroups, Array, Array]:
    """Return lumps of cells that have the same answer, their fates, and what of each ends nowhere.

    `ends` is each cell's end state or −1. Only the sink depends on the tree of the `types`, and
    `descent` stands in for the fit's. A cell that reaches no end state at all gets their shares of
    the ended cells that the user's rules let it become.
    """
    warn_of_short_conditions(fit, fit.conditions, np.inf, "Its fates are its states at that time.")
    descent = descent or fit.descent
    ancestral = np.zeros(len(ends), dtype=bool) if types is None else types.ancestral(ends)
    cell_groups = CellGroups.from_labels([ends, ancestral], descent)
    absorbing = np.array(query.absorbing)
    asked = (cell_groups.lump(descent), ends[cell_groups.first_cells], absorbing)
    table = as_shares(
        absorption(*asked, weighted=query.weighted, ancestral=ancestral[cell_groups.first_cells])
    )
    rules = fit.rules
    ended = indicator(rules.type_codes, len(rules.steps)) @ indicator(ends, len(absorbing)).T
    usual = ((rules.steps | rules.chains) @ ended)[rules.type_codes[cell_groups.first_cells]] + 1e-9
    reached = table[:, :-1].any(axis=1, keepdims=True)
    return cell_groups, as_shares(np.where(reached, table[:, :-1], usual)), table[:, -1]


def memberships(fit: Fit, query: FateQuery, probabilities: Array) -> list[list[Membership]]:
    """Return, for each column of cells × fates `probabilities`, its membership in each course."""
    undecided = query.undecided(fit)
    return [
        [
            Membership.from_probabilities(c, [own[cells] for cells in c.series.cells], undecided)
            for c in fit.descent
        ]
        for own in probabilities.T
    ]


def as_shares(values: Array) -> Array:
    """Scale rows to a sum of 1. Empty ones, of cells without a time, become NaN."""
    with np.errstate(invalid="ignore"):
        return np.asarray(values / values.sum(axis=1, keepdims=True))


_BINS = 5


def later_mates(
    time_series: list[TimeSeries], clones: Array, ends: Array, absorbing: Array
) -> Array:
    """Return cells × end states: how many of each cell's later clone mates have ended in each.

    `ends` is each cell's end state or −1. Unless that is `absorbing`, it counts at the last time.
    """
    counts = np.zeros((len(clones), len(absorbing)), dtype=np.float32)
    for series in time_series:
        seen = np.zeros((clones.max() + 1, len(absorbing)), dtype=np.float32)
        for k, cells in enumerate(reversed(series.cells)):
            cells = cells[clones[cells] >= 0]
            counts[cells] += seen[clones[cells]]
            ended = cells[(ends[cells] >= 0) & (absorbing[ends[cells]] | (k == 0))]
            np.add.at(seen, (clones[ended], ends[ended]), 1)
    return counts


def skill(predicted: Array, observed: Array) -> float:
    """Return 1 − the Brier score over that of giving every cell the mean of the observed shares."""

    def brier(probabilities: Array) -> float:
        return float(np.mean(1 + (probabilities * (probabilities - 2 * observed)).sum(axis=1)))

    constant = brier(observed.mean(axis=0))
    return 1 - brier(predicted) / constant if constant > 1e-9 else np.nan


def miscalibration(predicted: Array, observed: Array) -> float:
    """Return how far the top probability lies from its observed share, over equally large bins."""
    top = predicted.argmax(axis=1)[:, None]
    said, got = (np.take_along_axis(part, top, axis=1)[:, 0] for part in (predicted, observed))
    bins = np.array_split(said.argsort(kind="stable"), min(_BINS, len(said)))
    return float(np.mean([abs((said - got)[cells].mean()) for cells in bins]))
