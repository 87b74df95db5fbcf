"""Optimal transport between two samples of cells."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import ot
from scipy.optimize import linear_sum_assignment

from ..arrays import Array
from .rules import TOLL

_LARGEST_ASSIGNMENT = 512
"""Up to this size SciPy pairs equal samples faster than POT."""


def exact_plan(
    cost: Array, sent: Array | None = None, received: Array | None = None
) -> tuple[Array, Array, Array]:
    """Return the rows, columns and masses of the optimal plan. Marginals default to uniform."""
    n_rows, n_columns = cost.shape
    # Subtracting minima leaves the plan as it is, and both solvers find it sooner.
    cost = cost.astype(float) - cost.min(axis=1, keepdims=True)
    cost -= cost.min(axis=0)
    if sent is None and received is None and n_rows == n_columns <= _LARGEST_ASSIGNMENT:
        rows, columns = linear_sum_assignment(cost)
        return rows, columns, ot.unif(n_rows)
    marginals = (
        ot.unif(n) if masses is None else masses.astype(float) / masses.sum(dtype=float)
        for masses, n in ((sent, n_rows), (received, n_columns))
    )
    plan = ot.emd(*marginals, cost, numItermax=10**8)
    rows, columns = np.nonzero(plan)
    return rows, columns, plan[rows, columns]


@dataclass(frozen=True)
class Pairing:
    """The links of an optimal plan, and each cell's cheapest partner."""

    rows: Array
    columns: Array
    weights: Array
    free: Array
    """The mask of the links that pay no toll."""
    cheapest: tuple[Array, Array]

    @classmethod
    def of(cls, cost: Array, sent: Array, received: Array) -> Pairing:
        marginals = (sent, received) if np.ptp(sent) or np.ptp(received) else ()
        rows, columns, weights = exact_plan(cost, *marginals)
        cheapest = cost.argmin(axis=1), cost.argmin(axis=0)
        return cls(rows, columns, weights, cost[rows, columns] < TOLL, cheapest)

    def draw(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """Draw a child for each row and a parent for each column.

        Where the plan cannot avoid a toll, the cell takes its cheapest partner.
        """
        # The last entry written wins, and this order makes it win in proportion to its weight.
        order = np.argsort(self.weights / rng.exponential(size=len(self.weights)))
        order = order[self.free[order]]
        child, parent = (partners.copy() for partners in self.cheapest)
        child[self.rows[order]] = self.columns[order]
        parent[self.columns[order]] = self.rows[order]
        return child, parent
