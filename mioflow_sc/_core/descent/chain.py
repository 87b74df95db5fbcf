"""The model of descent: a Markov chain on the cells of each condition."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..arrays import Array
from ..geometry.metacells import Metacells
from ..snapshots import SHARED, Course
from ..threads import in_threads
from .cell_graph import CellGraph, blocks, diffused, shared_neighbours
from .clones import split_by_clone
from .kernel import Kernel, build_kernel
from .rules import Rules
from .tracks import Tracks, padded
from .transport import Transport


@dataclass(frozen=True)
class Chain:
    """One course. Lists hold an entry for each of its times, or for each interval."""

    course: Course
    metacells: list[Metacells]
    kernels: list[Kernel]
    graph: CellGraph
    shares: list[Array]
    """The probability that each cell follows this course, and not that of another condition."""

    @property
    def sizes(self) -> Array:
        """The number of cells in each node of the graph."""
        return np.concatenate([sample.sizes for sample in self.metacells])


Descent = list[Chain]
"""A chain for each condition."""


def build_descent(
    transports: list[Transport],
    conditions: Array,
    rules: Rules,
    clones: Array | None,
    chance: float,
    on_step: Callable[[], object],
) -> Descent:
    """Turn couplings into chains. `clones` holds each cell's clone or −1."""
    descent = []
    for transport in transports:
        course = transport.course
        kernels = link(transport, clones, chance, on_step)
        points = [sample.centres for sample in transport.samples]
        graph = build_graph(transport.metacells, points, course.times, kernels, rules)
        samples = transport.metacells
        if kernels:  # Clones may have split their metacells into states.
            samples = [kernels[0].earlier, *(kernel.later for kernel in kernels)]
        shares = course_shares(course, conditions, len(transports))
        descent.append(Chain(course, samples, kernels, graph, shares))
    return descent


def link(
    transport: Transport,
    clones: Array | None,
    chance: float,
    on_step: Callable[[], object] = lambda: None,
) -> list[Kernel]:
    """Turn the couplings of one course into its transition kernels."""
    samples = transport.metacells
    if clones is not None:
        samples = [split_by_clone(sample, clones) for sample in samples]

    def kernel(k: int) -> Kernel:
        earlier, later = samples[k : k + 2]
        found = build_kernel(transport.couplings[k], earlier, later, chance, clones, first=k == 0)
        on_step()
        return found

    return in_threads(kernel, range(len(transport.couplings)))


def build_graph(
    samples: list[Metacells], points: list[Array], times: Array, kernels: list[Kernel], rules: Rules
) -> CellGraph:
    """Link the metacells of all `times`, which lie at `points` in the metric, and time them."""

    def own_times(k: int) -> Array:
        tracks = Tracks.of(samples[k], times, kernels, k)
        return tracks.passing(samples[k].centres, tracks.variance).times

    weights = shared_neighbours(points)
    sizes = np.concatenate([sample.sizes for sample in samples])
    cell_times = np.full(len(sizes), times[0])
    if kernels:
        # Times diffuse as the numbers of their samples, or one long interval would outweigh all.
        numbers = np.arange(-1, len(times) + 1)
        own = np.concatenate(in_threads(own_times, range(len(samples))))
        sampled = np.repeat(range(len(samples)), list(map(len, points)))
        leads = np.interp(own, padded(times), numbers) - sampled
        cell_times = np.interp(diffused(weights, sizes, sampled, leads), numbers, padded(times))
    kinds = np.concatenate([sample.kinds for sample in samples])
    rows, columns = weights.nonzero()
    allowed = (rules.steps | rules.chains)[kinds[rows], kinds[columns]]
    kept = (weights.data[allowed], (rows[allowed], columns[allowed]))
    return CellGraph(sparse.csr_array(kept, weights.shape), cell_times)


def cell_times(descent: Descent, n_cells: int) -> Array:
    """Return each cell's time on the graph, or NaN. One that conditions share has their mean."""
    sums, totals = np.zeros((2, n_cells))
    for chain in descent:
        parts = zip(chain.metacells, blocks(chain.metacells), chain.shares, strict=True)
        for sample, nodes, shares in parts:
            sums[sample.cells] += shares * chain.graph.times[nodes][sample.labels]
            totals[sample.cells] += shares
    with np.errstate(invalid="ignore"):
        return np.asarray(sums / totals)


def course_shares(course: Course, conditions: Array, n_courses: int) -> list[Array]:
    """Return the probability that each cell follows a course.

    A cell that all conditions share takes each alike, and one that a course only borrows has 0.
    """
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
        for kernel in chain.kernels:
            weights = kernel.push(weights * kernel.offspring) + chosen[kernel.later.cells]
            after[kernel.later.cells] = weights
        weights = np.zeros(len(chain.course.cells[-1]))
        for kernel in chain.kernels[::-1]:
            weights = kernel.pull(weights + chosen[kernel.later.cells]) * kernel.offspring
            before[kernel.earlier.cells] += weights
    return after, before
