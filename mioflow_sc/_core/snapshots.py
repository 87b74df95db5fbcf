"""Which cells were sampled when, and under which condition."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .arrays import Array

SHARED = -1
"""The condition of a cell that was sampled before the conditions parted, and serves them all."""


@dataclass(frozen=True)
class Course:
    """The time course of one condition: the cells at each of its times."""

    condition: int
    times: Array
    cells: list[Array]

    def without(self, time: float) -> Course:
        kept = np.flatnonzero(self.times != time)
        return Course(self.condition, self.times[kept], [self.cells[k] for k in kept])


def split_courses(times: Array, conditions: Array) -> list[Course]:
    """Group cells by condition and time. Cells whose time is NaN belong to no course.

    A condition without cells of its own at the first time starts from the shared ones, or from
    all cells of that time if none is marked as shared.
    """
    timed = np.flatnonzero(~np.isnan(times))
    first = timed[times[timed] == times[timed].min()]
    shared = first[conditions[first] == SHARED]
    courses = []
    for condition in np.unique(conditions[timed]):
        if condition == SHARED:
            continue
        own = timed[conditions[timed] == condition]
        start = shared if len(shared) or (conditions[first] == condition).any() else first
        own = np.concatenate([start, own])
        own = own[np.argsort(times[own], kind="stable")]
        starts = np.flatnonzero(np.diff(times[own], prepend=-np.inf))
        courses.append(Course(int(condition), times[own[starts]], np.split(own, starts[1:])))
    return courses


def last_times(courses: list[Course]) -> Array:
    """Return the time at which each course ends."""
    return np.array([course.times[-1] for course in courses])
