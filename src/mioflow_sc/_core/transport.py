"""Optimal transport between two samples of cells."""

from __future__ import annotations

import warnings

import numpy as np
import ot
from scipy.optimize import linear_sum_assignment

from .arrays import Array, squared_distances

_BLUR = 0.03
"""Entropy of the unbalanced plan, relative to the spread of the cells."""
_ROUNDS = 3
_NEIGHBOURS = 16


def exact_plan(cost: Array, masses: Array | None = None) -> tuple[Array, Array, Array]:
    """Return the rows, columns and masses of the optimal plan onto equally weighted columns."""
    n_rows, n_columns = cost.shape
    # Subtracting minima leaves the plan as it is, and both solvers find it sooner.
    cost = cost.astype(float) - cost.min(axis=1, keepdims=True)
    cost -= cost.min(axis=0)
    if masses is None and n_rows == n_columns:
        rows, columns = linear_sum_assignment(cost)
        return rows, columns, ot.unif(n_rows)
    masses = ot.unif(n_rows) if masses is None else masses / masses.sum(dtype=float)
    plan = ot.emd(masses.astype(float), ot.unif(n_columns), cost, numItermax=10**8)
    rows, columns = np.nonzero(plan)
    return rows, columns, plan[rows, columns]


def partners(cost: Array, masses: Array | None, rng: np.random.Generator) -> tuple[Array, Array]:
    """Draw a child for each row and a parent for each column from the optimal plan."""
    rows, columns, weights = exact_plan(cost, masses)
    # The last entry written wins, and this order makes it win in proportion to its weight.
    order = np.argsort(weights / rng.exponential(size=len(weights)))
    child, parent = cost.argmin(axis=1), cost.argmin(axis=0)
    child[rows[order]] = columns[order]
    parent[columns[order]] = rows[order]
    return child, parent


def offspring(source: Array, target: Array, prior: Array, penalty: float) -> Array:
    """Return the mass that each source cell must have to explain the target, with mean 1.

    The target's marginal is fixed, and the source's may leave `prior` at a price. A plain
    unbalanced plan takes motion for growth, as it favours the cells at the front of a moving
    cloud. So the cells are moved along with their neighbours, and the plan is solved again.
    """
    spread = (source.var(axis=0).sum() + target.var(axis=0).sum()) / 2 + 1e-9
    k = min(_NEIGHBOURS, len(source))
    neighbours = np.argpartition(squared_distances(source, source), k - 1, axis=1)[:, :k]
    moved = source.astype(float)
    prior = prior / prior.sum()
    for _ in range(_ROUNDS):
        cost = squared_distances(moved, target.astype(float)) / spread
        cost = np.minimum(cost - cost.min(axis=0), 200 * _BLUR)
        with warnings.catch_warnings():
            # POT notes that this variant works with the plan's entropy, as is meant here.
            warnings.filterwarnings("ignore", "If reg_type = entropy")
            plan = ot.unbalanced.sinkhorn_unbalanced(
                prior,
                ot.unif(len(target)),
                cost,
                reg=_BLUR,
                reg_m=(penalty, np.inf),
                numItermax=50,
                stopThr=1e-3,
            )
        mass = plan.sum(axis=1)
        pull = plan @ target - mass[:, None] * moved
        moved += pull[neighbours].sum(axis=1) / (mass[neighbours].sum(axis=1)[:, None] + 1e-30)
    return mass / mass.mean()
