"""What is known before any expression: each condition's samples, and the allowed transitions."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .._utils.arrays import Array

SHARED = -1
"""The condition of a cell that was sampled before the conditions parted, and serves them all."""
BARRED = 1e4
"""The cost of a barred move, in units in which an ordinary one costs a few."""


@dataclass(frozen=True)
class TimeSeries:
    """The cells of one condition, at each of its times."""

    condition: int
    times: Array
    cells: list[Array]

    def without(self, times: ArrayLike) -> TimeSeries:
        kept = np.flatnonzero(~np.isin(self.times, times))
        return TimeSeries(self.condition, self.times[kept], [self.cells[k] for k in kept])

    def shares(self, conditions: Array, n_conditions: int) -> list[Array]:
        """Return the probability that each cell follows this condition, and not another.

        A cell that all conditions share takes each alike, and one that is only borrowed has 0.
        """
        codes = (conditions[cells] for cells in self.cells)
        return [np.where(c == SHARED, 1 / n_conditions, c == self.condition) for c in codes]


def split_series(times: Array, conditions: Array) -> list[TimeSeries]:
    """Group cells by condition and time. Cells whose time is NaN are left out.

    A condition without cells of its own at the first time starts from the shared ones, or borrows
    all cells of that time if none is marked as shared.
    """
    timed = np.flatnonzero(~np.isnan(times))
    first = timed[times[timed] == times[timed].min()]
    shared = first[conditions[first] == SHARED]
    time_series = []
    for condition in np.setdiff1d(conditions[timed], SHARED):
        start = shared if len(shared) or (conditions[first] == condition).any() else first
        cells = np.concatenate([start, timed[conditions[timed] == condition]])
        cells = cells[np.argsort(times[cells], kind="stable")]
        starts = np.flatnonzero(np.diff(times[cells], prepend=-np.inf))
        samples = np.split(cells, starts[1:])
        time_series.append(TimeSeries(int(condition), times[cells[starts]], samples))
    return time_series


@dataclass(frozen=True)
class Mask:
    """The rules of one interval. Each method takes the type codes of earlier and later cells."""

    allowed: Array
    """(n_types, n_types), from the earlier type to the later."""
    stuck: Array
    """The earlier types that may become none of the later ones."""
    orphaned: Array
    """The later types that may come from none of the earlier ones."""

    def barred(self, earlier: Array, later: Array) -> Array:
        """Return the mask of the moves that are not allowed. Types without a choice are free."""
        if self.allowed.all():
            return np.zeros((1, 1), dtype=bool)
        free = self.allowed | self.stuck[:, None] | self.orphaned
        return ~free[earlier][:, later]

    def forced(self, earlier: Array, later: Array) -> Array:
        """Return the mask of the moves that are free only because their target has no choice."""
        return (~self.allowed & ~self.stuck[:, None] & self.orphaned)[earlier][:, later]

    def cost(self, earlier: Array, later: Array) -> Array:
        """Return what to add to a plan's costs."""
        return np.float32(BARRED) * self.barred(earlier, later)


@dataclass(frozen=True)
class Rules:
    """The changes of cell type that the user allows. Types that they treat alike share a code."""

    type_codes: Array
    """Of each cell. The last code is that of cells without a label."""
    steps: Array
    """(n_types, n_types): what a cell may become from one sample to the next."""
    chains: Array
    """What it may become in several such steps."""

    @classmethod
    def none(cls, n_cells: int) -> Rules:
        """Return rules that allow everything."""
        return cls(np.zeros(n_cells, dtype=np.int8), *np.ones((2, 1, 1), dtype=bool))

    @property
    def reachable(self) -> Array:
        """(n_types, n_types): what a cell may become at all."""
        return self.steps | self.chains

    def mask(self, earlier: Array, later: Array) -> Mask:
        """Return the rules between samples with these type codes.

        A type that one step leaves without descendants, or without ancestors, may take several:
        the types between were not caught.
        """
        before, after = (np.bincount(c, minlength=len(self.steps)) > 0 for c in (earlier, later))

        def under(allowed: Array) -> Mask:
            return Mask(allowed, before & ~(allowed @ after), after & ~(before @ allowed))

        strict = under(self.steps)
        return under(self.steps | (self.chains & (strict.stuck[:, None] | strict.orphaned)))
