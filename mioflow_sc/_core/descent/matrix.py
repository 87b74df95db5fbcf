"""The chain as one sparse matrix of cells."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ..arrays import Array, members
from ..geometry.metacells import Metacells
from .cell_graph import CellGraph, blocks
from .chain import Chain, Descent
from .kernel import Factors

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
    cells = members(sample.labels)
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
