"""Smooth functions of a cell's position, by kernel ridge regression.

The coupling of two neighbouring times: an unbalanced entropic plan, and a smooth drift.

Where the drift starts. Plan and drift are fitted in turn, and stay near that start.

Random motion among the cells of one time.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._utils.arrays import Array, exact_plan, nearest, squared_distances
from . import settings
from .design import TRACE, Mask
from .metric import Snapshot
from .routes import find_routes
from .sinkhorn import Plan, solve


@dataclass(frozen=True)
class Basis:
    """The kernel k(x, l) = 1 + exp(−‖x − l‖² / w) at some landmarks l (Nyström's method).

    w is the median squared distance between the landmarks.
    """

    landmarks: Array
    width: float

    @classmethod
    def from_points(cls, points: Array) -> Basis:
        landmarks = points[:: len(points) // settings.LANDMARKS + 1]
        return cls(landmarks, float(np.median(squared_distances(landmarks, landmarks))) + 1e-6)

    def __call__(self, points: Array) -> Array:
        """Return points × landmarks of features."""
        cost = squared_distances(points.astype(float), self.landmarks.astype(float))
        return np.asarray(1 + np.exp(-cost / self.width))

    def regress(self, features: Array, values: Array, weights: Array, penalty: float) -> Array:
        """Return the c that minimises Σᵢ weightsᵢ ‖featuresᵢ c − valuesᵢ‖² + penalty cᵀ K c."""
        weighted = features.T * weights
        ridge = penalty * self(self.landmarks) + 1e-7 * np.eye(len(self.landmarks))
        return np.asarray(np.linalg.solve(weighted @ features + ridge, weighted @ values))

    def orthogonal(self, points: Array) -> Array:
        """Return features whose inner products approximate the kernel."""
        values, vectors = np.linalg.eigh(self(self.landmarks))
        kept = values > 1e-6 * values[-1]
        return np.asarray(self(points) @ vectors[:, kept] / np.sqrt(values[kept]))


@dataclass(frozen=True)
class Problem:
    """The terms of the objective in `sinkhorn.solve`, with Cᵢⱼ = ‖xᵢ + v(xᵢ) − yⱼ‖²."""

    earlier: Snapshot
    later: Snapshot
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
        cost += self.mask.cost(self.earlier.metacells.type_codes, self.later.metacells.type_codes)
        return cost

    @property
    def masses(self) -> tuple[Array, Array]:
        """a, the earlier shares after growth, and b, the later shares."""
        a = self.earlier.shares * self.growth * self.mask.sends(self.earlier.metacells.type_codes)
        b = self.later.shares * self.mask.receives(self.later.metacells.type_codes)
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
    x, y, basis = earlier.points, problem.later.points, Basis.from_points(earlier.points)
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


def initial_drift(problem: Problem) -> Array:
    """Return a translation or, if the cells lead round a bend, the drift along them."""
    earlier, later, masses = problem.earlier, problem.later, problem.masses[1]
    curved = _along_geodesics(earlier, later, masses, Basis.from_points(earlier.points))
    drift = _translation(earlier, later, masses) if curved is None else curved
    return np.broadcast_to(drift, earlier.points.shape).astype(np.float32)


def _translation(earlier: Snapshot, later: Snapshot, masses: Array) -> Array:
    """Return the mean step to the later cells from their nearest earlier ones.

    This is the iterative closest point method (Besl and McKay 1992). The difference of the means
    will not do, as it also grows where one type was caught more often. For the same reason each
    component of the later sample has the same weight.
    """
    x, y, components = earlier.points, later.points, later.metacells.components
    weights = masses / np.bincount(components, later.shares)[components]
    shift = np.zeros(x.shape[1], np.float32)
    for _ in range(settings.SHIFT_ROUNDS):
        steps = y - x[nearest(y, x + shift)[0]]
        shift = np.average(steps, axis=0, weights=weights).astype(np.float32)
    return shift


def _along_geodesics(
    earlier: Snapshot, later: Snapshot, asked: Array, basis: Basis
) -> Array | None:
    """Return the drift of the exact plan for geodesic costs, if most of that plan takes detours."""
    (x, a), (y, b) = (
        (points[::step], weights[::step])
        for points, weights in ((earlier.points, earlier.shares), (later.points, asked))
        for step in [len(points) // settings.PROBES + 1]
    )
    routes = find_routes(np.r_[x, y])
    pairs = np.ix_(routes.locate(x), routes.locate(y))
    rows, columns, masses = exact_plan(squared_distances(x, y) + routes.extra[pairs], a, b)
    if masses @ (routes.detours[pairs][rows, columns] >= 0) <= 0.5:
        return None
    fitted = basis.regress(basis(x[rows]), y[columns] - x[rows], masses, settings.DRIFT_PENALTY)
    return np.asarray(basis(earlier.points) @ fitted)


_ITERATIONS = 20


def gaussian(distances: Array, variance: float) -> Array:
    """Return exp(−d² / 2σ²) of squared distances, with the smallest values set to 0."""
    cost = distances / np.float32(2 * variance + 1e-30)
    return np.asarray(np.exp(-np.minimum(cost, 20)) * (cost < 20))


def diffusion(distances: Array, shares: Array, variance: float) -> Array:
    """Return the stochastic matrix Dᵢⱼ = uᵢ uⱼ aⱼ exp(−dᵢⱼ² / 2σ²).

    The scaling u makes the shares a stationary, so diffusion leaves the sample as it is. It is
    found by the symmetric Sinkhorn iteration (Knight et al. 2014).
    """
    kernel, shares = gaussian(distances, variance), shares.astype(np.float32)
    np.fill_diagonal(kernel, 1)
    scaling = np.ones_like(shares)
    for _ in range(_ITERATIONS):
        scaling = np.sqrt(scaling / (kernel @ (scaling * shares)))
    kernel *= scaling * shares
    return np.asarray(kernel / kernel.sum(axis=1, keepdims=True))
