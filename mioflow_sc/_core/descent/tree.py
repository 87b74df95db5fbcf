"""The lineage tree: the parents that the couplings and the graph of cells agree on best."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import shortest_path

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
    leads_to: Array
    """The same, with the merges that skip a step of the user's rules. Those are not drawn."""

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
    by_flows = _one_sided(flows.ancestry, 1 / (crossing + crossing.T + _TINY))
    variances = 1 / (3 * n_cells + _TINY)
    by_order = _one_sided(contacts.earlier, variances[:, None] + variances)
    return np.asarray(closeness * ((by_flows + by_order) / 2).clip(0))


def _one_sided(table: Array, variances: Array) -> Array:
    """Return (T − Tᵀ) / (T + Tᵀ), shrunk towards 0 by two standard errors.

    Without that, chance would make one half of a small population the parent of the other.
    """
    leads = (table - table.T) / (table + table.T + _TINY)
    return np.asarray(np.sign(leads) * (np.abs(leads) - 2 * np.sqrt(variances)).clip(0))
