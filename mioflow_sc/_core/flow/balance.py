"""Entropic transport whose balance is tight within a group of cells, and loose between groups.

How many cells of a type were caught says little about how many there are. A plan that insists on
those numbers must push cells of one type into another. One that insists on nothing sends a moving
cloud to the near edge of the next.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import Array, squared_distances

_NEAR = 0.05
"""A near cell is the one that this share of the time point is nearer than."""
_ITERATIONS = 100


@dataclass(frozen=True)
class Side:
    """The masses that one time point asks for, and the prices of missing them."""

    masses: Array
    groups: Array
    group_price: float
    """Of missing a group's total, in units of the kernel's width."""
    state_price: float = np.inf
    """Of missing a state's share of its group."""
    grace: float = 0.0
    """A group whose cost is within this of the usual one gets its total whatever the price."""

    def relax(self, potential: Array) -> Array:
        """Turn the potential that would meet all masses into the one that is worth its price."""
        totals = np.bincount(self.groups, self.masses)
        means = np.bincount(self.groups, self.masses * potential) / totals
        lead = means - np.average(means, weights=totals)
        refused = (lead - lead.clip(-self.grace, self.grace)) / (1 + self.group_price)
        within = (potential - means[self.groups]) / (1 + self.state_price)
        return np.asarray(potential - refused[self.groups] - within)


class _SoftMinimum:
    """−log Σ exp(shift − cost) of each row, from a kernel that is renewed before it overflows."""

    def __init__(self, cost: Array) -> None:
        self.cost, self.reference = cost, np.full(cost.shape[1], np.inf)

    def __call__(self, shift: Array) -> Array:
        if np.abs(shift - self.reference).max() > 15:
            self.reference = shift
            logits = shift.astype(np.float32) - self.cost
            self.top = logits.max(axis=1)
            logits -= self.top[:, None]
            self.kernel = np.exp(np.maximum(logits, -55, out=logits), out=logits)
        scaling = np.exp(shift - self.reference, dtype=np.float32)
        return np.asarray(-np.log(self.kernel @ scaling, dtype=float) - self.top)


def potentials(cost: Array, source: Side, target: Side) -> tuple[Array, Array]:
    """Return f and g such that the plan is a multiple of exp(f + g − cost).

    This is Sinkhorn's iteration. POT relaxes all of a marginal alike, and has no groups.
    """
    by_row, by_column = _SoftMinimum(cost), _SoftMinimum(cost.T)
    sent, received = np.log(source.masses), np.log(target.masses)
    g = received
    for _ in range(_ITERATIONS):
        f = source.relax(by_row(g)) + sent
        f -= f.max()
        before, g = g, target.relax(by_column(f)) + received
        g -= g.max()
        if np.ptp(g - before) < 0.005:
            break
    return f, g


def near_cost(source: Array, target: Array) -> float:
    """Return the usual squared distance from a source to a near target, which is never 0."""
    cost = squared_distances(source[:: len(source) // 256 + 1], target)
    near = min(max(round(_NEAR * len(target)), 3), len(target) - 1)
    usual = max(np.median(np.partition(cost, near, axis=1)[:, near]), 1e-4 * cost.mean())
    return float(usual) or 1.0


def spread(shares: Array, groups: Array, masses: Array) -> Array:
    """Scale the masses so that each group holds its share."""
    masses = masses + 1e-9
    return np.asarray((shares[groups] + 1e-12) * masses / np.bincount(groups, masses)[groups])
