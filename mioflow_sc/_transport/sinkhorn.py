"""Sinkhorn's iteration for the unbalanced entropic plan.

POT's solvers cannot bound a marginal. Without the bounds, a test sets this against them.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from .._utils.arrays import TINY, Array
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

    def probabilities(self, cost: Array) -> Array:
        """Return πᵢⱼ / Σⱼ πᵢⱼ, for a cost in units of ε."""
        kernel = _kernel(cost, self.potential)[0]
        kernel /= kernel.sum(axis=1, keepdims=True)
        return kernel


def sinkhorn(
    cost: Array, a: Array, b: Array, tuning: settings.Tuning, start: Plan | None = None
) -> Plan:
    """Minimise ⟨C, π⟩ + ε KL(π ‖ a ⊗ b) + τ KL(π1 ‖ a) + τ KL(πᵀ1 ‖ b).

    π sums to 1, and πᵀ1 is within a factor `RANGE` of b. `cost` is C / ε, as (len(a), len(b)). Each
    step sets one marginal to its best value given the other potential (Chizat et al. 2018, Scaling
    algorithms for unbalanced optimal transport problems).
    """
    by_row = _LogSumExp(cost)
    by_column = _LogSumExp(cost.T)
    log_a = np.log(a)
    log_b = np.log(b)
    slack = tuning.epsilon / (tuning.epsilon + tuning.tau)
    g = log_b if start is None else start.potential
    for _ in range(settings.ITERATIONS):
        row_sums = by_row(g)
        sent = softmax(log_a + slack * row_sums) + TINY
        column_sums = by_column(np.log(sent) - row_sums)
        received = _bounded(softmax(log_b + slack * column_sums), b)
        previous = g
        g = np.log(received) - column_sums
        g -= g.max()
        converged = bool(np.ptp(g - previous) < tuning.tolerance)
        if converged:
            break
    return Plan(g, sent, received, converged)


def _bounded(masses: Array, shares: Array) -> Array:
    """Return c masses, kept within a factor `RANGE` of the shares, with the c that sums to 1.

    That sum is piecewise linear in c, with a corner wherever a mass meets one of its bounds.
    """
    bound = settings.RANGE
    ratios = (masses / shares).clip(1e-200)
    order = ratios.argsort()
    corners = np.sort(np.divide.outer([1 / bound, bound], ratios), axis=None)
    # At each corner, the sorted masses before `low` and from `high` on are held at their bounds.
    low, high = ratios[order].searchsorted(np.divide.outer([1 / bound, bound], corners))
    held, free = np.zeros((2, len(order) + 1))
    held[1:] = shares[order].cumsum()
    free[1:] = (ratios * shares)[order].cumsum()
    sums = held[low] / bound + corners * (free[high] - free[low]) + (held[-1] - held[high]) * bound
    return shares * (np.interp(1, sums, corners) * ratios).clip(1 / bound, bound)


def _kernel(cost: Array, shift: Array) -> tuple[Array, Array]:
    """Return exp(shift − cost) with each row's largest entry at 1, and that entry's logarithm."""
    logits = shift.astype(np.float32) - cost
    largest = logits.max(axis=1)
    logits -= largest[:, None]
    # Products with smaller entries would be denormal, and very slow.
    return np.exp(np.maximum(logits, -55, out=logits), out=logits), largest


class _LogSumExp:
    """log Σⱼ exp(shiftⱼ − costᵢⱼ), as a product with a kernel that is renewed before it overflows.

    That is as stable as `scipy.special.logsumexp`, and seldom needs an exponential of the matrix.
    """

    def __init__(self, cost: Array) -> None:
        self.cost = cost
        self.absorbed = np.full(cost.shape[1], np.inf)

    def __call__(self, shift: Array) -> Array:
        if np.abs(shift - self.absorbed).max() > 15:
            self.absorbed = shift.astype(np.float32)
            self.kernel, self.largest = _kernel(self.cost, self.absorbed)
        scaling = np.exp(shift - self.absorbed, dtype=np.float32)
        return np.log(self.kernel @ scaling, dtype=float) + self.largest
