"""The couplings, summed by cell type.

The graph of cells, summed by cell type.

The lineage tree: the parents that the couplings and the graph of cells agree on best.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import shortest_path

from .._transport import settings
from .._transport.chain import Chain, Descent
from .._transport.graph import blocks, diffused, random_walk
from .._transport.kernel import Kernel
from .._utils.arrays import Array, indicator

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
    def from_kernel(cls, kernel: Kernel, times: Array, codes: Array, n_types: int) -> Interval:
        joint = kernel.between(codes, n_types, kernel.offspring)
        earlier, later = (
            indicator(codes[sample.cells], n_types, sample.counts)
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

    time_series: list[list[Interval]]
    n_types: int

    @classmethod
    def from_kernels(
        cls, time_series: Iterable[tuple[Array, list[Kernel]]], codes: Array, n_types: int
    ) -> TypeFlows:
        """Sum courses, each as its times and kernels, by the type of each cell."""
        summed = [
            [
                Interval.from_kernel(kernel, times[k:], codes, n_types)
                for k, kernel in enumerate(kernels)
            ]
            for times, kernels in time_series
            if kernels
        ]
        return cls(summed, n_types)

    @property
    def intervals(self) -> list[Interval]:
        return [interval for series in self.time_series for interval in series]

    @property
    def masses(self) -> Array:
        """The sum of each type's shares of all samples."""
        firsts = [series[0].before for series in self.time_series]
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
        return np.asarray(self._total(map(_origins, self.time_series)) / self.masses)

    def active(self) -> tuple[Array, Array]:
        """Return the first and the last time of each edge."""
        flows = np.array([net_flows(own.ancestry) for own in self.intervals])
        strong = flows >= _ACTIVE * flows.max(axis=0)
        starts, ends = np.array([(own.start, own.end) for own in self.intervals]).T[..., None, None]
        return np.where(strong, starts, np.inf).min(0), np.where(strong, ends, -np.inf).max(0)


def net_flows(table: Array) -> Array:
    """Cancel the flows in opposite directions, which noise and wrong labels make alike."""
    return np.asarray((table - table.T).clip(0))


def _origins(series: list[Interval]) -> Array:
    """Return the sum over the times of each type's share, by the type that it last came from.

    With N an interval's arrivals and b the later shares, the part O of a type t that came from s
    becomes (N(s, t) + (b(t) − Σᵤ N(u, t)) O(s, t)) / b(t). It starts at 0, and is kept
    through a sample that missed the type.
    """
    parts, total = np.zeros((2, *series[0].joint.shape))
    for own in series:
        arrivals = own.arrivals
        held = arrivals + (own.after - arrivals.sum(axis=0)) * parts
        parts, total = np.where(own.after > 0, held / (own.after + _TINY), parts), total + held
    return np.asarray(total)


_TINY_CONTACTS = 1e-300


@dataclass(frozen=True)
class Contacts:
    """Tables are sources × targets. Each sample counts alike, however many cells it has."""

    shares: Array
    """The share of the target's neighbours that are of the source's type."""
    by_chance: Array
    """The same, if the neighbours' labels were shuffled within their samples."""
    earlier: Array
    """The mass of the pairs of cells in which the source's comes first in cell time."""

    @classmethod
    def from_descent(
        cls, descent: Descent, codes: Array, n_types: int, repeats: Array | None = None
    ) -> Contacts:
        """Sum all conditions by each cell's type. `repeats` weights the cells of a resample."""
        tables = [_summed(chain, codes, n_types, repeats) for chain in descent]
        touching, shuffled, earlier = np.sum(tables, axis=0)
        totals = touching.sum(axis=0) + _TINY_CONTACTS
        return cls(touching / totals, shuffled / totals, earlier)

    def beyond_chance(self, kappa: float) -> Array:
        """Return the mask of the types whose cells lie together, by Cohen's κ.

        That is, they have at most 1 − κ times as many neighbours of other types as by chance. A
        type that makes up most of its samples can hardly beat chance, so a half is always enough.
        """
        strangers = 1 - self.shares.diagonal()
        expected = 1 - self.by_chance.diagonal()
        return np.asarray(strangers <= np.maximum((1 - kappa) * expected, 0.5))


def _summed(chain: Chain, codes: Array, n_types: int, repeats: Array | None) -> Array:
    """Return one condition's three tables, the first two as masses."""
    parts = []
    for sample in chain.metacells:
        counts = sample.counts * (1 if repeats is None else repeats[sample.cells])
        types = indicator(codes[sample.cells], n_types, counts)
        parts.append((indicator(sample.labels) @ types.T).toarray())
    cells = np.concatenate(parts)  # Nodes × types.
    sizes = cells.sum(axis=1)
    samples = np.repeat(range(len(parts)), list(map(len, parts)))
    masses = cells / (np.bincount(samples, sizes)[samples, None] + _TINY_CONTACTS)

    # The rows of the transpose lead to the cells that a node may come from.
    walk = random_walk(sparse.csr_array(chain.graph.weights.T), sizes)
    touching = (walk @ (cells / (sizes[:, None] + _TINY_CONTACTS))).T @ masses
    compositions = np.array([masses[nodes].sum(axis=0) for nodes in blocks(chain.metacells)])
    shuffled = (walk @ compositions[samples]).T @ masses

    times = chain.graph.times
    if repeats is not None:
        times = diffused(chain.graph.weights, sizes, samples)
    ordered = indicator(np.unique(times, return_inverse=True)[1]) @ masses
    earlier = (ordered.cumsum(axis=0) - ordered / 2).T @ ordered
    return np.stack([touching, shuffled, earlier])


_TINY_TREE = 1e-300


@dataclass(frozen=True)
class Tree:
    """The last type stands for all cells without a label, and is nobody's parent."""

    branches: Array
    """The sources × targets mask of the edges."""
    leads_to: Array
    """The same, with the merges that skip a step of the user's rules. Those are not drawn."""

    @classmethod
    def from_evidence(
        cls, flows: TypeFlows, contacts: Contacts, n_cells: Array, allowed: Array, root: float
    ) -> Tree:
        """Return the branching with the largest product of affinities (Edmonds 1967).

        A root counts with the affinity `root`. That gives each type at most one parent, so where
        types merge, all but one would seem to end. A leaf that passes on over `PASSED_ON` of its
        cells therefore gets a branch to where most of them go. `allowed` masks the possible edges.
        """
        import networkx as nx

        affinities = affinity(flows, contacts, n_cells)
        gains = np.log(np.maximum(affinities * allowed / root, 1))[:-1, :-1]
        candidates = nx.from_numpy_array(gains, create_using=nx.DiGraph)
        branches = np.zeros(affinities.shape, dtype=bool)
        for edge in nx.maximum_branching(candidates).edges:
            branches[edge] = True

        exits = flows.exits * (affinities > 0)
        merging = ~branches.any(axis=1) & (exits.sum(axis=1) > settings.PASSED_ON)
        branches[merging, exits[merging].argmax(axis=1)] = True
        branches[-1] = False
        return cls(branches & allowed, branches)

    @property
    def leaves(self) -> Array:
        """The mask of the types that lead to no other."""
        return np.append(~self.leads_to[:-1].any(axis=1), False)

    @property
    def roots(self) -> Array:
        """The mask of the types that no branch reaches."""
        return np.asarray(~self.branches.any(axis=0))

    def ancestors(self, types: Array) -> Array:
        """Return the mask of the types from which the tree leads to those of another mask."""
        return np.asarray(np.isfinite(shortest_path(self.leads_to))[:, types].any(axis=1))


def affinity(flows: TypeFlows, contacts: Contacts, n_cells: Array) -> Array:
    """Return sources × targets of A = √((f + ε)(c + ε)) max(d, 0).

    f is the share of the target's cells whose ancestor in the sample before is of the source's
    type, and c the share of their neighbours that are. Types that are only alike have c without f,
    and those that lie far apart have f without c. The direction d, from −1 to 1, is the mean of how
    one-sided the flows between the two types are, and how one-sided their order in cell time is.
    """
    descended = flows.ancestry / flows.masses
    closeness = np.sqrt((descended + settings.UNSEEN) * (contacts.shares + settings.UNSEEN))
    # These variances are those of a sign test on the cells that cross, and of Somers' D.
    crossing = descended * n_cells
    by_flows = _one_sided(flows.ancestry, 1 / (crossing + crossing.T + _TINY_TREE))
    variances = 1 / (3 * n_cells + _TINY_TREE)
    by_order = _one_sided(contacts.earlier, variances[:, None] + variances)
    return np.asarray(closeness * ((by_flows + by_order) / 2).clip(0))


def _one_sided(table: Array, variances: Array) -> Array:
    """Return (T − Tᵀ) / (T + Tᵀ), shrunk towards 0 by two standard errors.

    Without that, chance would make one half of a small population the parent of the other.
    """
    leads = (table - table.T) / (table + table.T + _TINY_TREE)
    return np.asarray(np.sign(leads) * (np.abs(leads) - 2 * np.sqrt(variances)).clip(0))
