"""Lineages, conditions and the whole population, each as weighted cells at the sampled times."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._anndata.cells import as_list, find_names
from .._anndata.columns import groups_of, joint_name
from .._anndata.representation import rows_of
from .._flow.curves import Motion, follow
from .._store.fates import (
    FateQuery,
    Groupby,
    is_current,
    lineage_column,
    stored_fates,
    stored_query,
    stored_sink,
)
from .._store.fit import Fit
from .._transport.chain import course_shares
from .._transport.design import TimeSeries
from .._transport.groups import CellGroups
from .._utils.arrays import Array, chunks
from .._utils.messages import warn
from .absorption import Membership, absorption
from .types import CellTypes

FEWEST_CELLS = 5
_FOLLOWED = 1024
"""Cells per time whose flow shapes the curves of all strands. Every cell counts in their level."""
_STRANDS_AT_ONCE = 32


@dataclass(frozen=True)
class Subpopulation:
    """What one course holds of a lineage. Lists have an entry for each of its times."""

    condition: int
    times: Array
    cell_groups: CellGroups
    members: list[Array]
    """The lumps that have a part in it."""
    probabilities: list[Array]
    """Of each of their cells, to belong to the lineage."""
    sizes: Array
    """The sums over those cells, in which a cell that conditions share counts by its share."""
    skipped: tuple[float, ...]
    """The course's times in between, at which the lineage was missed."""
    membership: Membership | None
    """Where the probabilities come from, unless all cells belong."""

    @property
    def effective_sizes(self) -> Array:
        """How many equally weighted cells each time is worth."""
        parts = zip(
            self.probabilities, (self.cell_groups.sizes[own] for own in self.members), strict=True
        )
        return np.array(
            [(probabilities @ n) ** 2 / (probabilities**2 @ n) for probabilities, n in parts]
        )

    def at(self, times: ArrayLike) -> Subpopulation:
        """Keep some of the times."""
        kept = np.flatnonzero(np.isin(self.times, times))
        members, probabilities = (
            [own[k] for k in kept] for own in (self.members, self.probabilities)
        )
        return replace(
            self,
            times=self.times[kept],
            members=members,
            probabilities=probabilities,
            sizes=self.sizes[kept],
        )


Lineage = list[Subpopulation]


def find_lineages(fit: Fit, groupby: Groupby, groups: Any) -> dict[str, Lineage]:
    """Return the conditions, the lineages that end in the groups of a column, or both crossed."""
    if groupby is None:
        raise ValueError("groups= needs groupby=, the column of adata.obs that holds them.")
    column = lineage_column(fit, groupby)
    if column is None:
        known = {fit.model.condition_names[s.condition]: [s] for s in population(fit)}
        names = list(known)
        places = range(len(names)) if groups is None else find_names(groups, names, "condition")
        return {names[place]: known[names[place]] for place in places}
    lineages = _of_types(fit, column, groups)
    if len(columns := as_list(groupby)) == 1:
        return lineages
    crossed = {}
    for name, lineage in lineages.items():
        for subpop in lineage:
            condition = fit.model.condition_names[subpop.condition]
            crossed[joint_name(name if own == column else condition for own in columns)] = [subpop]
    return crossed


def _of_types(fit: Fit, column: str, groups: Any) -> dict[str, Lineage]:
    """Return the lineages of some end states or types: by default of the stored end states."""
    query = stored_query(fit)
    if query is not None and not (query.cluster_key == column and is_current(fit, query)):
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
        chosen = [list(known)[place] for place in find_names(groups, list(known), "group")]
    else:
        chosen = list(stored) or [types.names[code] for code in types.ends("groups")]
    types.warn_of_forcing()
    fates = _stored_fates(types, query) if query else {}
    fates |= _default_fates(types, [known[name][0] for name in chosen if name not in stored])
    for name in chosen:
        if (count := types.n_cells[known[name]].sum()) < FEWEST_CELLS:
            warn(f"The lineage of {name!r} rests on {count} cells only.")
    return {name: _lineage(types, known[name], *fates[name]) for name in chosen}


def population(fit: Fit) -> Lineage:
    """Return all cells, with a strand for each condition."""
    cell_groups, subpops = CellGroups.from_labels([fit.times, fit.conditions, fit.replicates]), []
    for cells in fit.time_series:
        series = replace(cells, cells=[cell_groups.among(own) for own in cells.cells])
        shares = course_shares(
            series, fit.conditions[cell_groups.first_cells], len(fit.time_series)
        )
        probabilities = {k: np.ones(len(own)) for k, own in enumerate(series.cells)}
        subpops.append(_strand(cell_groups, series, shares, probabilities))
    return subpops


def labelled(fit: Fit, groupby: str | None) -> dict[str, Lineage]:
    """Return the cells that bear each label, without their ancestors."""
    if groupby is not None and groupby == fit.condition_key:
        return find_lineages(fit, groupby, None)
    codes, names = (
        (0 * fit.conditions, ["all"]) if groupby is None else groups_of(fit.adata, groupby)
    )
    cell_groups = CellGroups.from_labels([fit.times, codes, fit.replicates])
    found = {
        names[code]: [_whole_cells(fit, cell_groups, codes == code, 0)]
        for code in np.unique(codes[fit.timed & (codes >= 0)])
    }
    if not found:
        raise ValueError(f"No cell with a time has a group in adata.obs[{groupby!r}].")
    return found


def as_sampled(fit: Fit) -> Lineage:
    """Return each cell once: a strand for each condition, and one for cells that they share."""
    cell_groups = CellGroups.from_labels([fit.times, fit.conditions, fit.replicates])
    codes = np.unique(fit.conditions[fit.timed])
    return [_whole_cells(fit, cell_groups, fit.conditions == code, code) for code in codes]


def _whole_cells(fit: Fit, cell_groups: CellGroups, cells: Array, condition: int) -> Subpopulation:
    """Return the cells of a mask, each with a weight of 1."""
    chosen = (cells & fit.timed)[cell_groups.first_cells]
    times = fit.times[cell_groups.first_cells]
    sampled = np.unique(times[chosen])
    members = [np.flatnonzero(chosen & (times == time)) for time in sampled]
    ones = [np.ones(len(part)) for part in members]
    sizes = np.array([cell_groups.sizes[part].sum() for part in members])
    return Subpopulation(condition, sampled, cell_groups, members, ones, sizes, (), None)


def _stored_fates(types: CellTypes, query: FateQuery) -> dict[str, tuple[Array, Array]]:
    """Return for each state the lumps' probabilities of ending there, and the undecided ones."""
    fit, cell_groups = types.fit, types.cell_groups
    table = stored_fates(fit)[1].to_numpy()
    means = (
        cell_groups.sums(table).T * cell_groups.sums(1 - stored_sink(fit))
    ) / cell_groups.sizes**2
    undecided = query.undecided(fit)[cell_groups.first_cells]
    return {state: (fate, undecided) for state, fate in zip(query.states, means, strict=True)}


def _default_fates(types: CellTypes, codes: list[int]) -> dict[str, tuple[Array, Array]]:
    """Likewise for some types, by the fates that `tl.fates` would give by default.

    A type that is no end state there is added to those, by itself.
    """
    solved, found = {}, {}
    for code in codes:
        states = list(dict.fromkeys([*types.default_ends, code]))
        if tuple(states) not in solved:
            ends = pd.Index(states).get_indexer(types.codes)
            ancestral = types.ancestral(ends)[types.cell_groups.first_cells]
            ends = ends[types.cell_groups.first_cells]
            absorbing = (types.mature | types.vanished)[states]
            table = absorption(types.descent, ends, absorbing, weighted=False, ancestral=ancestral)
            solved[tuple(states)] = table, (ends < 0) | ~absorbing[ends]
        table, undecided = solved[tuple(states)]
        found[types.names[code]] = table[:, states.index(code)], undecided
    return found


def _lineage(types: CellTypes, codes: list[int], fate: Array, undecided: Array) -> Lineage:
    """Weight the cells by a fate, up to the last time at which any of its types was seen."""
    ended = np.isin(types.codes[types.cell_groups.first_cells], codes)
    cell_groups, subpops = types.cell_groups, []
    for chain in types.descent:
        series = chain.series
        cells = series.cells[: series.times.searchsorted(types.last_seen[codes].max(), "right")]
        seen = np.cumsum([ended[own].any() for own in cells]) > 0
        # A sample that missed the type holds strangers only, so the curve passes over it.
        kept = {
            k: fate[own]
            for k, own in enumerate(cells)
            if fate[own] @ cell_groups.sizes[own] > (0.5 if seen[k] else 0)
        }
        if kept and seen[-1]:
            membership = Membership.from_probabilities(
                chain, [fate[own] for own in cells], undecided
            )
            subpops.append(_strand(cell_groups, series, chain.shares, kept, membership))
    return subpops


def _strand(
    cell_groups: CellGroups,
    series: TimeSeries,
    shares: list[Array],
    probabilities: dict[int, Array],
    membership: Membership | None = None,
) -> Subpopulation:
    some = {k: np.flatnonzero(part > 1e-9 * part.max()) for k, part in probabilities.items()}
    counts = {k: (shares[k] + 1e-9) * cell_groups.sizes[series.cells[k]] for k in probabilities}
    return Subpopulation(
        series.condition,
        series.times[list(probabilities)],
        cell_groups,
        [series.cells[k][rows] for k, rows in some.items()],
        [probabilities[k][rows] for k, rows in some.items()],
        np.array([part @ counts[k] for k, part in probabilities.items()]),
        tuple(
            series.times[k]
            for k in range(min(probabilities), max(probabilities))
            if k not in probabilities
        ),
        membership,
    )


def motions(fit: Fit, subpops: list[Subpopulation], grid: Array) -> list[Motion]:
    """Return how the flow moves the mean of each strand."""
    alike, found, n_cells = defaultdict(list), {}, int(fit.timed.sum())
    for place, subpop in enumerate(subpops):
        alike[subpop.condition, subpop.skipped, *subpop.times].append(place)
    cells = [_typical_cells(subpop, n_cells) for subpop in subpops]
    points = rows_of(fit.source, np.concatenate(cells, axis=None))
    anchors = np.split(points, np.cumsum([own.size for own in cells]))
    for places in alike.values():
        first = subpops[places[0]]
        for batch in (places[chunk] for chunk in chunks(len(places), _STRANDS_AT_ONCE)):
            starts = [anchors[place].reshape(*cells[place].shape, -1) for place in batch]
            way = (first.times, first.condition, grid, np.random.default_rng(0), first.skipped)
            motion = follow(fit.flow, np.concatenate(starts), *way)
            for place, own, end in zip(
                batch, starts, np.cumsum(list(map(len, starts))), strict=True
            ):
                found[place] = motion.mean(slice(end - len(own), end))
    return [found[place] for place in range(len(subpops))]


def _typical_cells(subpop: Subpopulation, n_cells: int) -> Array:
    """Return a sample × times of cells, whose size does not depend on what else was asked for."""
    size = int(np.clip(_FOLLOWED * subpop.sizes.sum() / n_cells, 32, 256))
    pairs = zip(subpop.members, subpop.probabilities, strict=True)
    return np.stack([subpop.cell_groups.typical(*pair, size) for pair in pairs], axis=1)
