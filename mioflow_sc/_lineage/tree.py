"""The lineage tree: the parents that the couplings and the graph of cells agree on best.

Tables are (n_types, n_types), from source to target. The last type stands for all cells without a
label, and is nobody's parent.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import shortest_path

from .._transport import settings
from .._transport.chain import Chain, Descent
from .._transport.graph import diffuse_times, random_walk
from .._transport.kernel import Kernel
from .._utils.arrays import TINY, Array, indicator, renumber

_ACTIVE = 0.25
"""An edge is active in the intervals that have this share of the flow of its strongest. A rule of
thumb."""


def net_flows(table: Array) -> Array:
    """Cancel the flows in opposite directions, which noise and wrong labels make alike."""
    return (table - table.T).clip(0)


@dataclass(frozen=True)
class IntervalFlows:
    """The coupling of one interval, summed by cell type."""

    start: float
    end: float
    joint: Array
    """Its mass, which sums to 1."""
    before: Array
    """Each type's share of the earlier sample."""
    after: Array
    orphans: Array
    """The share of each type's later cells whose ancestors were not sampled."""

    @classmethod
    def from_kernel(cls, kernel: Kernel, times: Array, codes: Array, n_types: int) -> IntervalFlows:
        joint = kernel.between_types(codes, n_types, kernel.offspring)
        later = indicator(codes[kernel.later.cells], n_types, kernel.later.counts)
        before = indicator(codes[kernel.earlier.cells], n_types, kernel.earlier.counts).sum(axis=1)
        after = later.sum(axis=1)
        orphans = later @ kernel.orphans[kernel.later.labels] / (after + TINY)
        joint, before, after = (table / table.sum() for table in (joint, before, after))
        return cls(times[0], times[1], joint, before, after, orphans)

    @property
    def ancestry(self) -> Array:
        """The later sample, by the types of its ancestors."""
        return self.joint / (self.joint.sum(axis=0) + TINY) * self.after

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
        return net_flows(self.joint * (self.before / (sent + TINY)).clip(max=1)[:, None])


class TypeFlows:
    """The first kind of evidence: the couplings of all intervals, given for each condition."""

    def __init__(self, conditions: list[list[IntervalFlows]], n_types: int) -> None:
        self._conditions = conditions
        self._intervals = [flows for intervals in conditions for flows in intervals]
        self._zeros = np.zeros((n_types, n_types))
        shares = [intervals[0].before for intervals in conditions]
        shares += [flows.after for flows in self._intervals]
        self.masses = sum(shares, np.full(n_types, TINY))
        """The sum of each type's shares of all samples."""

    @classmethod
    def from_kernels(
        cls, chains: Iterable[tuple[Array, list[Kernel]]], codes: Array, n_types: int
    ) -> TypeFlows:
        """Sum chains, each as its times and kernels, by the type of each cell."""
        conditions = [
            [IntervalFlows.from_kernel(P, times[k:], codes, n_types) for k, P in enumerate(kernels)]
            for times, kernels in chains
            if kernels
        ]
        return cls(conditions, n_types)

    @property
    def ancestry(self) -> Array:
        """The later samples by the types of their ancestors, as far as those were sampled."""
        return sum((flows.ancestry * (1 - flows.orphans) for flows in self._intervals), self._zeros)

    @property
    def exits(self) -> Array:
        """The net share of the source's cells that becomes the target, in an average interval."""
        return sum((flows.exits for flows in self._intervals), self._zeros) / self.masses[:, None]

    @property
    def weights(self) -> Array:
        """The share of the target's cells that descend from the source."""
        return sum(map(_origins, self._conditions), self._zeros) / self.masses

    def active_times(self) -> tuple[Array, Array]:
        """Return the first and the last time of each edge."""
        net = np.array([net_flows(flows.ancestry) for flows in self._intervals])
        active = net >= _ACTIVE * net.max(axis=0)
        starts, ends = np.array([(f.start, f.end) for f in self._intervals]).T[..., None, None]
        return np.where(active, starts, np.inf).min(0), np.where(active, ends, -np.inf).max(0)


def _origins(intervals: list[IntervalFlows]) -> Array:
    """Return the sum over the times of each type's share, by the type that it last came from.

    With N an interval's arrivals and b the later shares, the part O of a type t that came from s
    becomes (N(s, t) + (b(t) − Σᵤ N(u, t)) O(s, t)) / b(t). It starts at 0, and is kept
    through a sample that missed the type.
    """
    origins, total = np.zeros((2, *intervals[0].joint.shape))
    for flows in intervals:
        arrivals = flows.arrivals
        held = arrivals + (flows.after - arrivals.sum(axis=0)) * origins
        origins = np.where(flows.after > 0, held / (flows.after + TINY), origins)
        total += held
    return total


@dataclass(frozen=True)
class Contacts:
    """The second kind: the graph of cells. Each sample counts alike, however many cells it has."""

    shares: Array
    """The share of the target's neighbours that are of the source's type."""
    by_chance: Array
    """The same, if the neighbours' labels were shuffled within their samples."""
    earlier: Array
    """The mass of the pairs of cells in which the source's comes first in cell time."""

    @classmethod
    def from_descent(
        cls, descent: Descent, codes: Array, n_types: int, weights: Array | None = None
    ) -> Contacts:
        """Sum all conditions by each cell's type. `weights` are those of a resample's cells."""
        tables = [_contact_masses(chain, codes, n_types, weights) for chain in descent]
        touching, shuffled, earlier = np.sum(tables, axis=0)
        totals = touching.sum(axis=0) + TINY
        return cls(touching / totals, shuffled / totals, earlier)

    @property
    def coherent(self) -> Array:
        """The mask of the types whose cells lie together, by Cohen's κ.

        That is, they have at most 1 − κ times as many neighbours of other types as by chance. A
        type that makes up most of its samples can hardly beat chance, so a half is always enough.
        """
        observed = 1 - self.shares.diagonal()
        expected = 1 - self.by_chance.diagonal()
        return observed <= np.maximum((1 - settings.KAPPA) * expected, 0.5)


def _contact_masses(chain: Chain, codes: Array, n_types: int, weights: Array | None) -> Array:
    """Return one condition's three tables of `Contacts`, the first two as masses."""
    parts = []
    for sample in chain.metacells:
        counts = sample.counts * (1 if weights is None else weights[sample.cells])
        types = indicator(codes[sample.cells], n_types, counts)
        parts.append((indicator(sample.labels) @ types.T).toarray())
    cells = np.concatenate(parts)  # (n_nodes, n_types)
    sizes = cells.sum(axis=1)
    samples = np.repeat(range(len(parts)), list(map(len, parts)))
    masses = cells / (np.bincount(samples, sizes)[samples, None] + TINY)

    # The rows of the transpose lead to the cells that a node may come from.
    walk = random_walk(sparse.csr_array(chain.graph.weights.T), sizes)
    touching = (walk @ (cells / (sizes[:, None] + TINY))).T @ masses
    compositions = np.array([masses[nodes].sum(axis=0) for nodes in chain.nodes])
    shuffled = (walk @ compositions[samples]).T @ masses

    times = chain.graph.times
    if weights is not None:
        times = diffuse_times(chain.graph.weights, sizes, samples)
    by_time = indicator(renumber(times)) @ masses
    earlier = (by_time.cumsum(axis=0) - by_time / 2).T @ by_time  # A tie counts half.
    return np.stack([touching, shuffled, earlier])


def affinity(flows: TypeFlows, contacts: Contacts, n_cells: Array) -> Array:
    """Return A = √((f + ε)(c + ε)) max(d, 0), which says how well the source suits as a parent.

    f is the share of the target's cells whose ancestor in the sample before is of the source's
    type, and c the share of their neighbours that are. Types that are only alike have c without f,
    and those that lie far apart have f without c. The direction d, from −1 to 1, is the mean of how
    one-sided the flows between the two types are, and how one-sided their order in cell time is.
    """
    descended = flows.ancestry / flows.masses
    closeness = np.sqrt((descended + settings.UNSEEN) * (contacts.shares + settings.UNSEEN))
    # These variances are those of a sign test on the cells that cross, and of Somers' D.
    crossing = descended * n_cells
    by_flows = _one_sided(flows.ancestry, 1 / (crossing + crossing.T + TINY))
    variances = 1 / (3 * n_cells + TINY)
    by_order = _one_sided(contacts.earlier, variances[:, None] + variances)
    return closeness * ((by_flows + by_order) / 2).clip(0)


def _one_sided(table: Array, variances: Array) -> Array:
    """Return (T − Tᵀ) / (T + Tᵀ), shrunk towards 0 by two standard errors.

    Without that, chance would make one half of a small population the parent of the other.
    """
    leads = (table - table.T) / (table + table.T + TINY)
    return np.sign(leads) * (np.abs(leads) - 2 * np.sqrt(variances)).clip(0)


@dataclass(frozen=True)
class Tree:
    """Which type is the parent of which."""

    branches: Array
    """The mask of the edges."""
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
        branches = np.zeros(affinities.shape, dtype=bool)
        for edge in nx.maximum_branching(nx.from_numpy_array(gains, create_using=nx.DiGraph)).edges:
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
        return self.branches.sum(axis=0) == 0

    def ancestors(self, types: Array) -> Array:
        """Return the mask of the types from which the tree leads to those of another mask."""
        return np.isfinite(shortest_path(self.leads_to))[:, types].any(axis=1)
