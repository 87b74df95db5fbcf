"""Where cells end, and how that changes when they are moved."""

from __future__ import annotations

import numpy as np

from ..arrays import Array, by_weight, chunks, squared_distances
from ..flow.model import Flow
from .chain import Chain, Descent

_KNOWN_CELLS = 10_000
_VOTERS = 15
_MODELS = 5
_ROUNDS = 20
_SETTLING = 0.2
"""The chance, in each further interval, of taking the end state of the nearest cells."""


def fates(descent: Descent, points: Array, ends: Array, absorbing: Array, weighted: bool) -> Array:
    """Return cells × end states: the chance of ending in each, or the mass that does.

    `ends` is each cell's end state or −1, and paths stay in those marked as `absorbing`.
    """
    values, held = np.zeros((len(points), len(absorbing))), np.where(absorbing[ends], ends, -1)
    for chain in descent:
        final = _final(chain, points, ends, len(absorbing))
        reached = chain.outcomes(final, held, len(chain.hops), weighted=weighted)
        for cells, shares, part in zip(chain.course.cells, chain.shares, reached, strict=True):
            values[cells] += shares[:, None] * part
    return values


def _final(chain: Chain, points: Array, ends: Array, n_states: int) -> Array:
    """Return the outcomes of the last cells. The undecided go on as the cells before them did."""
    last, states = chain.censuses[-1], np.eye(n_states)
    final, undecided = states[ends[last.cells]], ends[last.cells] < 0
    if not undecided.any():
        return final
    known = np.unique(by_weight(ends >= 0, _KNOWN_CELLS))
    outcomes = votes = states[ends[known[_nearest(last.places, points[known], _VOTERS)]]].mean(axis=1)
    for hop in chain.hops[-1:]:
        settled, open_share = last.means(final * ~undecided[:, None]), last.means(1.0 * undecided)
        alike = _nearest(last.places, hop.earlier.places, _MODELS)
        for _ in range(_ROUNDS):
            onward = hop.chances @ (settled + open_share[:, None] * outcomes)
            outcomes = (1 - _SETTLING) * onward[alike].mean(axis=1) + _SETTLING * votes
    final[undecided] = outcomes[last.states[undecided]]
    return final


def _nearest(points: Array, marks: Array, k: int) -> Array:
    k = min(k, len(marks))
    return squared_distances(points, marks).argpartition(k - 1, axis=1)[:, :k]


def landed(flow: Flow, descent: Descent, values: Array, points: Array, chosen: Array) -> Array:
    """Return what the cells of the mask `chosen` would reach of `values`, if they were at `points`.

    Other cells, and those of a course's last time, get zeros.
    """
    result = np.zeros_like(values)
    for chain in descent:
        for k, hop in enumerate(chain.hops):
            course, rng = chain.course, np.random.default_rng(k)
            places = np.flatnonzero(chosen[course.cells[k]] & (chain.shares[k] > 0))
            reachable, leg = hop.later.means(values[hop.later.cells]), course.times[k : k + 2]
            for rows in (places[chunk] for chunk in chunks(len(places), 2048)):
                cells = course.cells[k][rows]
                arrived = flow.move(points[cells], course.condition, leg[0], leg[1], rng)[0]
                result[cells] += chain.shares[k][rows, None] * hop.land(arrived) @ reachable
    return result
