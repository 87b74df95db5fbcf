"""A Markov chain on cells: follow the flow to the next time point, and land on a cell nearby.

One deterministic path gives a cell one fate. The landing adds the chance that the flow leaves out.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import ot
from scipy import sparse
from scipy.special import softmax

from ..arrays import Array, at_most, chunks, squared_distances
from ..flow.model import Flow
from ..snapshots import SHARED, Course

_LANDMARKS = 2000
_WIDTH = 0.85
"""Width of the landing kernel, relative to the squared distance to a near cell over √dimensions."""
_NEAR = 0.05
"""A near cell is the one that this share of the time point is nearer than."""
_SLACK = 2.5
"""The price of missing a cell's share of arrivals, relative to the width."""
_LINKS = 30


@dataclass(frozen=True)
class Hop:
    """From one time point of a course to the next."""

    flow: Flow
    condition: int
    start: float
    end: float
    targets: Array
    """The cells that paths land on: all of the next time point, or a sample."""
    places: Array
    width: float
    attraction: Array
    """Added to the logarithm of the kernel, so that every target gets its share of arrivals."""

    def land(self, points: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return points × targets probabilities, and the mass that each point reaches."""
        arrived, masses = self.flow.move(points, self.condition, self.start, self.end, rng)
        logits = self.attraction - squared_distances(arrived, self.places) / self.width
        return softmax(logits, axis=1), masses


def _width(cost: Array, n_dims: int) -> float:
    near = min(max(round(_NEAR * cost.shape[1]), 3), cost.shape[1] - 1)
    return _WIDTH / n_dims**0.5 * float(np.median(np.partition(cost, near, axis=1)[:, near])) or 1.0


def _hop(flow: Flow, points: Array, course: Course, k: int, rng: np.random.Generator) -> Hop:
    sources, targets = (at_most(cells, _LANDMARKS, rng) for cells in course.cells[k : k + 2])
    leg = (course.condition, float(course.times[k]), float(course.times[k + 1]))
    arrived, masses = flow.move(points[sources], *leg, rng)
    cost = squared_distances(arrived, points[targets]).astype(float)
    width = _width(cost, points.shape[1])
    cost = np.minimum((cost - cost.min(axis=1, keepdims=True)) / width, 200)
    # Cell types are seldom sampled evenly, so the balance is loose: it must not force paths across
    # to a type that happens to be plentiful.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        _, log = ot.unbalanced.sinkhorn_unbalanced(
            masses / masses.sum(dtype=float),
            ot.unif(len(targets)),
            cost,
            reg=1,
            reg_m=(np.inf, _SLACK),
            numItermax=100,
            stopThr=1e-3,
            log=True,
        )
    return Hop(flow, *leg, targets, points[targets], width, log["logv"].astype(np.float32))


class Chain:
    """The hops of all courses. A cell that all conditions share takes each with equal chance."""

    def __init__(
        self,
        flow: Flow,
        points: Array,
        courses: list[Course],
        conditions: Array,
        rng: np.random.Generator,
    ) -> None:
        self.points, self.courses, self.conditions, self.rng = points, courses, conditions, rng
        self.hops = [
            (cells, _hop(flow, points, course, k, rng))
            for course in courses
            for k, cells in enumerate(course.cells[:-1])
        ]
        self.hops.sort(key=lambda entry: -entry[1].start)

    def landings(
        self, points: Array | None = None, chosen: Array | None = None
    ) -> Iterator[tuple[Hop, Array, Array, Array]]:
        """Yield a hop, some of its cells, where they land and their masses; latest hops first.

        `points` may hold other places for the cells, and the mask `chosen` narrows them down.
        """
        points = self.points if points is None else points
        for cells, hop in self.hops:
            cells = cells[np.isin(self.conditions[cells], [hop.condition, SHARED])]
            cells = cells if chosen is None else cells[chosen[cells]]
            for rows in (cells[chunk] for chunk in chunks(len(cells), 2048)):
                chances, masses = hop.land(points[rows], self.rng)
                chances[self.conditions[rows] == SHARED] /= len(self.courses)
                yield hop, rows, chances, masses

    def fates(self, ends: Array, absorbing: Array, *, weighted: bool) -> Array:
        """Return cells × end states: the chance of ending in each, or the mass that does.

        `ends` is each cell's end state or −1, and paths stay in those marked as `absorbing`. A
        path that stops in no end state gets the states of the nearest cells that are in one.
        """
        states = np.eye(len(absorbing))
        values = np.zeros((len(self.points), len(absorbing)))
        last = np.concatenate([course.cells[-1] for course in self.courses])
        values[last] = states[ends[last]]
        known = at_most(np.flatnonzero(ends >= 0), 5 * _LANDMARKS, self.rng)
        undecided, k = last[ends[last] < 0], min(15, len(known))
        for rows in (undecided[chunk] for chunk in chunks(len(undecided), 1024)):
            cost = squared_distances(self.points[rows], self.points[known])
            values[rows] = states[ends[known[cost.argpartition(k - 1, axis=1)[:, :k]]]].mean(axis=1)
        for hop, rows, chances, masses in self.landings():
            reached = chances @ values[hop.targets] * (masses[:, None] if weighted else 1)
            stays = (ends[rows] >= 0) & absorbing[ends[rows]]
            reached[stays] = states[ends[rows[stays]]] * reached[stays].sum(axis=1, keepdims=True)
            values[rows] += reached
        return values

    def transitions(self) -> sparse.csr_matrix:
        """Return the sparse row-stochastic matrix of all cells.

        Cells of a course's last time move among their neighbours there, and those of no course
        stay where they are.
        """
        n_cells = len(self.points)
        links = [
            _strongest(rows, hop.targets, chances) for hop, rows, chances, _ in self.landings()
        ]
        for course in self.courses:
            cells = course.cells[-1]
            targets = at_most(cells, _LANDMARKS, self.rng)
            places = self.points[targets]
            width = _width(squared_distances(places, places), places.shape[1])
            for rows in (cells[chunk] for chunk in chunks(len(cells), 2048)):
                cost = squared_distances(self.points[rows], places)
                links.append(_strongest(rows, targets, softmax(-cost / width, axis=1)))
        values, rows, columns = map(np.concatenate, zip(*links, strict=True))
        matrix = sparse.csr_matrix((values, (rows, columns)), (n_cells, n_cells), dtype=float)
        matrix += sparse.diags((matrix.getnnz(axis=1) == 0).astype(float))
        return sparse.csr_matrix(sparse.diags(1 / np.ravel(matrix.sum(axis=1))) @ matrix)


def _strongest(rows: Array, targets: Array, chances: Array) -> tuple[Array, Array, Array]:
    """Keep each row's strongest links, scaled so that the row keeps its sum."""
    k = min(_LINKS, len(targets))
    kept = np.argpartition(-chances, k - 1, axis=1)[:, :k]
    values = np.take_along_axis(chances, kept, axis=1)
    values *= (chances.sum(axis=1) / values.sum(axis=1))[:, None]
    return values.ravel(), np.repeat(rows, k), targets[kept].ravel()
