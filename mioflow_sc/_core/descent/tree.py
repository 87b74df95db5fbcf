"""The lineage tree: the parents that the couplings and the graph of cells agree on best."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from . import settings
from .contacts import Contacts
from .type_flows import TypeFlows

_TINY = 1e-300


@dataclass(frozen=True)
class Tree:
    """The last type stands for all cells without a label, and is nobody's parent."""

    branches: Array
    """The sources × targets mask of the edges."""

    @classmethod
    def of(
        cls, flows: TypeFlows, contacts: Contacts, n_cells: Array, allowed: Array, root: float
    ) -> Tree:
        """Return the branching with the largest product of affinities (Edmonds 1967).

        A root counts with the affinity `root`. That gives each type at most one parent, so where
        types merge, all but one would seem to end. A leaf that passes on over `PASSED_ON` of its
        cells therefore gets a branch to where most of them go. `allowed` masks the possible edges.
        """
        import networkx as nx

        affinities = affinity(flows, contacts, n_cells) * allowed
        gains = np.log(np.maximum(affinities[:-1, :-1] / root, 1))
        candidates = nx.from_numpy_array(gains, create_using=nx.DiGraph)
        branches = np.zeros(affinities.shape, dtype=bool)
        for edge in nx.maximum_branching(candidates).edges:
            branches[edge] = True

        exits = flows.exits * (affinities > 0)
        merging = ~branches.any(axis=1) & (exits.sum(axis=1) > settings.PASSED_ON)
        branches[merging, exits[merging].argmax(axis=1)] = True
        branches[-1] = False
        return cls(branches)

    @property
    def leaves(self) -> Array:
        """The mask of the types that no branch leaves."""
        return np.append(~self.branches[:-1].any(axis=1), False)

    @property
    def roots(self) -> Array:
        """The mask of the types that no branch reaches."""
        return np.asarray(~self.branches.any(axis=0))


def affinity(flows: TypeFlows, contacts: Contacts, n_cells: Array) -> Array:
    """Return sources × targets of A = √((f + ε)(c + ε)) max(d − e, 0).

    f is the share of the target's cells whose ancestor in the sample before is of the source's
    type, and c the share of their neighbours that are. Types that are only alike have c without f,
    and those that a cell passed through unseen have f without c. The direction d, from −1 to 1, is
    the mean of how one-sided the two types' flows are, and their order in cell time. e is about its
    standard error for types of `n_cells` that are in no order.
    """
    ancestry, masses = flows.ancestry, flows.masses
    closeness = np.sqrt((ancestry / masses + settings.UNSEEN) * (contacts.shares + settings.UNSEEN))
    carried = ancestry + settings.UNSEEN * np.sqrt(np.outer(masses, masses))
    direction = (_one_sided(carried) + _one_sided(contacts.earlier)) / 2
    variances = 1 / (3 * n_cells + _TINY)
    error = np.sqrt(variances[:, None] + variances)
    return np.asarray(closeness * (direction - error).clip(0))


def _one_sided(table: Array) -> Array:
    """Return (T − Tᵀ) / (T + Tᵀ). For counts of ordered pairs this is Somers' D."""
    return np.asarray((table - table.T) / (table + table.T + _TINY))
