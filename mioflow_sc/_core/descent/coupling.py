"""The coupling of two neighbouring times: an unbalanced entropic plan, and a smooth drift."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import Array, squared_distances
from . import settings
from .metric import Sample
from .regression import Basis
from .rules import TRACE, Mask
from .sinkhorn import Plan, solve


@dataclass(frozen=True)
class Problem:
    """The terms of the objective in `sinkhorn.solve`, with Cᵢⱼ = ‖xᵢ + v(xᵢ) − yⱼ‖²."""

    earlier: Sample
    later: Sample
    mask: Mask
    growth: Array
    """The factor by which each earlier metacell multiplies."""
    returning: Array
    """The mask of the later metacells of a type that the earlier sample missed."""
    drift: Array
    """v(x)."""
    tuning: settings.Tuning

    @cached_property
    def scale(self) -> float:
        """s: the usual cost of reaching a near cell, and at least a share of the samples' variance.

        It is the lower of the two directions, as many cells of one sample may have no like in the
        other. In a layout of two dimensions, near cells are closer than anything can be foretold.
        """
        sides = self.earlier.cells + self.drift, self.later.cells
        near = min(_near_cost(*sides), _near_cost(*sides[::-1]))
        variance = np.mean([side.cells.var(axis=0).sum() for side in (self.earlier, self.later)])
        return float(max(near, settings.LEAST_SCALE * variance, 1e-6))

    def cost(self) -> Array:
        """Return C / ε."""
        cost = squared_distances(self.earlier.points + self.drift, self.later.points)
        cost /= self.tuning.epsilon * self.scale
        cost += self.mask.cost(self.earlier.metacells.kinds, self.later.metacells.kinds)
        return cost

    @property
    def masses(self) -> tuple[Array, Array]:
        """a, the earlier shares after growth, and b, the later shares."""
        a = self.earlier.shares * self.growth * self.mask.sends(self.earlier.metacells.kinds)
        b = self.later.shares * self.mask.receives(self.later.metacells.kinds)
        b *= np.where(self.returning, TRACE, 1)
        return a / a.sum(), b / b.sum()

    def solved(self, start: Plan | None = None) -> tuple[Plan, Array]:
        """Return the plan for this drift and growth, and its rows as probabilities."""
        plan = solve(cost := self.cost(), *self.masses, self.tuning, start)
        return plan, plan.rows(cost)


@dataclass(frozen=True)
class Coupling:
    """A problem and its solution. The dense plan is formed only when it is asked for."""

    problem: Problem
    plan: Plan
    sinks: Array
    """The mask of the earlier metacells whose descendants were not sampled."""

    def rows(self) -> Array:
        """Return earlier × later metacells of probabilities."""
        return self.plan.rows(self.problem.cost())

    @property
    def orphans(self) -> Array:
        """The mask of the later metacells that only the bound on their marginal gives ancestors."""
        least = self.problem.later.shares / settings.RANGE
        return np.asarray(self.plan.received < 1.01 * least)

    @property
    def offspring(self) -> Array:
        """The mass that each earlier metacell sends, over its share of the sample."""
        return np.asarray(self.plan.sent / self.problem.earlier.shares)


def _near_cost(points: Array, others: Array) -> float:
    """Return the median, over the points, of the mean squared distance to the nearest others."""
    cost = squared_distances(points[:: len(points) // settings.PROBES + 1], others)
    few = min(max(int(settings.NEAR * len(others)), 2), len(others))
    return float(np.median(np.partition(cost, few - 1, axis=1)[:, :few].mean(axis=1)))


def couple(problem: Problem) -> Coupling:
    """Fit the plan and the drift in turn, from the drift that the problem starts with.

    Given π, the drift minimises Σᵢⱼ πᵢⱼ ‖xᵢ + v(xᵢ) − yⱼ‖² + λ ‖v‖², a kernel ridge regression, as
    in coherent point drift (Myronenko and Song 2010). It takes up what is motion, and the loose
    marginals can then leave what is uneven sampling.
    """
    earlier, growth, tuning = problem.earlier, problem.growth, problem.tuning
    x, y, basis = earlier.points, problem.later.points, Basis.of(earlier.points)
    (plan, rows), features = problem.solved(), basis(x)
    # The first plan judges this, as the drift can carry a whole type onto its neighbour.
    components = earlier.metacells.components
    sent, grown = (np.bincount(components, own) for own in (plan.sent, earlier.shares * growth))
    sinks = (sent < settings.LOST * grown)[components]
    for _ in range(tuning.drift_rounds - 1):
        drift = features @ basis.regress(features, rows @ y - x, plan.sent, tuning.drift_penalty)
        problem = replace(problem, drift=drift.astype(np.float32))
        plan, rows = problem.solved(plan)
    return Coupling(problem, plan, sinks)
