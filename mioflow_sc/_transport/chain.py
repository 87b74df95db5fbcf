"""The model of descent: a Markov chain on the cells of each condition.

The chain as one sparse matrix of cells.

The chain on a subset of the cells that it was made for.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from .._utils.arrays import Array, indicator, squared_distances
from .._utils.threads import in_threads
from .clones import split_by_clone
from .design import SHARED, Rules, TimeSeries
from .graph import CellGraph, Tracks, blocks, diffused, padded, shared_neighbours
from .kernel import Factors, Kernel, build_kernel
from .metacells import Metacells
from .transport import Transport


@dataclass(frozen=True)
class Chain:
    """One course. Lists hold an entry for each of its times, or for each interval."""

    series: TimeSeries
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
        series = transport.series
        kernels = link(transport, clones, chance, on_step)
        points = [sample.centres for sample in transport.samples]
        graph = build_graph(transport.metacells, points, series.times, kernels, rules)
        samples = transport.metacells
        if kernels:  # Clones may have split their metacells into states.
            samples = [kernels[0].earlier, *(kernel.later for kernel in kernels)]
        shares = course_shares(series, conditions, len(transports))
        descent.append(Chain(series, samples, kernels, graph, shares))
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
        tracks = Tracks.from_sample(samples[k], times, kernels, k)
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
    kinds = np.concatenate([sample.type_codes for sample in samples])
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


def course_shares(series: TimeSeries, conditions: Array, n_courses: int) -> list[Array]:
    """Return the probability that each cell follows a course.

    A cell that all conditions share takes each alike, and one that a course only borrows has 0.
    """
    return [
        np.where(conditions[cells] == SHARED, 1 / n_courses, conditions[cells] == series.condition)
        for cells in series.cells
    ]


def relatives(descent: Descent, chosen: Array) -> tuple[Array, Array]:
    """Return each cell's weight as a descendant of the mask `chosen`, and as an ancestor.

    The first includes the chosen cells. Both count descendants, and so agree by Bayes' rule.
    """
    after, before = chosen.astype(float), np.zeros(len(chosen))
    for chain in descent:
        weights = chosen[chain.series.cells[0]] * chain.shares[0]
        for kernel in chain.kernels:
            weights = kernel.push(weights * kernel.offspring) + chosen[kernel.later.cells]
            after[kernel.later.cells] = weights
        weights = np.zeros(len(chain.series.cells[-1]))
        for kernel in chain.kernels[::-1]:
            weights = kernel.pull(weights + chosen[kernel.later.cells]) * kernel.offspring
            before[kernel.earlier.cells] += weights
    return after, before


_JUMP = 2.0
"""Over the number of resting cells. More would blur the fates of small terminal states."""
_RESTART = 1e-8

Links = tuple[Array, Array, Array]


def transitions(descent: Descent, stopped: Array) -> sparse.csr_matrix:
    """Return the row-stochastic matrix of all cells.

    Cells of a course's last time, and those of the mask `stopped`, move among their neighbours of
    that time. Solvers of absorption need every cell to reach whichever cells are called terminal.
    So such cells also jump, now and then, to any other of them, and very seldom to any cell.
    """
    n_cells, links = len(stopped), []
    resting = np.ones(n_cells, dtype=bool)
    for chain in descent:
        for k, (sample, shares) in enumerate(zip(chain.metacells, chain.shares, strict=True)):
            moving = ~stopped[sample.cells] & (k < len(chain.kernels))
            if moving.any():
                kernel = chain.kernels[k]
                links.append(_dealt(kernel.factors, sample, kernel.later, shares * moving))
                resting[sample.cells[moving]] = False
            if not moving.all():
                rows, columns, values = _dealt(_nearby(chain, k), sample, sample, shares * ~moving)
                # Whatever would step out of the resting cells stays where it is.
                links.append((rows, np.where(resting[columns], columns, rows), values))
    rng = np.random.default_rng(0)
    ring = rng.permutation(np.flatnonzero(resting))
    jump, restart = min(_JUMP / len(ring), 0.01), _RESTART * len(ring) / n_cells
    links.append((ring, np.roll(ring, 1), np.full(len(ring), jump)))
    links.append((np.resize(ring, n_cells), rng.permutation(n_cells), np.full(n_cells, restart)))
    rows, columns, values = map(np.concatenate, zip(*links, strict=True))
    values /= np.bincount(rows, values)[rows]
    return sparse.csr_matrix((values, (rows, columns)), (n_cells, n_cells))


def _nearby(chain: Chain, k: int) -> Factors:
    """Return the steps of the forward walk that stay within the sample of time `k`."""
    sample, nodes = chain.metacells[k], blocks(chain.metacells)[k]
    within = CellGraph(chain.graph.weights[nodes, nodes], chain.graph.times[nodes])
    cells = indicator(sample.labels)
    return cells.T, within.forward_walk(sample.sizes), cells.tocsr()


def _dealt(factors: Factors, source: Metacells, target: Metacells, weights: Array) -> Links:
    """Give each cell its metacell's links. The cells of a target take turns to receive them."""
    rows, (leave, cross, arrive) = np.flatnonzero(weights), factors
    links = (leave[rows] @ cross).tocsc()
    counts, sizes = np.diff(links.indptr), np.diff(arrive.indptr)
    # Where a target has more cells than links, each link is split among several.
    parts = np.repeat(-(-sizes // counts.clip(1)), counts)
    entries = np.repeat(np.arange(links.nnz), parts)
    nodes = np.repeat(np.arange(len(counts)), counts)[entries]
    turns = arrive.indptr[nodes] + np.arange(len(nodes)) % sizes[nodes]
    rows, values = rows[links.indices[entries]], (links.data / parts)[entries]
    return source.cells[rows], target.cells[arrive.indices[turns]], values * weights[rows]


_TRACE = 1e-9


def restricted(chain: Chain) -> Chain:
    """Drop the metacells and states that have no cells left.

    Links into such a metacell pass to the nearest that remains, of its own kind if there is one.
    So does a trace of the links out of it, so that every later cell still has ancestors.
    """
    heirs = [_heirs(sample) for sample in chain.metacells]
    states = [np.unique(sample.states, return_inverse=True) for sample in chain.metacells]
    kept = [sample.sizes > 0 for sample in chain.metacells]
    samples = [
        Metacells(
            own.cells,
            heir[own.labels],
            codes,
            own.centres[left],
            own.sizes[left],
            own.type_codes[left],
        )
        for own, heir, (_, codes), left in zip(chain.metacells, heirs, states, kept, strict=True)
    ]

    def merged(links: sparse.csr_array, start: int, end: int) -> sparse.csr_array:
        rows = indicator(heirs[start], weights=np.where(kept[start], 1, _TRACE))
        links = rows @ links @ indicator(heirs[end]).T
        return sparse.csr_array(links / links.sum(axis=1)[:, None])

    kernels = [
        Kernel(
            samples[k],
            samples[k + 1],
            merged(own.links, k, k + 1),
            own.mates[states[k][0]][:, states[k + 1][0]],
            own.growth[kept[k]],
            own.mass[kept[k]],
            own.sinks[kept[k]],
            own.orphans[kept[k + 1]],
        )
        for k, own in enumerate(chain.kernels)
    ]
    nodes = sparse.block_diag([indicator(heir) for heir in heirs], "csr")
    graph = CellGraph(
        sparse.csr_array(nodes @ chain.graph.weights @ nodes.T),
        chain.graph.times[np.concatenate(kept)],
    )
    return replace(chain, metacells=samples, kernels=kernels, graph=graph)


def _heirs(sample: Metacells) -> Array:
    """Return for each metacell the one that stands for it, as a place among those with cells."""
    left = sample.sizes > 0
    cost = squared_distances(sample.centres[~left], sample.centres[left]).astype(float)
    cost += (cost.max(initial=0) + 1) * (sample.type_codes[~left, None] != sample.type_codes[left])
    heirs = left.cumsum() - 1
    heirs[~left] = cost.argmin(axis=1)
    return np.asarray(heirs)
