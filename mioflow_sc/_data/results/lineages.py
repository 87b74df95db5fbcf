"""Lineages, conditions and the whole population, each as weighted cells at the sampled times."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..._core.arrays import Array, chunks
from ..._core.descent.chain import Chain, course_shares
from ..._core.descent.curves import Motion, follow
from ..._core.descent.lots import Lots
from ..._core.evidence.doubt import Membership
from ..._core.snapshots import Course
from ..inputs.cells import find_names
from ..inputs.representation import rows_of
from ..messages import warn
from ..store.fit import Fit
from .types import Types

FEWEST_CELLS = 5
_FOLLOWED = 1024
"""Cells per time whose flow shapes the curves of all strands. Every cell counts in their level."""
_STRANDS_AT_ONCE = 32


@dataclass(frozen=True)
class Strand:
    """What one course holds of a lineage. Lists have an entry for each of its times."""

    condition: int
    times: Array
    lots: Lots
    members: list[Array]
    """The lots that have a part in it."""
    chances: list[Array]
    """Of each of their cells, to belong to the lineage."""
    sizes: Array
    """The sums over those cells, in which a cell that conditions share counts by its share."""
    skipped: tuple[float, ...]
    """The course's times in between, at which the lineage was missed."""
    membership: Membership | None
    """Where the chances come from, unless all cells belong."""

    @property
    def worths(self) -> Array:
        """How many equally weighted cells each time is worth."""
        parts = zip(self.chances, (self.lots.sizes[own] for own in self.members), strict=True)
        return np.array([(chances @ n) ** 2 / (chances**2 @ n) for chances, n in parts])

    def at(self, times: ArrayLike) -> Strand:
        """Keep some of the times."""
        kept = np.flatnonzero(np.isin(self.times, times))
        members, chances = ([own[k] for k in kept] for own in (self.members, self.chances))
        return replace(
            self, times=self.times[kept], members=members, chances=chances, sizes=self.sizes[kept]
        )


Lineage = list[Strand]


def find_lineages(fit: Fit, groupby: str | None, groups: Any) -> dict[str, Lineage]:
    """Return the conditions, or the lineages that end in the groups of another column."""
    if groupby is None:
        raise ValueError("groups= needs groupby=, the column of adata.obs that holds them.")
    if groupby == fit.condition_key:
        known = {fit.model.condition_names[s.condition]: [s] for s in population(fit)}
        names = list(known)
        places = range(len(names)) if groups is None else find_names(groups, names, "condition")
        return {names[place]: known[names[place]] for place in places}
    types = Types(fit, groupby, keep=groups)
    chosen = types.ends("groups") if groups is None else types.find(groups)
    types.warn_of_forcing()
    counts, courses = (
        np.bincount(types.codes),
        [_ancestors(types, chosen, c) for c in types.descent],
    )
    for code in (code for code in chosen if counts[code] < FEWEST_CELLS):
        warn(f"The lineage of {types.names[code]!r} rests on {counts[code]} cells only.")
    return {types.names[code]: [own[code] for own in courses if code in own] for code in chosen}


def population(fit: Fit) -> Lineage:
    """Return all cells, with a strand for each condition."""
    lots, strands = Lots.by([fit.times, fit.conditions, fit.replicates]), []
    for cells in fit.courses:
        course = replace(cells, cells=[lots.among(own) for own in cells.cells])
        shares = course_shares(course, fit.conditions[lots.firsts], len(fit.courses))
        chances = {k: np.ones(len(own)) for k, own in enumerate(course.cells)}
        strands.append(_strand(lots, course, shares, chances))
    return strands


def _ancestors(types: Types, chosen: list[int], chain: Chain) -> dict[int, Strand]:
    """Weight cells by their chance to end in each of some types, as its fate does."""
    course, lots, strands = chain.course, types.lots, {}
    codes = types.codes[lots.firsts]
    ends = np.searchsorted(course.times, types.last_seen[chosen], "right") - 1
    for end in np.unique(ends):
        # A path ends in one of the types that were last seen at this time, or in none of them.
        together = np.array(chosen)[ends == end]
        outcomes = pd.Index(together).get_indexer(codes) % (len(together) + 1)
        final = np.eye(len(together) + 1)[outcomes[course.cells[end]]]
        held = np.where(types.undecided, -1, outcomes)
        reached = chain.outcomes(final, held, end, weighted=False)
        for column, code in enumerate(together):
            chances = [part[:, column] for part in reached]
            seen = np.cumsum([(codes[own] == code).any() for own in course.cells]) > 0
            # A sample that missed the type holds strangers only, so the curve passes over it.
            kept = {
                k: part
                for k, part in enumerate(chances)
                if part @ lots.sizes[course.cells[k]] > (0.5 if seen[k] else 1e-12)
            }
            if kept:
                membership = Membership.of(chain, chances, types.undecided)
                strands[code] = _strand(lots, course, chain.shares, kept, membership)
    return strands


def _strand(
    lots: Lots,
    course: Course,
    shares: list[Array],
    chances: dict[int, Array],
    membership: Membership | None = None,
) -> Strand:
    some = {k: np.flatnonzero(part > 1e-9 * part.max()) for k, part in chances.items()}
    counts = {k: (shares[k] + 1e-9) * lots.sizes[course.cells[k]] for k in chances}
    return Strand(
        course.condition,
        course.times[list(chances)],
        lots,
        [course.cells[k][rows] for k, rows in some.items()],
        [chances[k][rows] for k, rows in some.items()],
        np.array([part @ counts[k] for k, part in chances.items()]),
        tuple(course.times[k] for k in range(min(chances), max(chances)) if k not in chances),
        membership,
    )


def motions(fit: Fit, strands: list[Strand], grid: Array) -> list[Motion]:
    """Return how the flow moves the mean of each strand."""
    alike, found, n_cells = defaultdict(list), {}, int(fit.timed.sum())
    for place, strand in enumerate(strands):
        alike[strand.condition, strand.skipped, *strand.times].append(place)
    cells = [_typical_cells(strand, n_cells) for strand in strands]
    points = rows_of(fit.source, np.concatenate(cells, axis=None))
    anchors = np.split(points, np.cumsum([own.size for own in cells]))
    for places in alike.values():
        first = strands[places[0]]
        for batch in (places[chunk] for chunk in chunks(len(places), _STRANDS_AT_ONCE)):
            starts = [anchors[place].reshape(*cells[place].shape, -1) for place in batch]
            way = (first.times, first.condition, grid, np.random.default_rng(0), first.skipped)
            motion = follow(fit.flow, np.concatenate(starts), *way)
            for place, own, end in zip(
                batch, starts, np.cumsum(list(map(len, starts))), strict=True
            ):
                found[place] = motion.mean(slice(end - len(own), end))
    return [found[place] for place in range(len(strands))]


def _typical_cells(strand: Strand, n_cells: int) -> Array:
    """Return a sample × times of cells, whose size does not depend on what else was asked for."""
    size = int(np.clip(_FOLLOWED * strand.sizes.sum() / n_cells, 32, 256))
    pairs = zip(strand.members, strand.chances, strict=True)
    return np.stack([strand.lots.typical(*pair, size) for pair in pairs], axis=1)
