"""The lineage graph: descent summed by cell type, its branches, and its leaves."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..arrays import Array, members
from . import settings
from .chain import Chain, Descent

_TINY = 1e-300
_ACTIVE = 0.25
"""An edge is active in the intervals that have this share of the flow of its strongest."""
_SOLE = 0.9
"""A type with this share of a sample has no rivals, so its edges need not beat chance. Chosen."""


@dataclass(frozen=True)
class Interval:
    """One interval of one course, as earlier × later types."""

    start: float
    end: float
    joint: Array
    """The coupling's mass, which sums to 1."""
    before: Array
    after: Array
    """Each type's share of the earlier sample, and of the later."""
    n_cells: float
    """Of the earlier sample."""
    orphans: Array
    """The share of each type's later cells whose ancestors were not sampled."""

    @classmethod
    def of(cls, chain: Chain, k: int, codes: Array, n_types: int) -> Interval:
        kernel = chain.kernels[k]
        joint = chain.between(k, codes, n_types, kernel.offspring)
        earlier, later = (
            members(codes[own.cells], n_types, own.counts) for own in chain.metacells[k : k + 2]
        )
        before, after = earlier.sum(axis=1), later.sum(axis=1)
        orphans = later @ kernel.orphans[kernel.later.labels] / (after + _TINY)
        n_cells, (start, end) = before.sum(), chain.course.times[k : k + 2]
        joint, before, after = (own / own.sum() for own in (joint, before, after))
        return cls(start, end, joint, before, after, n_cells, orphans)

    def is_rare(self, peaks: Array) -> Array:
        """Return the mask of the types that the earlier sample has under `RARE` of their peak.

        The gap must be two standard errors too. That of the root of a share is 1 / (2 √n).
        """
        beyond_noise = peaks**0.5 - self.before**0.5 > (2 / self.n_cells) ** 0.5
        return np.asarray((self.before < settings.RARE * peaks) & beyond_noise)

    @property
    def ancestry(self) -> Array:
        """The later sample, by the types of its ancestors."""
        return np.asarray(self.joint / (self.joint.sum(axis=0) + _TINY) * self.after)

    @property
    def arrivals(self) -> Array:
        """The net flows of `ancestry`. What reaches orphans counts as from the last type."""
        net = net_flows(self.ancestry)
        known = net * (1 - self.orphans)
        known[-1] += self.orphans * net.sum(axis=0)
        return known

    @property
    def exits(self) -> Array:
        """The net flows of `joint`, in which no type sends more than it has."""
        sent = self.joint.sum(axis=1)
        return net_flows(self.joint * (self.before / (sent + _TINY)).clip(max=1)[:, None])


@dataclass(frozen=True)
class Graph:
    """Tables are sources × targets. The last type stands for all cells without a label."""

    courses: list[list[Interval]]
    n_cells: Array
    """Of each type."""

    @classmethod
    def of(cls, descent: Descent, codes: Array, n_types: int) -> Graph:
        """Sum all courses by the type of each cell."""
        courses = [
            [Interval.of(chain, k, codes, n_types) for k in range(len(chain.kernels))]
            for chain in descent
        ]
        samples = [own for chain in descent for own in chain.metacells]
        n_cells = sum(members(codes[own.cells], n_types, own.counts).sum(axis=1) for own in samples)
        return cls(list(filter(None, courses)), np.asarray(n_cells))

    @property
    def intervals(self) -> list[Interval]:
        return [own for course in self.courses for own in course]

    @cached_property
    def _shares(self) -> Array:
        """Samples × types."""
        firsts = [course[0].before for course in self.courses]
        return np.array([0 * self.n_cells, *firsts, *(own.after for own in self.intervals)])

    def _total(self, tables: Iterable[Array]) -> Array:
        return np.asarray(sum(tables, np.zeros((len(self.n_cells),) * 2)))

    def weights(self, *, arising: bool = False) -> Array:
        """Return the share of the target's cells that descend from the source.

        With `arising`, only what reaches the target while it is rare counts.
        """
        peaks = self._shares.max(axis=0) if arising else None
        origins = self._total(_origins(course, peaks) for course in self.courses)
        return np.asarray(origins / (self._shares.sum(axis=0) + _TINY))

    @cached_property
    def _exits(self) -> Array:
        return self._total(own.exits for own in self.intervals)

    @cached_property
    def _used_up(self) -> Array:
        """The mask of the types that all but vanish, and pass on `PASSED_ON` of their cells."""
        last = sum(course[-1].after for course in self.courses)
        passing = self._exits.sum(axis=1) > settings.PASSED_ON * self._shares.sum(axis=0)
        return np.asarray(passing & (last < settings.VANISHED * self._shares.max(axis=0)))

    @cached_property
    def branches(self) -> Array:
        """The mask of the edges that make up the tree.

        A type's parents are those that it arises from, with a weight that is a standard error above
        `BRANCH` and has `RIVAL` of the heaviest. A type that is used up and is nobody's parent gets
        a branch to where most of its cells go.
        """
        weights = self.weights(arising=True)
        errors = np.sqrt((weights * (1 - weights)).clip(0) / (self.n_cells + _TINY))
        branches = weights - errors >= settings.BRANCH
        branches &= weights >= settings.RIVAL * weights.max(axis=0)
        branches[:, -1] = False
        merging = self._used_up & ~branches.any(axis=1)
        branches[merging, self._exits[merging].argmax(axis=1)] = True
        return np.asarray(branches)

    @property
    def beyond_chance(self) -> Array:
        """The mask of the types whose ancestors are no random draw of the earlier cells.

        Some type must be among them with Cohen's κ = (observed − expected) / (1 − expected) of
        `KAPPA`, where shuffled labels would give each its share of the earlier sample.
        """
        observed = self._total(own.ancestry for own in self.intervals)
        expected = self._total(np.outer(own.before, own.after) for own in self.intervals)
        kappa = (observed - expected) / (expected.sum(axis=0) - expected + 1e-12)
        sole = [
            (own.after > 0) & (np.maximum(own.before[:-1].max(), own.after) >= _SOLE)
            for own in self.intervals
        ]
        return np.asarray((kappa.max(axis=0) >= settings.KAPPA) | np.any(sole, axis=0))

    @cached_property
    def leaves(self) -> Array:
        """The mask of the types in which the tree ends. Types on a cycle count as one.

        These have no branch, or only a side branch: one that takes under `SIDE` of their peak, and
        does not use them up.
        """
        branches = self.branches.copy()
        branches[-1] = False
        taken = self._total(net_flows(own.ancestry) for own in self.intervals) * branches
        branches[
            (taken.sum(axis=1) < settings.SIDE * self._shares.max(axis=0)) & ~self._used_up
        ] = 0
        cycles = connected_components(branches, connection="strong")[1]
        leaving = (branches & (cycles[:, None] != cycles)).any(axis=1)
        return np.append(~np.isin(cycles, cycles[leaving])[:-1], False)

    @property
    def roots(self) -> Array:
        """The mask of the types that no branch from another type reaches."""
        return np.asarray(~self.branches[:-1].any(axis=0))

    def active(self) -> tuple[Array, Array]:
        """Return the first and the last time of each edge."""
        flows = np.array([net_flows(own.ancestry) for own in self.intervals])
        strong = flows >= _ACTIVE * flows.max(axis=0)
        starts, ends = np.array([(own.start, own.end) for own in self.intervals]).T[..., None, None]
        return np.where(strong, starts, np.inf).min(0), np.where(strong, ends, -np.inf).max(0)


def net_flows(table: Array) -> Array:
    """Cancel the flows in opposite directions, which noise and wrong labels make alike."""
    return np.asarray((table - table.T).clip(0))


def _origins(course: list[Interval], peaks: Array | None) -> Array:
    """Return the sum over the times of each type's share, by the type that it last came from.

    With N an interval's arrivals and b the later shares, the part O of a type t that came from s
    becomes (N(s, t) + (b(t) − Σᵤ N(u, t)) O(s, t)) / b(t). It starts at 0, and is kept
    through a sample that missed the type. Given its `peaks`, arrivals count only while it is rare.
    """
    parts, total = np.zeros((2, *course[0].joint.shape))
    for own in course:
        arrivals = own.arrivals if peaks is None else own.arrivals * own.is_rare(peaks)
        held = arrivals + (own.after - arrivals.sum(axis=0)) * parts
        parts, total = np.where(own.after > 0, held / (own.after + _TINY), parts), total + held
    return np.asarray(total)
