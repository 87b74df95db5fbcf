"""The lineage graph: descent summed by cell type, its branches, and its leaves."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..arrays import Array, members
from . import settings
from .chain import Chain, Descent

_TINY = 1e-300
_ACTIVE = 0.25
"""An edge is active in the intervals that have this share of the flow of its strongest."""
_SOLE = 0.02
"""Slack in the comparison with chance, which an ancestor that has no rivals could never beat."""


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
        joint, before, after = (own / own.sum() for own in (joint, before, after))
        return cls(chain.course.times[k], chain.course.times[k + 1], joint, before, after, orphans)

    @property
    def ancestry(self) -> Array:
        """The later sample, by the types of its ancestors."""
        return np.asarray(self.joint / (self.joint.sum(axis=0) + _TINY) * self.after)

    @property
    def arrivals(self) -> Array:
        """The net flows of `ancestry`. What reaches orphans counts as from the last type."""
        net = _net(self.ancestry)
        known = net * (1 - self.orphans)
        known[-1] += self.orphans * net.sum(axis=0)
        return known

    @property
    def exits(self) -> Array:
        """The net flows of `joint`, in which no type sends more than it has."""
        sent = self.joint.sum(axis=1)
        return _net(self.joint * (self.before / (sent + _TINY)).clip(max=1)[:, None])


@dataclass(frozen=True)
class Graph:
    """Tables are sources × targets. The last type stands for all cells without a label."""

    intervals: list[Interval]
    weights: Array
    """The share of the target's cells that descend from the source."""
    branches: Array
    """The mask of the edges that make up the tree."""

    @classmethod
    def of(cls, descent: Descent, codes: Array, n_types: int) -> Graph:
        """Sum all courses by the type of each cell.

        An edge is a branch if its weight is a standard error above `BRANCH`, and has `RIVAL` of the
        weight of the target's heaviest origin. A type without one that passes `PASSED_ON` of its
        cells to others gets a branch to where most of them go. No branch leads to a type whose
        ancestors are a random draw of the earlier cells.
        """
        courses = [
            [Interval.of(chain, k, codes, n_types) for k in range(len(chain.kernels))]
            for chain in descent
            if chain.kernels
        ]
        intervals, none = [own for course in courses for own in course], np.zeros((n_types,) * 2)
        shares = [*(course[0].before for course in courses), *(own.after for own in intervals)]
        sizes = sum(shares, np.zeros(n_types))
        weights = sum(map(_origins, courses), none) / (sizes + _TINY)
        cells = sum(
            members(codes[own.cells], n_types, own.counts).sum(axis=1)
            for chain in descent
            for own in chain.metacells
        )
        errors = np.sqrt((weights * (1 - weights)).clip(0) / (cells + _TINY))
        branches = weights - errors >= settings.BRANCH
        branches &= weights >= settings.RIVAL * weights.max(axis=0)
        branches[:, -1] = False
        exits = sum((own.exits for own in intervals), none)
        passing = (exits.sum(axis=1) > settings.PASSED_ON * sizes) & ~branches.any(axis=1)
        branches[passing, exits[passing].argmax(axis=1)] = True
        return cls(intervals, weights, branches & _beats_chance(intervals, n_types))

    @property
    def leaves(self) -> Array:
        """The mask of the types that no branch leaves. Types on a cycle count as one."""
        branches = self.branches.copy()
        branches[-1] = False
        cycles = connected_components(branches, connection="strong")[1]
        leaving = (branches & (cycles[:, None] != cycles)).any(axis=1)
        return np.append(~np.isin(cycles, cycles[leaving])[:-1], False)

    @property
    def roots(self) -> Array:
        """The mask of the types that no branch from another type reaches."""
        return np.asarray(~self.branches[:-1].any(axis=0))

    def active(self) -> tuple[Array, Array]:
        """Return the first and the last time of each edge."""
        flows = np.array([_net(own.ancestry) for own in self.intervals])
        strong = flows >= _ACTIVE * flows.max(axis=0)
        starts, ends = np.array([(own.start, own.end) for own in self.intervals]).T[..., None, None]
        return np.where(strong, starts, np.inf).min(0), np.where(strong, ends, -np.inf).max(0)


def _net(table: Array) -> Array:
    """Cancel the flows in opposite directions, which noise and wrong labels make alike."""
    return np.asarray((table - table.T).clip(0))


def _origins(course: list[Interval]) -> Array:
    """Return the sum over the times of each type's share, by the type that it last came from.

    With N an interval's arrivals and b the later shares, the part O of a type t that came from s
    becomes (N(s, t) + (b(t) − Σᵤ N(u, t)) O(s, t)) / b(t). It starts at 0, and is kept
    through a sample that missed the type.
    """
    parts, total = np.zeros((2, *course[0].joint.shape))
    for own in course:
        arrivals = own.arrivals
        held = arrivals + (own.after - arrivals.sum(axis=0)) * parts
        parts, total = np.where(own.after > 0, held / (own.after + _TINY), parts), total + held
    return np.asarray(total)


def _beats_chance(intervals: list[Interval], n_types: int) -> Array:
    """Return the mask of the types whose ancestors are of some type more often than by chance.

    The measure is Cohen's κ = (observed − expected) / (1 − expected), where shuffled labels give
    each type its share of the earlier sample.
    """
    observed, expected = np.zeros((2, n_types, n_types))
    for own in intervals:
        observed, expected = observed + own.ancestry, expected + np.outer(own.before, own.after)
    whole = expected.sum(axis=0)
    needed = settings.KAPPA * (whole - expected) - _SOLE * whole
    return np.asarray((observed - expected >= needed).any(axis=0))
