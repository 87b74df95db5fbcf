"""The chain as one sparse matrix of cells."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ..arrays import Array, members
from ..geometry.census import Census
from ..geometry.neighbours import neighbours
from .chain import Descent
from .hop import Factors

_NEIGHBOURS = 15
_WANDER = 2.0
"""Over the number of resting cells. More would blur the fates of small terminal states."""
_RESTART = 1e-8

Links = tuple[Array, Array, Array]


def transitions(descent: Descent, stopped: Array) -> sparse.csr_matrix:
    """Return the row-stochastic matrix of all cells.

    Cells of a course's last time, and those of the mask `stopped`, move among their neighbours of
    that time. Solvers of absorption need every cell to reach whichever cells are called terminal.
    So such cells also wander, now and then, to any other of them, and very seldom to any cell.
    """
    n_cells, links = len(stopped), []
    resting = np.ones(n_cells, dtype=bool)
    for chain in descent:
        for k, (census, shares) in enumerate(zip(chain.censuses, chain.shares, strict=True)):
            moving = ~stopped[census.cells] & (k < len(chain.hops))
            if moving.any():
                hop = chain.hops[k]
                links.append(_dealt(hop.factors, census, hop.later, shares * moving))
                resting[census.cells[moving]] = False
            if not moving.all():
                rows, columns, values = _dealt(_nearby(census), census, census, shares * ~moving)
                # Whatever would step out of the resting cells stays where it is.
                links.append((rows, np.where(resting[columns], columns, rows), values))
    rng = np.random.default_rng(0)
    ring = rng.permutation(np.flatnonzero(resting))
    wander, restart = min(_WANDER / len(ring), 0.01), _RESTART * len(ring) / n_cells
    links.append((ring, np.roll(ring, 1), np.full(len(ring), wander)))
    links.append((np.resize(ring, n_cells), rng.permutation(n_cells), np.full(n_cells, restart)))
    rows, columns, values = map(np.concatenate, zip(*links, strict=True))
    values /= np.bincount(rows, values)[rows]
    return sparse.csr_matrix((values, (rows, columns)), (n_cells, n_cells))


def _nearby(census: Census) -> Factors:
    near, own = neighbours(census.places, _NEIGHBOURS, 0.5), members(census.states)
    starts = np.arange(0, near.size + 1, near.shape[1])
    entries = (np.full(near.size, 1 / near.shape[1]), near.ravel(), starts)
    return own.T, sparse.csr_array(entries, (len(near),) * 2), own.tocsr()


def _dealt(factors: Factors, source: Census, target: Census, weights: Array) -> Links:
    """Give each cell its state's links. The cells of a target state take turns to receive them."""
    rows, (leave, cross, arrive) = np.flatnonzero(weights), factors
    links = (leave[rows] @ cross).tocsc()
    nodes = np.repeat(np.arange(links.shape[1]), np.diff(links.indptr))
    turns = arrive.indptr[nodes] + np.arange(links.nnz) % np.diff(arrive.indptr)[nodes]
    rows = rows[links.indices]
    return source.cells[rows], target.cells[arrive.indices[turns]], links.data * weights[rows]
