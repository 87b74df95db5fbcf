"""Single histories, drawn from the chain: an ancestor or a descendant at every sampled time."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ..arrays import Array
from ..geometry.census import Census
from .chain import Chain


def draw_pedigrees(
    chain: Chain, cells: Array, rng: np.random.Generator, allowed: Array | None = None
) -> tuple[Array, Array]:
    """Return cells × times: the cells that each history passes through, and its relative mass.

    A history whose descendants were not sampled stays at its last cell, with mass 0. Ancestors
    are taken from the mask `allowed` wherever that is possible.
    """
    course, n_times = chain.course, len(chain.censuses)
    places = np.stack([census.find(cells) for census in chain.censuses], axis=1)
    origins, masses = (places >= 0).argmax(axis=1), np.ones(places.shape)
    for k, hop in enumerate(chain.hops):
        rows = np.flatnonzero(origins <= k)
        states = hop.earlier.states[places[rows, k]]
        places[rows, k + 1] = _member(hop.later, _pick(hop.chances[states], rng), rng)
        # At the first time, a group that lies far from the next sample is likelier to lag behind.
        lost = hop.lost[places[rows, k]] & (k > 0)
        masses[rows, k + 1] = np.where(lost, 0, masses[rows, k] * hop.gains[states])
    for k in reversed(range(n_times - 1)):
        hop, rows = chain.hops[k], np.flatnonzero(origins > k)
        weights = hop.offspring * (1 if allowed is None else allowed[course.cells[k]] + 1e-9)
        parents = hop.chances.T.tocsr()[hop.later.states[places[rows, k + 1]]]
        states = _pick(parents * hop.earlier.sums(weights), rng)
        places[rows, k] = _member(hop.earlier, states, rng)
        masses[rows, k] = masses[rows, k + 1] / hop.gains[states]
    passed = np.stack([own[place] for own, place in zip(course.cells, places.T, strict=True)], 1)
    last = np.minimum(np.arange(n_times), (masses > 0).sum(axis=1, keepdims=True) - 1)
    return np.take_along_axis(passed, last, axis=1), masses


def _pick(weights: sparse.sparray, rng: np.random.Generator) -> Array:
    """Draw a column for each row, in proportion to its entries."""
    entries = weights.tocoo()
    order = np.argsort(entries.data / rng.exponential(size=entries.nnz))
    picked = np.zeros(weights.shape[0], dtype=int)
    picked[entries.row[order]] = entries.col[order]  # The last entry written wins.
    return picked


def _member(census: Census, states: Array, rng: np.random.Generator) -> Array:
    return census.member(states, rng.integers(2**31, size=len(states)))
