"""The couplings, summed by cell type."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, members
from .kernel import Kernel

_TINY = 1e-300
_ACTIVE = 0.25
"""An edge is active in the intervals that have this share of the flow of its strongest."""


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
    def of(cls, kernel: Kernel, times: Array, codes: Array, n_types: int) -> Interval:
        joint = kernel.between(codes, n_types, kernel.offspring)
        earlier, later = (
            members(codes[sample.cells], n_types, sample.counts)
            for sample in (kernel.earlier, kernel.later)
        )
        before, after = earlier.sum(axis=1), later.sum(axis=1)
        orphans = later @ kernel.orphans[kernel.later.labels] / (after + _TINY)
        joint, before, after = (table / table.sum() for table in (joint, before, after))
        return cls(times[0], times[1], joint, before, after, orphans)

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
class TypeFlows:
    """Tables are sources × targets. The last type stands for all cells without a label."""

    courses: list[list[Interval]]
    n_types: int

    @classmethod
    def of(
        cls, courses: Iterable[tuple[Array, list[Kernel]]], codes: Array, n_types: int
    ) -> TypeFlows:
        """Sum courses, each as its times and kernels, by the type of each cell."""
        summed = [
            [Interval.of(kernel, times[k:], codes, n_types) for k, kernel in enumerate(kernels)]
            for times, kernels in courses
            if kernels
        ]
        return cls(summed, n_types)

    @property
    def intervals(self) -> list[Interval]:
        return [interval for course in self.courses for interval in course]

    @property
    def masses(self) -> Array:
        """The sum of each type's shares of all samples."""
        firsts = [course[0].before for course in self.courses]
        others = [interval.after for interval in self.intervals]
        return np.asarray(sum(firsts + others, np.full(self.n_types, _TINY)))

    def _total(self, tables: Iterable[Array]) -> Array:
        return np.asarray(sum(tables, np.zeros((self.n_types, self.n_types))))

    @property
    def ancestry(self) -> Array:
        """The later samples by the types of their ancestors, as far as those were sampled."""
        return self._total(step.ancestry * (1 - step.orphans) for step in self.intervals)

    @property
    def exits(self) -> Array:
        """The net share of the source's cells that becomes the target, in an average interval."""
        exits = self._total(interval.exits for interval in self.intervals)
        return np.asarray(exits / self.masses[:, None])

    @property
    def weights(self) -> Array:
        """The share of the target's cells that descend from the source."""
        return np.asarray(self._total(map(_origins, self.courses)) / self.masses)

    def active(self) -> tuple[Array, Array]:
        """Return the first and the last time of each edge."""
        flows = np.array([net_flows(own.ancestry) for own in self.intervals])
        strong = flows >= _ACTIVE * flows.max(axis=0)
        starts, ends = np.array([(own.start, own.end) for own in self.intervals]).T[..., None, None]
        return np.where(strong, starts, np.inf).min(0), np.where(strong, ends, -np.inf).max(0)


def net_flows(table: Array) -> Array:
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
