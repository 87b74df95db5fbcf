"""The model of descent: a Markov chain on the cells of each condition."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._utils.arrays import Array, blocks, indicator
from .._utils.threads import in_threads
from .clones import split_by_clone
from .coupling import Coupling
from .design import Rules, TimeSeries
from .graph import CellGraph, build_graph
from .kernel import Factors, Kernel, build_kernel
from .metacells import Metacells
from .transport import Transport

_JUMP = 2.0
"""Over the number of resting cells. More would blur the fates of small terminal states. Set by
hand."""
_RESTART = 1e-8
"""The probability with which a resting cell jumps to any cell. Set by hand."""


@dataclass(frozen=True)
class Chain:
    """One condition. Lists hold an entry for each of its times, or for each interval."""

    series: TimeSeries
    metacells: list[Metacells]
    kernels: list[Kernel]
    graph: CellGraph
    shares: list[Array]
    """The probability that each cell follows this condition, and not another."""

    @property
    def sizes(self) -> Array:
        """The number of cells in each node of the graph."""
        return np.concatenate([sample.sizes for sample in self.metacells])

    @property
    def nodes(self) -> list[slice]:
        """The nodes of each time."""
        return blocks(len(sample.sizes) for sample in self.metacells)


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
        samples = transport.metacells
        kernels = build_kernels(transport.couplings, samples, clones, chance, on_step)
        points = [snapshot.centres for snapshot in transport.snapshots]
        graph = build_graph(samples, points, series.times, kernels, rules)
        if kernels:  # Clones may have split their metacells into states.
            samples = [kernels[0].earlier, *(kernel.later for kernel in kernels)]
        shares = series.shares(conditions, len(transports))
        descent.append(Chain(series, samples, kernels, graph, shares))
    return descent


def build_kernels(
    couplings: list[Coupling],
    samples: list[Metacells],
    clones: Array | None,
    chance: float,
    on_step: Callable[[], object] = lambda: None,
) -> list[Kernel]:
    """Turn the couplings between one condition's samples into transition kernels."""
    if clones is not None:
        samples = [split_by_clone(sample, clones) for sample in samples]

    def build(k: int) -> Kernel:
        kernel = build_kernel(
            couplings[k], samples[k], samples[k + 1], chance, clones, first=k == 0
        )
        on_step()
        return kernel

    return in_threads(build, range(len(couplings)))


def cell_times(descent: Descent, n_cells: int) -> Array:
    """Return each cell's time on the graph, or NaN. One that conditions share has their mean."""
    sums, totals = np.zeros((2, n_cells))
    for chain in descent:
        for sample, nodes, shares in zip(chain.metacells, chain.nodes, chain.shares, strict=True):
            sums[sample.cells] += shares * chain.graph.times[nodes][sample.labels]
            totals[sample.cells] += shares
    with np.errstate(invalid="ignore"):
        return sums / totals


def relatives(descent: Descent, chosen: Array) -> tuple[Array, Array]:
    """Return each cell's weight as a descendant of the mask `chosen`, and as an ancestor.

    The first includes the chosen cells. Both count descendants, and so agree by Bayes' rule.
    """
    descendants = chosen.astype(float)
    ancestors = np.zeros(len(chosen))
    for chain in descent:
        weights = chosen[chain.series.cells[0]] * chain.shares[0]
        for kernel in chain.kernels:
            weights = kernel.push(weights * kernel.offspring) + chosen[kernel.later.cells]
            descendants[kernel.later.cells] = weights
        weights = np.zeros(len(chain.series.cells[-1]))
        for kernel in chain.kernels[::-1]:
            weights = kernel.pull(weights + chosen[kernel.later.cells]) * kernel.offspring
            ancestors[kernel.earlier.cells] += weights
    return descendants, ancestors


def cell_transitions(descent: Descent, stopped: Array) -> sparse.csr_matrix:
    """Return the chains as one row-stochastic matrix of all cells, for CellRank.

    Cells of a condition's last time, and those of the mask `stopped`, rest: they move among their
    neighbours of that time. Solvers of absorption need every cell to reach whichever cells are
    called terminal. So resting cells also jump, now and then, to any other of them, and very seldom
    to any cell.
    """
    n_cells = len(stopped)
    resting = np.ones(n_cells, dtype=bool)
    links = []
    for chain in descent:
        for k, (sample, shares) in enumerate(zip(chain.metacells, chain.shares, strict=True)):
            moving = ~stopped[sample.cells] & (k < len(chain.kernels))
            if moving.any():
                kernel = chain.kernels[k]
                links.append(_cell_links(kernel.factors, sample, kernel.later, shares * moving))
                resting[sample.cells[moving]] = False
            if not moving.all():
                nodes = chain.nodes[k]
                graph = CellGraph(chain.graph.weights[nodes, nodes], chain.graph.times[nodes])
                members = indicator(sample.labels)
                factors = (members.T, graph.forward_walk(sample.sizes), members.tocsr())
                rows, columns, values = _cell_links(factors, sample, sample, shares * ~moving)
                # Whatever would step out of the resting cells stays where it is.
                links.append((rows, np.where(resting[columns], columns, rows), values))
    # A ring links all resting cells with one entry for each.
    rng = np.random.default_rng(0)
    ring = rng.permutation(np.flatnonzero(resting))
    jump = min(_JUMP / len(ring), 0.01)
    restart = _RESTART * len(ring) / n_cells
    links.append((ring, np.roll(ring, 1), np.full(len(ring), jump)))
    links.append((np.resize(ring, n_cells), rng.permutation(n_cells), np.full(n_cells, restart)))
    rows, columns, values = map(np.concatenate, zip(*links, strict=True))
    values /= np.bincount(rows, values)[rows]
    return sparse.csr_matrix((values, (rows, columns)), (n_cells, n_cells))


def _cell_links(
    factors: Factors, source: Metacells, target: Metacells, weights: Array
) -> tuple[Array, Array, Array]:
    """Return the rows, columns and values that give each cell its metacell's links.

    The cells of a target take turns to receive them, as a link to each would fill the memory.
    """
    leave, cross, arrive = factors
    rows = np.flatnonzero(weights)
    links = (leave[rows] @ cross).tocsc()
    n_links = np.diff(links.indptr)
    n_cells = np.diff(arrive.indptr)
    # Where a target has more cells than links, each link is split among several.
    n_parts = np.repeat(-(-n_cells // n_links.clip(1)), n_links)
    entries = np.repeat(np.arange(links.nnz), n_parts)
    targets = np.repeat(np.arange(len(n_links)), n_links)[entries]
    turns = arrive.indptr[targets] + np.arange(len(targets)) % n_cells[targets]
    rows = rows[links.indices[entries]]
    values = (links.data / n_parts)[entries] * weights[rows]
    return source.cells[rows], target.cells[arrive.indices[turns]], values
