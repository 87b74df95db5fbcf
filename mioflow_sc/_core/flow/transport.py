"""Optimal transport between two samples of cells."""

from __future__ import annotations

import numpy as np
import ot
from scipy.optimize import linear_sum_assignment

from ..arrays import Array, squared_distances
from .rules import TOLL

_LARGEST_ASSIGNMENT = 512
"""Up to this size SciPy pairs equal samples faster than POT."""
_BLUR = 0.03
"""Entropy of the unbalanced plan, relative to the spread of the cells."""
_ROUNDS = 6
_NEIGHBOURS = 16
_DENOISE = 8
_STIFFNESS = 2.0
"""Growth is estimated at a higher price than pairs are, so that chance does not pass for it."""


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


def partners(
    cost: Array, sent: Array, received: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Draw a child for each row and a parent for each column from the optimal plan.

    Where the plan cannot avoid a toll, the cell takes its cheapest partner.
    """
    marginals = (sent, received) if np.ptp(sent) or np.ptp(received) else ()
    rows, columns, weights = exact_plan(cost, *marginals)
    # The last entry written wins, and this order makes it win in proportion to its weight.
    order = np.argsort(weights / rng.exponential(size=len(weights)))
    order = order[cost[rows[order], columns[order]] < TOLL]
    child, parent = cost.argmin(axis=1), cost.argmin(axis=0)
    child[rows[order]] = columns[order]
    parent[columns[order]] = rows[order]
    return child, parent


def unbalanced_plan(
    source: Array, target: Array, prior: Array, penalties: tuple[float, float]
) -> Array:
    """Return a plan whose marginals may leave `prior` and the uniform one, each at its price.

    A plain unbalanced plan takes motion for growth, as it favours the cells at the front of a
    moving cloud. So the cells are moved along with their neighbours, and it is solved again.
    """
    spread = (source.var(axis=0).sum() + target.var(axis=0).sum()) / 2 + 1e-9
    neighbours, moved = _nearest(source, _NEIGHBOURS), source.astype(float)
    for _ in range(_ROUNDS):
        cost = squared_distances(moved, target) / spread
        plan = ot.unbalanced.sinkhorn_unbalanced(
            prior / prior.sum(),
            ot.unif(len(target)),
            np.minimum(cost - cost.min(), 200 * _BLUR),
            reg=_BLUR,
            reg_m=penalties,
            numItermax=50,
            stopThr=1e-3,
        )
        mass = plan.sum(axis=1)
        pull = plan @ target - mass[:, None] * moved
        moved += pull[neighbours].sum(axis=1) / mass[neighbours].sum(axis=1)[:, None]
    return np.asarray(plan)


def offspring(source: Array, target: Array, prior: Array, penalty: float) -> Array:
    """Return the mass that each source must reach to account for all targets; the mean is 1."""
    # In many dimensions central cells are nearest to everything, and would seem to grow.
    source, target = (x[_nearest(x, _DENOISE)].mean(axis=1) for x in (source, target))
    masses = unbalanced_plan(source, target, prior, (_STIFFNESS * penalty, np.inf)).sum(axis=1)
    return np.asarray(masses / masses.mean())


def _nearest(points: Array, k: int) -> Array:
    from sklearn.neighbors import NearestNeighbors

    index = NearestNeighbors(n_neighbors=min(k, len(points)), algorithm="brute").fit(points)
    return np.asarray(index.kneighbors(points, return_distance=False))
