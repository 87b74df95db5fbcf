"""The model of descent: a Markov chain on the cells of each condition."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, members
from ..flow.model import Flow
from ..flow.survey import Survey
from ..geometry.census import Census
from ..runtime import one_thread
from ..snapshots import SHARED, Course
from ..threads import in_threads
from .hop import Hop, build_hop
from .wander import variances


@dataclass(frozen=True)
class Chain:
    """The hops of one course. Lists hold an array for each of its times, in its cells' order."""

    survey: Survey
    hops: list[Hop]
    shares: list[Array]
    """The chance that each cell follows this course, and not that of another condition."""

    @property
    def course(self) -> Course:
        return self.survey.course

    @property
    def censuses(self) -> list[Census]:
        return self.survey.censuses

    def outcomes(self, final: Array, ends: Array, end: int, *, weighted: bool) -> list[Array]:
        """Return each cell's chance of each outcome, or the mass that reaches it, up to time `end`.

        `final` holds the outcomes of that time's cells. A cell with an outcome in `ends`, which
        is −1 for all other cells of the data, has it for certain.
        """
        values = [final]
        for hop in self.hops[:end][::-1]:
            reached = hop.pull(values[-1])
            if weighted:
                reached *= hop.gains[hop.earlier.states, None]
            held = np.flatnonzero(ends[hop.earlier.cells] >= 0)
            totals = reached[held].sum(axis=1) if weighted else 1
            reached[held] = 0
            reached[held, ends[hop.earlier.cells[held]]] = totals
            values.append(reached)
        return values[::-1]

    def between(self, k: int, codes: Array, n_codes: int, weights: Array) -> Array:
        """Sum the chances of hop `k` by the codes at both ends, weighting the earlier cells."""
        (leave, cross, arrive), cells = self.hops[k].factors, self.course.cells
        earlier, later = (members(codes[own], n_codes) for own in cells[k : k + 2])
        weights = weights * self.censuses[k].counts
        return np.asarray(((earlier * weights) @ leave @ cross @ (arrive @ later.T)).toarray())


Descent = list[Chain]
"""A chain for each condition."""


def build_descent(
    flow: Flow,
    surveys: list[Survey],
    conditions: Array,
    clones: Array | None,
    chance: float,
    on_hop: Callable[[], object],
) -> Descent:
    """Link all time points. A cell that all conditions share takes each with equal chance.

    `clones` holds each cell's clone or −1, and `chance` scales how far cells stray.
    """

    def link(survey: Survey, k: int, variance: float) -> Hop:
        hop = build_hop(flow, survey, k, chance**2 * variance, clones)
        on_hop()
        return hop

    with one_thread():
        legs = [(survey, *leg) for survey in surveys for leg in enumerate(variances(survey))]
        hops = iter(in_threads(lambda leg: link(*leg), legs))
    return [
        Chain(
            survey,
            [next(hops) for _ in survey.gates],
            course_shares(survey.course, conditions, len(surveys)),
        )
        for survey in surveys
    ]


def course_shares(course: Course, conditions: Array, n_courses: int) -> list[Array]:
    """Return the chance that each cell follows a course. One that it only borrows has none."""
    return [
        np.where(conditions[cells] == SHARED, 1 / n_courses, conditions[cells] == course.condition)
        for cells in course.cells
    ]


def relatives(descent: Descent, chosen: Array) -> tuple[Array, Array]:
    """Return each cell's weight as a descendant of the mask `chosen`, and as an ancestor.

    The first includes the chosen cells. Both count descendants, and so agree by Bayes' rule.
    """
    after, before = chosen.astype(float), np.zeros(len(chosen))
    for chain in descent:
        weights = chosen[chain.course.cells[0]] * chain.shares[0]
        for hop in chain.hops:
            weights = hop.push(weights * hop.offspring) + chosen[hop.later.cells]
            after[hop.later.cells] = weights
        weights = np.zeros(len(chain.course.cells[-1]))
        for hop in chain.hops[::-1]:
            weights = hop.pull(weights + chosen[hop.later.cells]) * hop.offspring
            before[hop.earlier.cells] += weights
    return after, before
