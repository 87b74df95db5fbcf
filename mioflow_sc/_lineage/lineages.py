"""Lineages, conditions and the whole population, each as weighted cells at the sampled times."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._anndata.cells import as_list, find_names
from .._anndata.columns import groups_of, joint_name
from .._store.fates import (
    FateQuery,
    Groupby,
    current_query,
    lineage_column,
    stored_fates,
    stored_sink,
)
from .._store.fit import Fit
from .._transport import settings
from .._transport.design import TimeSeries
from .._transport.groups import CellGroups
from .._utils.arrays import NEGLIGIBLE, Array
from .._utils.messages import warn
from .absorption import FateBootstrap, absorption
from .types import CellTypes


@dataclass(frozen=True)
class Subpopulation:
    """A lineage, or all cells, within one condition. Lists have an entry for each of its times."""

    condition: int
    times: Array
    cell_groups: CellGroups
    members: list[Array]
    """The cell groups that have a part in it."""
    probabilities: list[Array]
    """Of each of their cells, to belong to the lineage."""
    sizes: Array
    """The sums over those cells, in which a cell that conditions share counts by its share."""
    skipped: tuple[float, ...] = ()
    """The condition's times in between, at which the lineage was missed."""
    bootstrap: FateBootstrap | None = None
    """The error of the probabilities, unless all cells belong."""
    arrived: Array | None = None
    """The mask of the cell groups that bear one of the lineage's own types, if it has any."""

    @property
    def end_probabilities(self) -> Array:
        """Those of the last time, without the cells that are still on their way, unless all are."""
        if self.arrived is None or not self.arrived[self.members[-1]].any():
            return self.probabilities[-1]
        return self.probabilities[-1] * self.arrived[self.members[-1]]

    @property
    def effective_sizes(self) -> Array:
        """The effective sample size (Σ p)² / Σ p² at each time (Kish 1965)."""
        counts = (self.cell_groups.sizes[groups] for groups in self.members)
        pairs = zip(self.probabilities, counts, strict=True)
        return np.array([(p @ n) ** 2 / (p**2 @ n) for p, n in pairs])

    def size_at(self, times: Array) -> Array:
        """Interpolate its sizes. Outside its times it has no cells."""
        return np.interp(times, self.times, self.sizes, left=0, right=0)

    def at(self, times: ArrayLike) -> Subpopulation:
        """Keep some of the times."""
        kept = np.flatnonzero(np.isin(self.times, times))
        return replace(
            self,
            times=self.times[kept],
            members=[self.members[k] for k in kept],
            probabilities=[self.probabilities[k] for k in kept],
            sizes=self.sizes[kept],
        )


Lineage = list[Subpopulation]
"""One for each condition."""


def find_lineages(fit: Fit, groupby: Groupby, groups: Any) -> dict[str, Lineage]:
    """Return the conditions, the lineages that end in the groups of a column, or both crossed."""
    if groupby is None:
        raise ValueError("groups= needs groupby=, the column of adata.obs that holds them.")
    column = lineage_column(fit, groupby)
    if column is None:
        conditions = {fit.condition_names[part.condition]: [part] for part in population(fit)}
        names = list(conditions)
        chosen = range(len(names)) if groups is None else find_names(groups, names, "condition")
        return {names[i]: conditions[names[i]] for i in chosen}
    lineages = _lineages_of_types(fit, column, groups)
    columns = as_list(groupby)
    if len(columns) == 1:
        return lineages
    crossed = {}
    for name, lineage in lineages.items():
        for subpop in lineage:
            condition = fit.condition_names[subpop.condition]
            crossed[joint_name(name if key == column else condition for key in columns)] = [subpop]
    return crossed


def _lineages_of_types(fit: Fit, column: str, groups: Any) -> dict[str, Lineage]:
    """Return the lineages of some end states or types: by default of the stored end states."""
    query = current_query(fit)
    if query is not None and query.cluster_key != column:
        query = None
    asked = [] if groups is None else as_list(groups)
    types = CellTypes(fit, column, keep=[*asked, *(query.all_types if query else [])])
    present = {name: [code] for code, name in enumerate(types.names) if types.n_cells[code]}
    stored = {
        state: codes
        for state, names in (query.types if query else {}).items()
        if (codes := [present[name][0] for name in names if name in present])
    }
    known = present | stored
    if groups is not None:
        chosen = [list(known)[i] for i in find_names(groups, list(known), "group")]
    else:
        chosen = list(stored) or [types.names[code] for code in types.default_ends("groups=")]
    types.warn_of_forcing()
    fates = _stored_fates(types, query) if query else {}
    fates |= _default_fates(types, [known[name][0] for name in chosen if name not in stored])
    for name in chosen:
        if (count := types.n_cells[known[name]].sum()) < settings.FEWEST_CELLS:
            warn(f"The lineage of {name!r} rests on {count} cells only.")
    return {name: _lineage(types, known[name], *fates[name]) for name in chosen}


def _stored_fates(types: CellTypes, query: FateQuery) -> dict[str, tuple[Array, Array]]:
    """Return for each state the cell groups' probabilities of it, and the mask of the undecided."""
    fit = types.fit
    groups = types.cell_groups
    # The stored table is conditional on not going to the sink.
    table = stored_fates(fit)[1].to_numpy()
    means = (groups.sums(table).T * groups.sums(1 - stored_sink(fit))) / groups.sizes**2
    undecided = query.undecided(fit)[groups.first_cells]
    return {state: (fate, undecided) for state, fate in zip(query.states, means, strict=True)}


def _default_fates(types: CellTypes, codes: list[int]) -> dict[str, tuple[Array, Array]]:
    """Likewise for some types, by the fates that `tl.fates` would give by default.

    A type that is no end state there is added to those, by itself.
    """

    @cache
    def solve(*states: int) -> tuple[Array, Array]:
        first = types.cell_groups.first_cells
        ends = pd.Index(states).get_indexer(types.codes)
        ancestral = types.ancestral(ends)[first]
        ends = ends[first]
        absorbing = (types.mature | types.vanished)[list(states)]
        table = absorption(types.descent, ends, absorbing, weighted=False, ancestral=ancestral)
        return table, (ends < 0) | ~absorbing[ends]

    fates = {}
    for code in codes:
        states = list(dict.fromkeys([*types.leaves, code]))
        table, undecided = solve(*states)
        fates[types.names[code]] = table[:, states.index(code)], undecided
    return fates


def _lineage(types: CellTypes, codes: list[int], fate: Array, undecided: Array) -> Lineage:
    """Weight the cells by a fate, up to the last time at which any of its types was seen."""
    cell_groups = types.cell_groups
    ended = np.isin(types.group_codes, codes)
    lineage = []
    for chain in types.descent:
        series = chain.series
        samples = series.cells[: series.times.searchsorted(types.last_seen[codes].max(), "right")]
        has_arisen = np.cumsum([ended[groups].any() for groups in samples]) > 0
        # Once the type has arisen, skip times with under 0.5 expected cells of this lineage.
        kept = {
            k: fate[groups]
            for k, groups in enumerate(samples)
            if fate[groups] @ cell_groups.sizes[groups] > (0.5 if has_arisen[k] else 0)
        }
        if kept and has_arisen[-1]:
            probabilities = [fate[groups] for groups in samples]
            errors = FateBootstrap.from_probabilities(chain, probabilities, undecided)
            subpop = _weighted_cells(cell_groups, series, chain.shares, kept)
            lineage.append(replace(subpop, bootstrap=errors, arrived=ended))
    return lineage


def population(fit: Fit) -> Lineage:
    """Return all cells. Those that start all conditions are part of each."""
    cell_groups = CellGroups.from_labels([fit.times, fit.conditions, fit.replicates])
    conditions = fit.conditions[cell_groups.first_cells]
    lineage = []
    for series in fit.time_series:
        samples = [np.flatnonzero(np.bincount(cell_groups.codes[cells])) for cells in series.cells]
        series = replace(series, cells=samples)
        shares = series.shares(conditions, len(fit.time_series))
        probabilities = {k: np.ones(len(groups)) for k, groups in enumerate(samples)}
        lineage.append(_weighted_cells(cell_groups, series, shares, probabilities))
    return lineage


def _weighted_cells(
    cell_groups: CellGroups,
    series: TimeSeries,
    shares: list[Array],
    probabilities: dict[int, Array],
) -> Subpopulation:
    """Take a series of cell groups at those of its times that have `probabilities`."""
    kept = {k: np.flatnonzero(p > NEGLIGIBLE * p.max()) for k, p in probabilities.items()}
    counts = {k: (shares[k] + NEGLIGIBLE) * cell_groups.sizes[series.cells[k]] for k in kept}
    return Subpopulation(
        condition=series.condition,
        times=series.times[list(kept)],
        cell_groups=cell_groups,
        members=[series.cells[k][rows] for k, rows in kept.items()],
        probabilities=[probabilities[k][rows] for k, rows in kept.items()],
        sizes=np.array([probabilities[k] @ counts[k] for k in kept]),
        skipped=tuple(series.times[k] for k in range(min(kept), max(kept)) if k not in kept),
    )


def labelled(fit: Fit, groupby: str | None) -> dict[str, Lineage]:
    """Return the cells that bear each label, without their ancestors."""
    if groupby is not None and groupby == fit.condition_key:
        return find_lineages(fit, groupby, None)
    codes, names = timed_groups(fit, groupby)
    cell_groups = CellGroups.from_labels([fit.times, codes, fit.replicates])
    return {
        names[code]: [_whole_cells(fit, cell_groups, codes == code, 0)]
        for code in np.unique(codes[fit.timed & (codes >= 0)])
    }


def timed_groups(fit: Fit, groupby: str | None) -> tuple[Array, list[str]]:
    """Return each cell's group or −1, and the names. Without a column, all cells are one group."""
    if groupby is None:
        codes = np.zeros(fit.adata.n_obs, dtype=int)
        names = ["all"]
    else:
        codes, names = groups_of(fit.adata, groupby)
    if not (fit.timed & (codes >= 0)).any():
        raise ValueError(f"No cell with a time has a group in adata.obs[{groupby!r}].")
    return codes, names


def as_sampled(fit: Fit) -> Lineage:
    """Return each cell once: those of each condition, and apart those that all share."""
    cell_groups = CellGroups.from_labels([fit.times, fit.conditions, fit.replicates])
    codes = np.unique(fit.conditions[fit.timed])
    return [_whole_cells(fit, cell_groups, fit.conditions == code, code) for code in codes]


def _whole_cells(fit: Fit, cell_groups: CellGroups, cells: Array, condition: int) -> Subpopulation:
    """Return the cells of a mask, each with a weight of 1."""
    chosen = (cells & fit.timed)[cell_groups.first_cells]
    group_times = fit.times[cell_groups.first_cells]
    times = np.unique(group_times[chosen])
    members = [np.flatnonzero(chosen & (group_times == time)) for time in times]
    ones = [np.ones(len(groups)) for groups in members]
    sizes = np.array([cell_groups.sizes[groups].sum() for groups in members])
    return Subpopulation(condition, times, cell_groups, members, ones, sizes)
