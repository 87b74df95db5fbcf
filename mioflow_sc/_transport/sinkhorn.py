"""Sinkhorn's iteration for the unbalanced entropic plan.

POT's solvers cannot bound a marginal. Without the bounds, a test sets this against them.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from .._utils.arrays import Array
from . import settings


@dataclass(frozen=True)
class Plan:
    """The plan πᵢⱼ = exp(fᵢ + gⱼ − Cᵢⱼ / ε), without its cost."""

    potential: Array
    """g, which is all that the rows of π need once they are scaled to a sum of 1."""
    sent: Array
    """π1."""
    received: Array
    """πᵀ1."""
    converged: bool

    def rows(self, cost: Array) -> Array:
        """Return the probabilities πᵢⱼ / Σⱼ πᵢⱼ, for a cost in units of ε."""
        rows = _kernel(cost, self.potential)[0]
        rows /= rows.sum(axis=1, keepdims=True)
        return rows


def solve(
    cost: Array, earlier: Array, later: Array, tuning: settings.Tuning, start: Plan | None = None
) -> Plan:
    """Minimise ⟨C, π⟩ + ε KL(π ‖ a ⊗ b) + τ KL(π1 ‖ a) + τ KL(πᵀ1 ‖ b).

    π sums to 1, and πᵀ1 is within a factor `RANGE` of b. `cost` is C / ε, and the masses a and b
    are `earlier` and `later`. Each step sets one marginal to its best value given the other
    potential (Chizat et al. 2018, Scaling algorithms for unbalanced optimal transport problems).
    """
    by_row, by_column = _LogSum(cost), _LogSum(cost.T)
    log_a, log_b = np.log(earlier), np.log(later)
    slack = tuning.epsilon / (tuning.epsilon + tuning.tau)
    g = log_b if start is None else start.potential
    for _ in range(settings.ITERATIONS):
        sums = by_row(g)
        sent = softmax(log_a + slack * sums) + 1e-300
        sums = by_column(np.log(sent) - sums)
        received = _bounded(softmax(log_b + slack * sums), later)
        before, g = g, np.log(received) - sums
        g -= g.max()
        if converged := bool(np.ptp(g - before) < tuning.tolerance):
            break
    return Plan(g, sent, received, converged)


def _bounded(masses: Array, shares: Array) -> Array:
    """Return c masses, kept within a factor `RANGE` of the shares, with the c that sums to 1.

    That sum is piecewise linear in c, with a corner wherever a mass meets one of its bounds.
    """
    ratios, bound = (masses / shares).clip(1e-200), settings.RANGE
    order = ratios.argsort()
    corners = np.sort(np.divide.outer([1 / bound, bound], ratios), axis=None)
    low, high = ratios[order].searchsorted(np.divide.outer([1 / bound, bound], corners))
    held, free = np.zeros((2, len(order) + 1))
    held[1:], free[1:] = shares[order].cumsum(), (ratios * shares)[order].cumsum()
    sums = held[low] / bound + corners * (free[high] - free[low]) + (held[-1] - held[high]) * bound
    return np.asarray(shares * (np.interp(1, sums, corners) * ratios).clip(1 / bound, bound))


def _kernel(cost: Array, shift: Array) -> tuple[Array, Array]:
    """Return exp(shift − cost) with each row's largest entry at 1, and that entry's logarithm."""
    logits = shift.astype(np.float32) - cost
    tops = logits.max(axis=1)
    logits -= tops[:, None]
    return np.exp(np.maximum(logits, -55, out=logits), out=logits), tops


class _LogSum:
    """log Σ exp(shift − cost) of each row, from a kernel that is renewed before it overflows."""

    def __init__(self, cost: Array) -> None:
        self.cost, self.reference = cost, np.full(cost.shape[1], np.inf)

    def __call__(self, shift: Array) -> Array:
        if np.abs(shift - self.reference).max() > 15:
            self.reference = shift.astype(np.float32)
            self.kernel, self.tops = _kernel(self.cost, self.reference)
        scaling = np.exp(shift - self.reference, dtype=np.float32)
        return np.asarray(np.log(self.kernel @ scaling, dtype=float) + self.tops)
