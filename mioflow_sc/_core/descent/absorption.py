"""Where cells end: the absorption probabilities of the chain, and of the walk that follows it."""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from . import settings
from .cell_graph import blocks
from .chain import Chain, Descent

_TINY = 1e-300
_TRACE = 1e-12
"""What is left of a lost cell, so that it still has fates once they are scaled to a sum of 1."""
_SETTLED = 1e-3
"""Walks are followed until no node has more than this share of them still under way."""


def absorption(
    descent: Descent, ends: Array, absorbing: Array, *, weighted: bool, ancestral: Array
) -> Array:
    """Return cells × (terminal states + 1) of probabilities. The last column is that of the sink.

    `ends` is each cell's terminal state or −1, and paths stay in those that are marked as
    `absorbing`. If `weighted`, paths count by the masses that growth gives.

    Past the last sample, the share δ of a walk stops in each step. So near states count more than
    far ones, and a cell with none ahead goes to the sink. But a stem cell has far to go. Whether a
    cell arrives at all is therefore judged with no stops in the mask `ancestral`, which holds the
    cells whose type leads to a terminal state.
    """
    stops = np.full(len(ends), settings.WALK_STOP)
    which = _solved(descent, ends, absorbing, weighted, stops)[:, :-1]
    which /= which.sum(axis=1, keepdims=True) + _TINY
    # For this question, all states that hold their paths are one, and so are the others.
    pooled = np.where(ends < 0, -1, absorbing[ends])
    whether = _solved(descent, pooled, np.array([False, True]), weighted, stops * ~ancestral)
    whether /= whether.sum(axis=1, keepdims=True) + _TINY
    return np.c_[whether[:, :-1].sum(axis=1, keepdims=True) * which, whether[:, -1]]


def _solved(descent: Descent, ends: Array, absorbing: Array, weighted: bool, stops: Array) -> Array:
    """Solve Fₖ = Pₖ Fₖ₊₁, the backward equation of a Markov chain.

    A cell without sampled descendants goes to the sink.
    """
    table = np.zeros((len(ends), len(absorbing) + 1))
    for chain in descent:
        values = _last(chain, ends, len(absorbing), stops)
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


def _last(chain: Chain, ends: Array, n_ends: int, stops: Array) -> Array:
    """Return the last cells' table. Those in no terminal state walk on, among cells of all times.

    With W the n × n forward walk, E the n × `n_ends` shares of each node's cells in the terminal
    states, and u the share that is in none and does not stop, the fates solve F = W (E + u F).
    """
    last = chain.metacells[-1]
    outcomes = np.eye(n_ends + 1)
    values = outcomes[ends[last.cells]]
    if not (undecided := ends[last.cells] < 0).any():
        return values
    samples = chain.metacells
    going_on = (ends < 0) * (1 - stops)
    ended = np.concatenate([own.means(outcomes[ends[own.cells], :-1]) for own in samples])
    going = np.concatenate([own.means(going_on[own.cells]) for own in samples])
    walking = np.flatnonzero(going)
    steps = chain.graph.forward_walk(chain.sizes)[walking]
    arriving = steps @ ended
    onward = (steps[:, walking] * going[walking]).tocsr()
    # Solving by factors would be slow, as those of a graph in many dimensions are nearly dense.
    reached = np.zeros(arriving.shape)
    under_way = np.ones(len(walking))
    for _ in range(settings.WALK_STEPS):
        reached = arriving + onward @ reached
        if (under_way := onward @ under_way).max() < _SETTLED:
            break
    nodes = blocks(samples)[-1].start + last.labels[undecided]
    reached = reached[walking.searchsorted(nodes)]
    values[undecided] = np.c_[reached, (1 - reached.sum(axis=1)).clip(0)]
    return values
