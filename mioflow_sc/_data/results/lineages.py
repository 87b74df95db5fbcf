"""Lineages, conditions and the whole population, each as weighted cells at the sampled times."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._core.arrays import Array, by_weight, chunks
from ..._core.descent.chain import Chain, course_shares
from ..._core.descent.curves import Motion, follow
from ..._core.evidence.doubt import Membership
from ..._core.snapshots import Course
from ..inputs.cells import find_names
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
    cells: list[Array]
    chances: list[Array]
    """Of belonging to the lineage."""
    sizes: Array
    """Their sums, in which a cell that conditions share counts by its share."""
    skipped: tuple[float, ...]
    """The course's times in between, at which the lineage was missed."""
    membership: Membership | None
    """Where the chances come from, unless all cells belong."""

    def at(self, times: ArrayLike) -> Strand:
        """Keep some of the times."""
        kept = np.flatnonzero(np.isin(self.times, times))
        cells, chances = ([own[k] for k in kept] for own in (self.cells, self.chances))
        return replace(
            self, times=self.times[kept], cells=cells, chances=chances, sizes=self.sizes[kept]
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
    lineages = {}
    for code in chosen:
        strands = (_ancestors(types, code, chain) for chain in fit.descent)
        lineages[types.names[code]] = [strand for strand in strands if strand]
        if (n_cells := (types.codes == code).sum()) < FEWEST_CELLS:
            warn(f"The lineage of {types.names[code]!r} rests on {n_cells} cells only.")
    return lineages


def population(fit: Fit) -> Lineage:
    """Return all cells, with a strand for each condition."""
    return [
        _strand(
            course,
            course_shares(course, fit.conditions, len(fit.courses)),
            {k: np.ones(len(cells)) for k, cells in enumerate(course.cells)},
        )
        for course in fit.courses
    ]


def _ancestors(types: Types, code: int, chain: Chain) -> Strand | None:
    """Weight cells by their chance to end in a type, as its fate does."""
    course, members = chain.course, types.codes == code
    end = int(np.searchsorted(course.times, types.last_seen[code], "right")) - 1
    # A path has two outcomes here: it ends in this type, or it does not.
    held = np.where(types.undecided, -1, ~members)
    final = np.c_[members, ~members][course.cells[end]].astype(float)
    chances = [part[:, 0] for part in chain.outcomes(final, held, end, weighted=False)]
    seen = np.cumsum([members[cells].any() for cells in course.cells]) > 0
    # A sample that missed the type holds strangers only, so the curve passes over it.
    kept = {k: part for k, part in enumerate(chances) if part.sum() > (0.5 if seen[k] else 1e-12)}
    membership = Membership.of(chain, chances, types.undecided)
    return _strand(course, chain.shares, kept, membership) if kept else None


def _strand(
    course: Course,
    shares: list[Array],
    chances: dict[int, Array],
    membership: Membership | None = None,
) -> Strand:
    some = {k: np.flatnonzero(part > 1e-9 * part.max()) for k, part in chances.items()}
    return Strand(
        course.condition,
        course.times[list(chances)],
        [course.cells[k][rows] for k, rows in some.items()],
        [chances[k][rows] for k, rows in some.items()],
        np.array([part @ (shares[k] + 1e-9) for k, part in chances.items()]),
        tuple(course.times[k] for k in range(min(chances), max(chances)) if k not in chances),
        membership,
    )


def motions(fit: Fit, strands: list[Strand], grid: Array) -> list[Motion]:
    """Return how the flow moves the mean of each strand."""
    alike, found = defaultdict(list), {}
    for place, strand in enumerate(strands):
        alike[strand.condition, strand.skipped, *strand.times].append(place)
    for places in alike.values():
        first = strands[places[0]]
        for batch in (places[chunk] for chunk in chunks(len(places), _STRANDS_AT_ONCE)):
            cells = [_typical_cells(strands[place], int(fit.timed.sum())) for place in batch]
            way = (first.times, first.condition, grid, np.random.default_rng(0), first.skipped)
            motion = follow(fit.flow, fit.points[np.concatenate(cells)], *way)
            for place, own, end in zip(batch, cells, np.cumsum(list(map(len, cells))), strict=True):
                found[place] = motion.mean(slice(end - len(own), end))
    return [found[place] for place in range(len(strands))]


def _typical_cells(strand: Strand, n_cells: int) -> Array:
    """Return a sample × times of cells, whose size does not depend on what else was asked for."""
    size = int(np.clip(_FOLLOWED * strand.sizes.sum() / n_cells, 32, 256))
    pairs = zip(strand.cells, strand.chances, strict=True)
    return np.stack([cells[by_weight(chances, size)] for cells, chances in pairs], axis=1)
