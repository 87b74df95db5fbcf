"""Cell types in the light of descent: what passes between them, and which of them are ends."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._core.arrays import Array
from ..._core.descent.chain import Chain
from ..inputs.cells import find_names, groups_of
from ..messages import info, listing, warn
from ..store.fit import Fit

_SOURCE = 0.5
"""A type that gives others this much, relative to its own largest numbers, is a progenitor."""
_STRAYS = 0.15
"""This share of a type's cells may reach others through noise and wrong labels."""
_KEEPS = 0.6
"""Only a type that keeps this share of its cells holds the paths that reach it."""
_NEW = 0.25
"""A type is new at a time if its share was less than this much of it the time before."""
_FORCED = 0.25
_FEWEST_CELLS = 5


@dataclass(frozen=True)
class Passage:
    """One interval of one course, as types × types. The last type is that of unlabelled cells."""

    start: float
    end: float
    sent: Array
    """The earlier cells, by their chances."""
    grown: Array
    """The same, each with the mass that it reaches."""
    sampled: Array
    """The later cells, by where their ancestors were."""

    @property
    def shares(self) -> tuple[Array, Array]:
        """Each type's share of the earlier cells, and of the later ones."""
        return self.sent.sum(axis=1) / self.sent.sum(), self.sampled.sum(
            axis=0
        ) / self.sampled.sum()

    @property
    def new(self) -> Array:
        before, after = self.shares
        return np.asarray(before < _NEW * after)


class Types:
    """A column of `obs`. Masks over types have one more entry, for the cells without a label."""

    def __init__(self, fit: Fit, column: str) -> None:
        self.fit, self.column = fit, column
        codes, self.names = groups_of(fit.adata, column)
        self.size = len(self.names) + 1
        self.codes = np.where(fit.timed & (codes >= 0), codes, self.size - 1)
        self.last_seen = np.full(self.size, -np.inf)
        np.maximum.at(self.last_seen, self.codes[fit.timed], fit.times[fit.timed])
        self.last_seen[-1] = -np.inf

    def find(self, wanted: object) -> list[int]:
        """Return the codes of some of the types that have cells."""
        present = np.flatnonzero(np.isfinite(self.last_seen)).tolist()
        return [present[i] for i in find_names(wanted, [self.names[c] for c in present], "group")]

    def passages(self, chain: Chain, stopped: Array, *, pooled: bool = False) -> list[Passage]:
        """Sum a chain by type. Cells of the mask `stopped` stay as they are.

        If courses are to be `pooled`, a cell that they share counts by its share.
        """
        passages = []
        for k, hop in enumerate(chain.hops):
            cells, shares = hop.earlier.cells, chain.shares[k] if pooled else 1
            moving = 1.0 - stopped[cells]
            sent, grown, ancestry = (
                chain.between(k, self.codes, self.size, weights * moving)
                for weights in (shares, shares * hop.gains[hop.earlier.states], hop.offspring)
            )
            sent += np.diag(np.bincount(self.codes[cells], shares * (1 - moving), self.size))
            ancestry *= self._counts(hop.later.cells) / (ancestry.sum(axis=0) + 1e-300)
            start, end = chain.course.times[k : k + 2]
            passages.append(Passage(start, end, sent, grown, ancestry))
        return passages

    def _counts(self, cells: Array) -> Array:
        return np.bincount(self.codes[cells], minlength=self.size)

    @cached_property
    def _courses(self) -> list[list[Passage]]:
        none = np.zeros(len(self.codes), dtype=bool)
        return [self.passages(chain, none) for chain in self.fit.descent if chain.hops]

    def _is_source(self, given: list[list[Array]]) -> Array:
        """Say which types give others much, from a types × types table for each passage."""
        total = sum(table.sum(axis=1) - table.diagonal() for course in given for table in course)
        peak = sum(np.max([p.shares[0] for p in course], axis=0) for course in self._courses)
        return np.asarray(total > _SOURCE * peak)

    @cached_property
    def _last_shares(self) -> Array:
        counts = self._counts(np.concatenate([course.cells[-1] for course in self.fit.courses]))
        return np.r_[counts[:-1], 0] / counts.sum()

    @cached_property
    def missed(self) -> Array:
        """The types that vanish before the end, and are no progenitors."""
        # Where no gap sets a type apart, the chain has to lead it into its neighbours. It is still
        # none of their ancestors if it kept its cells while they arose.
        return np.asarray(self._vanished & (self._lost() | (self._idle > 1)))

    @property
    def _vanished(self) -> Array:
        return np.asarray(np.isfinite(self.last_seen) & (self._last_shares == 0))

    def _lost(self) -> Array:
        """Return the types whose last cells lead nowhere, and that fed no others before."""
        followed, counts = np.zeros((2, self.size))
        for hop in (hop for chain in self.fit.descent for hop in chain.hops):
            codes = self.codes[hop.earlier.cells]
            last = self.fit.times[hop.earlier.cells] == self.last_seen[codes]
            followed += np.bincount(codes, last * hop.followed[hop.earlier.states], self.size)
            counts += np.bincount(codes, last, self.size)
        fed = [[p.sampled / p.sampled.sum() for p in course] for course in self._courses]
        return np.asarray((followed < counts / 2) & ~self._is_source(fed))

    @cached_property
    def _idle(self) -> Array:
        """For each type that never fed another, the times at which it had more than a few cells.

        What its last cells must become does not count, unless they found a type.
        """
        seen, gave = np.zeros(self.size, dtype=int), np.zeros(self.size, dtype=bool)
        for passages in self._courses:
            counts = np.array([p.sent.sum(axis=1) for p in passages])
            seen = np.maximum(seen, (counts >= _FEWEST_CELLS).sum(axis=0))
            for p, count in zip(passages, counts, strict=True):
                given = np.where(p.shares[1] > 0, count - p.sent.diagonal(), p.sent @ p.new)
                gave |= given > _STRAYS * count + 1
        return np.where(gave, 0, seen)

    @cached_property
    def stopped(self) -> Array:
        """The mask of the cells in which a missed type ends."""
        return np.asarray(self.missed[self.codes] & (self.fit.times == self.last_seen[self.codes]))

    @cached_property
    def _accumulating(self) -> Array:
        """The types that are commoner at the end than at the start, and found no new one."""
        first = self._counts(np.flatnonzero(self.fit.times == self.fit.timeline.times[0]))
        founded = [[p.sent * p.new / p.sent.sum() for p in course] for course in self._courses]
        return np.asarray((self._last_shares > first / first.sum()) & ~self._is_source(founded))

    @cached_property
    def mature(self) -> Array:
        """The types that hold every path that reaches them. Progenitors that linger must not."""
        kept, sent = np.zeros((2, self.size))
        for passage in (p for course in self._courses for p in course):
            kept += passage.sent.diagonal()
            sent += passage.sent[:, :-1].sum(axis=1) * (passage.shares[1] > 0)
        return np.asarray(self.missed | (self._accumulating & (kept >= _KEEPS * sent)))

    def ends(self, argument: str) -> list[int]:
        """Return the default end states. `argument` is the one with which users name others."""
        codes: list[int] = np.flatnonzero((self._last_shares > 0) | self.missed).tolist()
        if not codes:
            raise ValueError(
                f"No cell of the last time point has a group in adata.obs[{self.column!r}]. "
                f"Name the end states with {argument}=."
            )
        for code in np.flatnonzero(self.missed):
            when = self.fit.timeline.label(self.last_seen[code])
            info(f"    {self.names[code]!r} was last seen at {when!r}, and ends there")
        if len(unsure := np.flatnonzero(self._vanished & ~self.missed & (self._idle > 0))):
            warn(
                f"{listing(self.names[code] for code in unsure)} of adata.obs[{self.column!r}] "
                "passed into types that were there already, and counts as their progenitor. If it "
                f"is a mature type that the later samples missed, name it in {argument}=."
            )
        return codes

    def warn_of_forcing(self, terminal: list[int] | None = None) -> None:
        """Name the types that look like ends, or were called so, and must pass into other ends."""
        final, forced = self._accumulating | self.missed, {}
        final[terminal or []] = True
        for passage in (p for course in self._courses for p in course):
            counts = passage.sent.sum(axis=1)
            net = (passage.sent - passage.sent.T).clip(0) * (final & ~passage.new)
            many = net.sum(axis=1) > np.maximum(_FORCED * counts, _FEWEST_CELLS)
            stops = self.missed & (self.last_seen == passage.start)
            if terminal is not None:
                stops &= np.isin(np.arange(self.size), terminal)
            for code in np.flatnonzero(many & final & ~stops):
                others = np.flatnonzero(net[code] >= net[code].max() / 4)
                forced[code, passage.start] = (
                    f"{net[code].sum() / counts[code]:.0%} of {self.names[code]!r} into "
                    f"{listing(self.names[other] for other in others)} after "
                    f"{self.fit.timeline.label(passage.start)!r}"
                )
        if forced:
            warn(
                f"To account for the next sample, cells of adata.obs[{self.column!r}] must change "
                f"type: {'; '.join(forced.values())}. If these types are mature, one was missed or "
                "sampled unevenly where no gap keeps them apart. Trust their lineages less there."
            )
