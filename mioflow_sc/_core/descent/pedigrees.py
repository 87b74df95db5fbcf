"""Single histories, drawn from the chain: an ancestor or a descendant at every sampled time."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ..arrays import Array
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
        at = start = places[rows, k]
        for factor in hop.factors:
            at = _pick(factor, at, rng)
        # At the first time, a group that lies far from the next sample is likelier to lag behind.
        lost, gains = hop.lost[start] & (k > 0), hop.gains[hop.earlier.states[start]]
        places[rows, k + 1], masses[rows, k + 1] = at, np.where(lost, 0, masses[rows, k] * gains)
    for k in reversed(range(n_times - 1)):
        hop, rows = chain.hops[k], np.flatnonzero(origins > k)
        weights = hop.offspring * (1 if allowed is None else allowed[course.cells[k]] + 1e-9)
        at, parents = places[rows, k + 1], []
        for factor in hop.factors:
            parents.append(sparse.csr_array(factor.T * weights))
            weights = factor.T @ weights
        for factor in reversed(parents):
            at = _pick(factor, at, rng)
        places[rows, k] = at
        masses[rows, k] = masses[rows, k + 1] / hop.gains[hop.earlier.states[at]]
    passed = np.stack([own[place] for own, place in zip(course.cells, places.T, strict=True)], 1)
    last = np.minimum(np.arange(n_times), (masses > 0).sum(axis=1, keepdims=True) - 1)
    return np.take_along_axis(passed, last, axis=1), masses


def _pick(weights: sparse.csr_array, rows: Array, rng: np.random.Generator) -> Array:
    """Draw a column for each of the rows, in proportion to its entries."""
    distinct, which = np.unique(rows, return_inverse=True)
    part = weights[distinct]
    totals = np.repeat(part.sum(axis=1), np.diff(part.indptr))
    drawn = (part.data / totals).cumsum().searchsorted(which + rng.random(len(rows)))
    return np.asarray(part.indices[drawn.clip(part.indptr[which], part.indptr[which + 1] - 1)])
