"""Where cells would end if they were moved first."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Array, chunks
from ..flow.model import Flow
from .chain import Chain, Descent

_TRIES = 2**14
"""Moved cells of one time are sent on about this often in all, each time from another stray."""
_AT_ONCE = 2048


@dataclass(frozen=True)
class Departure:
    """Some cells of one time, in one course."""

    flow: Flow
    chain: Chain
    k: int
    places: Array
    """Where they are among that time's cells."""
    values: Array
    """All cells of the data × outcomes."""

    @property
    def time(self) -> float:
        return float(self.chain.course.times[self.k])

    @property
    def cells(self) -> Array:
        return np.asarray(self.chain.course.cells[self.k][self.places])

    @property
    def shares(self) -> Array:
        """The chance that each cell follows this course."""
        return np.asarray(self.chain.shares[self.k][self.places])

    @cached_property
    def _reachable(self) -> Array:
        later = self.chain.hops[self.k].later
        return later.means(self.values[later.cells])

    def send(self, rows: Array, points: Array, tries: Array) -> tuple[Array, Array]:
        """Send some of the cells on from `points`, each by the stray of its number in `tries`.

        Return the outcomes of each, and the sum of their shares that lands on each later state.
        """
        hop, course = self.chain.hops[self.k], self.chain.course
        states, rng = hop.earlier.states[self.places[rows]], np.random.default_rng(self.k)
        strays = hop.strays[states, tries % hop.strays.shape[1]]
        outcomes, landed = (
            np.empty((len(rows), self.values.shape[1])),
            np.zeros(len(hop.later.sizes)),
        )
        shares, leg = self.shares[rows], course.times[self.k : self.k + 2]
        for part in chunks(len(rows), _AT_ONCE):
            start = (
                points[part] + hop.earlier.places[strays[part]] - hop.earlier.places[states[part]]
            )
            arrived = self.flow.move(start, course.condition, leg[0], leg[1], rng)[0]
            chances = hop.landing(arrived, hop.earlier.kinds[states[part]])
            outcomes[part] = chances @ self._reachable.astype(chances.dtype)
            landed += shares[part].astype(chances.dtype) @ chances
        return outcomes, landed

    def send_all(self, points: Array) -> tuple[Array, Array]:
        """Do so for all the cells, as a mean over several strays."""
        rows, most = np.arange(len(self.places)), self.chain.hops[self.k].strays.shape[1]
        count = int(np.clip(_TRIES // len(rows), 2, most))
        outcomes, landed = self.send(
            np.tile(rows, count), np.tile(points, (count, 1)), np.arange(count).repeat(len(rows))
        )
        return outcomes.reshape(count, len(rows), -1).mean(axis=0), landed / count


def departures(flow: Flow, descent: Descent, values: Array, chosen: Array) -> list[Departure]:
    """Sort the cells of a mask by course and time. Those of a course's last time go nowhere."""
    found = []
    for chain in descent:
        for k, cells in enumerate(chain.course.cells[:-1]):
            if len(places := np.flatnonzero(chosen[cells] & (chain.shares[k] > 0))):
                found.append(Departure(flow, chain, k, places, values))
    return found
