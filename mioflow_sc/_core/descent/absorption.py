"""Where cells end: the absorption probabilities of the chain."""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from . import settings
from .cell_graph import blocks
from .chain import Chain, Descent

_TRACE = 1e-12
"""What is left of a lost cell, so that it still has fates once they are scaled to a sum of 1."""


def absorption(descent: Descent, ends: Array, absorbing: Array, *, weighted: bool) -> Array:
    """Return cells × (terminal states + 1) of probabilities. The last column is that of the sink.

    Fₖ = Pₖ Fₖ₊₁, the backward equation of a Markov chain. `ends` is each cell's terminal state or
    −1, and paths stay in those that are marked as `absorbing`. A cell without sampled descendants
    goes to the sink. If `weighted`, the table holds the masses that growth gives.
    """
    table = np.zeros((len(ends), len(absorbing) + 1))
    for chain in descent:
        values = _last(chain, ends, len(absorbing))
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


def _last(chain: Chain, ends: Array, n_ends: int) -> Array:
    """Return the last cells' table. Those in no terminal state walk on, among cells of all times.

    With W the n × n forward walk, E the n × `n_ends` shares of each node's cells in the terminal
    states, and u the share in none, the fates after m steps are Fₘ = (1 − δ) W (E + u Fₘ₋₁). A walk
    that stops, or has not arrived after `WALK_STEPS`, goes to the sink. So does every cell that has
    no terminal state ahead of it.
    """
    last = chain.metacells[-1]
    outcomes = np.eye(n_ends + 1)
    values = outcomes[ends[last.cells]]
    if not (undecided := ends[last.cells] < 0).any():
        return values
    ended = np.concatenate([own.means(outcomes[ends[own.cells]]) for own in chain.metacells])
    walking = np.flatnonzero(ended[:, -1])
    walk = (1 - settings.WALK_STOP) * chain.graph.forward_walk(chain.sizes)[walking]
    arriving = walk @ ended[:, :-1]
    onward = (walk[:, walking] * ended[walking, -1]).tocsr()
    reached = np.zeros(arriving.shape)
    for _ in range(settings.WALK_STEPS):
        reached = arriving + onward @ reached
    nodes = blocks(chain.metacells)[-1].start + last.labels[undecided]
    reached = reached[walking.searchsorted(nodes)]
    values[undecided] = np.c_[reached, (1 - reached.sum(axis=1)).clip(0)]
    return values
