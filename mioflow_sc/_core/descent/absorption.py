"""Where cells end: the absorption probabilities of the chain, and of the walk that follows it."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse

from ..arrays import Array
from . import settings
from .cell_graph import blocks
from .chain import Chain, Descent

_TINY = 1e-300
_TRACE = 1e-12
"""What is left of a lost cell, so that it still has fates once they are scaled to a sum of 1."""

Walk = Callable[[Chain], tuple[sparse.csr_array, int]]
"""Gives a chain's nodes × nodes of steps, and their number. What a row lacks goes to the sink."""


def absorption(descent: Descent, ends: Array, absorbing: Array, *, weighted: bool) -> Array:
    """Return cells × (terminal states + 1) of probabilities. The last column is that of the sink.

    `ends` is each cell's terminal state or −1, and paths stay in those that are marked as
    `absorbing`. If `weighted`, paths count by the masses that growth gives.

    Whether a cell reaches any state is judged by walks of any length, as a stem cell may have far
    to go. Which one it reaches is judged mainly by the short walks, since long ones have forgotten
    where they started.
    """
    # For the first question, all states that hold their paths are one, and so are the others.
    pooled = np.where(ends < 0, -1, absorbing[ends])
    whether = _solved(descent, pooled, np.array([False, True]), weighted, _until_it_stalls)
    whether /= whether.sum(axis=1, keepdims=True) + _TINY
    which = _solved(descent, ends, absorbing, weighted, _discounted)[:, :-1]
    which /= which.sum(axis=1, keepdims=True) + _TINY
    return np.c_[whether[:, :-1].sum(axis=1, keepdims=True) * which, whether[:, -1]]


def _until_it_stalls(chain: Chain) -> tuple[sparse.csr_array, int]:
    """At the end of its lineage, a walk would linger until noise threw it into another."""
    walk = chain.graph.forward_walk(chain.sizes)
    surviving = 1 - settings.WALK_STALL * chain.graph.stalled(walk)
    return (walk * surviving[:, None]).tocsr(), settings.WALK_STEPS


def _discounted(chain: Chain) -> tuple[sparse.csr_array, int]:
    """The share δ stops in each step. After 5 / δ steps, under 1% of the walks are left."""
    walk = chain.graph.forward_walk(chain.sizes)
    return (1 - settings.WALK_STOP) * walk, int(5 / settings.WALK_STOP)


def _solved(descent: Descent, ends: Array, absorbing: Array, weighted: bool, walk: Walk) -> Array:
    """Solve Fₖ = Pₖ Fₖ₊₁, the backward equation of a Markov chain.

    A cell without sampled descendants goes to the sink.
    """
    table = np.zeros((len(ends), len(absorbing) + 1))
    for chain in descent:
        values = _last(chain, ends, len(absorbing), walk)
        table[chain.course.cells[-1]] += chain.shares[-1][:, None] * values
        for kernel, shares in zip(chain.kernels[::-1], chain.shares[-2::-1], strict=True):
            values, own = kernel.pull(values), ends[kernel.earlier.cells]
            if weighted:
                values *= kernel.growth[kernel.earlier.labels, None]
            totals = values.sum(axis=1) if weighted else np.ones(len(values))
            lost, ended = kernel.lost, np.flatnonzero((own >= 0) & absorbing[own])
            values[lost] *= _TRACE
            values[lost, -1] = totals[lost]
            values[ended] = 0
            values[ended, own[ended]] = totals[ended]
            table[kernel.earlier.cells] += shares[:, None] * values
    return table


def _last(chain: Chain, ends: Array, n_ends: int, walk: Walk) -> Array:
    """Return the last cells' table. Those in no terminal state walk on, among cells of all times.

    With W the n × n steps of the walk, E the n × `n_ends` shares of each node's cells in the
    terminal states, and u the share in none, the fates after m steps are Fₘ = W (E + u Fₘ₋₁).
    """
    last = chain.metacells[-1]
    outcomes = np.eye(n_ends + 1)
    values = outcomes[ends[last.cells]]
    if not (undecided := ends[last.cells] < 0).any():
        return values
    ended = np.concatenate([own.means(outcomes[ends[own.cells]]) for own in chain.metacells])
    walking = np.flatnonzero(ended[:, -1])
    steps, n_steps = walk(chain)
    arriving = steps[walking] @ ended[:, :-1]
    onward = (steps[walking][:, walking] * ended[walking, -1]).tocsr()
    # Solving by factors would be slow, as those of a graph in many dimensions are nearly dense.
    reached = np.zeros(arriving.shape)
    for _ in range(n_steps):
        reached = arriving + onward @ reached
    nodes = blocks(chain.metacells)[-1].start + last.labels[undecided]
    reached = reached[walking.searchsorted(nodes)]
    values[undecided] = np.c_[reached, (1 - reached.sum(axis=1)).clip(0)]
    return values
