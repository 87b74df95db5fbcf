"""Where cells end."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, by_weight, squared_distances
from .chain import Chain, Descent
from .lots import Lots

_KNOWN_CELLS = 10_000
_VOTERS = 15
_MODELS = 5
"""An undecided last cell goes on as this many of the nearest earlier states did."""
_ROUNDS = 20
_EVENING = 0.7
_TILT = 3.0
"""Evening goes that part of the way, and changes an outcome by this factor at most."""
_SETTLING = 0.2
"""The chance, in each further interval, of taking the end state of the nearest cells."""


def fates(
    descent: Descent,
    locate: Callable[[Array], Array],
    ends: Array,
    absorbing: Array,
    weighted: bool,
) -> tuple[Lots, Array]:
    """Return lots of cells, and lots × end states: the chance of each, or the mass it gets.

    `ends` is each cell's end state or −1, and paths stay in those marked as `absorbing`.
    `locate` gives the points of some cells.
    """
    lots, known = Lots.by([ends, descent[0].survey.rules.kinds], descent), ends >= 0
    witnesses = np.unique(by_weight(known, _KNOWN_CELLS))
    ended = _Ended(
        locate(witnesses),
        np.eye(len(absorbing))[ends[witnesses]],
        np.bincount(ends[known], minlength=len(absorbing)),
    )
    kinds, ends = descent[0].survey.rules.kinds[lots.firsts], ends[lots.firsts]
    values, held = np.zeros((len(ends), len(absorbing))), np.where(absorbing[ends], ends, -1)
    for chain in lots.lump(descent):
        final = _final(chain, ended, ends, kinds)
        reached = chain.outcomes(final, held, len(chain.hops), weighted=weighted)
        for own, shares, part in zip(chain.course.cells, chain.shares, reached, strict=True):
            values[own] += shares[:, None] * part
    return lots, values


@dataclass(frozen=True)
class _Ended:
    """A sample of the cells that are in an end state, and how many each state has in all."""

    points: Array
    outcomes: Array
    counts: Array


def _final(chain: Chain, ended: _Ended, ends: Array, kinds: Array) -> Array:
    """Return the outcomes of the last cells. The undecided go on as the cells before them did."""
    last = chain.censuses[-1]
    final, undecided = np.eye(len(ended.counts))[ends[last.cells]], ends[last.cells] < 0
    if not undecided.any():
        return final
    outcomes = votes = ended.outcomes[_nearest(last.places, ended.points, _VOTERS)].mean(axis=1)
    for hop in chain.hops[-1:]:
        settled, open_share = last.means(final * ~undecided[:, None]), last.means(1.0 * undecided)
        alike = _nearest(last.places, hop.earlier.places, _MODELS)
        for _ in range(_ROUNDS):
            onward = hop.chances @ (settled + open_share[:, None] * outcomes)
            outcomes = (1 - _SETTLING) * onward[alike].mean(axis=1) + _SETTLING * votes
    outcomes = _evened(outcomes, last.sums(1.0 * undecided), ended.counts)
    final[undecided] = _permitted(chain, outcomes, ends, kinds)[last.states[undecided]]
    return final


def _evened(outcomes: Array, weights: Array, counts: Array) -> Array:
    """Draw the outcomes' shares towards the `counts` of the cells that have ended.

    The end state that borders on the undecided cells would otherwise get nearly all of them.
    """
    shares, factors = counts / counts.sum(), np.ones(len(counts))
    for _ in range(_ROUNDS):
        found = weights / (outcomes @ factors) @ outcomes * factors / weights.sum()
        factors = ((factors * shares / (found + 1e-12)) ** _EVENING).clip(1 / _TILT, _TILT)
    return np.asarray(outcomes * factors)


def _permitted(chain: Chain, outcomes: Array, ends: Array, kinds: Array) -> Array:
    """Take from the last states the outcomes that the rules keep them from, if any is left."""
    rules, ended = chain.survey.rules, ends >= 0
    holds = np.zeros((len(rules.steps), outcomes.shape[1]), dtype=bool)
    holds[kinds[ended], ends[ended]] = True
    possible = ((rules.steps | rules.chains)[:, :-1] @ holds[:-1])[chain.censuses[-1].kinds]
    outcomes = (outcomes + 1e-12) * (possible | ~possible.any(axis=1, keepdims=True))
    return np.asarray(outcomes / outcomes.sum(axis=1, keepdims=True))


def _nearest(points: Array, marks: Array, k: int) -> Array:
    k = min(k, len(marks))
    return squared_distances(points, marks).argpartition(k - 1, axis=1)[:, :k]
