"""Which cells were sampled when, and under which condition.

The changes of cell type that the user allows.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._utils.arrays import Array

SHARED = -1
"""The condition of a cell that was sampled before the conditions parted, and serves them all."""


@dataclass(frozen=True)
class TimeSeries:
    """The time course of one condition: the cells at each of its times."""

    condition: int
    times: Array
    cells: list[Array]

    def without(self, time: float) -> TimeSeries:
        kept = np.flatnonzero(self.times != time)
        return TimeSeries(self.condition, self.times[kept], [self.cells[k] for k in kept])


def split_series(times: Array, conditions: Array) -> list[TimeSeries]:
    """Group cells by condition and time. Cells whose time is NaN belong to no course.

    A condition without cells of its own at the first time starts from the shared ones, or from
    all cells of that time if none is marked as shared.
    """
    timed = np.flatnonzero(~np.isnan(times))
    first = timed[times[timed] == times[timed].min()]
    shared = first[conditions[first] == SHARED]
    time_series = []
    for condition in np.unique(conditions[timed]):
        if condition == SHARED:
            continue
        own = timed[conditions[timed] == condition]
        start = shared if len(shared) or (conditions[first] == condition).any() else first
        own = np.concatenate([start, own])
        own = own[np.argsort(times[own], kind="stable")]
        starts = np.flatnonzero(np.diff(times[own], prepend=-np.inf))
        time_series.append(
            TimeSeries(int(condition), times[own[starts]], np.split(own, starts[1:]))
        )
    return time_series


def last_times(time_series: list[TimeSeries]) -> Array:
    """Return the time at which each course ends."""
    return np.array([series.times[-1] for series in time_series])


BARRED = 1e4
"""The cost of a barred move, in units in which an ordinary one costs a few."""
TRACE = 1e-9
"""The weight of cells that are left out of a plan."""


@dataclass(frozen=True)
class Mask:
    """The rules of one interval. Each method takes the kinds of some cells or states."""

    allowed: Array
    """Earlier × later kinds."""
    stuck: Array
    """The earlier kinds that may become none of the later ones."""
    orphaned: Array
    """The later kinds that may come from none of the earlier ones."""

    def barred(self, earlier: Array, later: Array) -> Array:
        """Return the mask of the moves that are not allowed. Kinds without a choice are free."""
        if self.allowed.all():
            return np.zeros((1, 1), dtype=bool)
        free = self.allowed | self.stuck[:, None] | self.orphaned
        return np.asarray(~free[earlier][:, later])

    def orphans(self, earlier: Array, later: Array) -> Array:
        """Return the mask of the moves that are free only because their target has no choice."""
        return np.asarray((~self.allowed & ~self.stuck[:, None] & self.orphaned)[earlier][:, later])

    def cost(self, earlier: Array, later: Array) -> Array:
        """Return what to add to a plan's costs."""
        return np.float32(BARRED) * self.barred(earlier, later)

    def sends(self, earlier: Array) -> Array:
        """Return weights for a plan's sources, which leave out those that lead nowhere."""
        return np.where(self.stuck[earlier], TRACE, 1)

    def receives(self, later: Array) -> Array:
        """Return weights for a plan's targets, which leave out those that come from nowhere."""
        return np.where(self.orphaned[later], TRACE, 1)


@dataclass(frozen=True)
class Rules:
    """Cells are of one kind if the rules treat them alike."""

    type_codes: Array
    """The kind of each cell. The last kind is that of cells without a label."""
    steps: Array
    """Kinds × kinds: what a cell may become from one sample to the next."""
    chains: Array
    """What it may become in several named steps."""

    @classmethod
    def none(cls, n_cells: int) -> Rules:
        """Return rules that allow everything."""
        return cls(np.zeros(n_cells, dtype=np.int8), *np.ones((2, 1, 1), dtype=bool))

    def mask(self, earlier: Array, later: Array) -> Mask:
        """Return the rules between samples of these kinds.

        A kind that one step leaves without descendants, or without ancestors, may take several:
        the types between were not caught.
        """
        before, after = (np.bincount(k, minlength=len(self.steps)) > 0 for k in (earlier, later))

        def ends(allowed: Array) -> tuple[Array, Array]:
            return before & ~(allowed @ after), after & ~(before @ allowed)

        stuck, orphaned = ends(self.steps)
        allowed = self.steps | (self.chains & (stuck[:, None] | orphaned))
        return Mask(allowed, *ends(allowed))
