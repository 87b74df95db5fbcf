"""The coupling of two neighbouring times: an unbalanced entropic plan, and a smooth drift."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._utils.arrays import NEGLIGIBLE, Array, exact_plan, nearest, squared_distances, thin
from . import settings
from .design import Mask
from .metric import Snapshot
from .routes import find_routes
from .sinkhorn import Plan, sinkhorn


@dataclass(frozen=True)
class Basis:
    """The kernel k(x, l) = 1 + exp(−‖x − l‖² / w) at some landmarks l (Nyström's method).

    w is the median squared distance between the landmarks. scikit-learn's `Nystroem` and ridge
    regression would do the same, but resampling makes so many small calls that `tl.lineage_graph`
    took up to a third longer with them.
    """

    landmarks: Array
    width: float

    @classmethod
    def from_points(cls, points: Array) -> Basis:
        landmarks = thin(points, settings.LANDMARKS)
        return cls(landmarks, float(np.median(squared_distances(landmarks, landmarks))) + 1e-6)

    def __call__(self, points: Array) -> Array:
        """Return (n_points, n_landmarks) features."""
        distances = squared_distances(points.astype(float), self.landmarks.astype(float))
        return 1 + np.exp(-distances / self.width)

    def regress(self, features: Array, values: Array, weights: Array, penalty: float) -> Array:
        """Return the c that minimises Σᵢ weightsᵢ ‖featuresᵢ c − valuesᵢ‖² + penalty cᵀ K c."""
        weighted = features.T * weights
        ridge = penalty * self(self.landmarks) + 1e-7 * np.eye(len(self.landmarks))
        return np.linalg.solve(weighted @ features + ridge, weighted @ values)

    def orthogonal(self, points: Array) -> Array:
        """Return features whose inner products approximate the kernel."""
        values, vectors = np.linalg.eigh(self(self.landmarks))
        kept = values > 1e-6 * values[-1]
        return self(points) @ vectors[:, kept] / np.sqrt(values[kept])


@dataclass(frozen=True)
class Problem:
    """The terms of the objective in `sinkhorn`, with Cᵢⱼ = ‖xᵢ + v(xᵢ) − yⱼ‖²."""

    earlier: Snapshot
    later: Snapshot
    mask: Mask
    growth: Array
    """The factor by which each earlier metacell multiplies."""
    tuning: settings.Tuning
    drift: Array | float = 0.0
    """v(x) for each earlier metacell, or one translation for all."""
    returning: Array | bool = False
    """The mask of the later metacells of a type that the earlier sample missed."""

    @cached_property
    def scale(self) -> float:
        """s: the usual cost of reaching a near cell, and at least a share of the samples' variance.

        It is the lower of the two directions, as many cells of one sample may have no like in the
        other. In a layout of two dimensions, near cells are closer than anything can be foretold.
        """
        moved = self.earlier.cells + self.drift
        near = min(_near_cost(moved, self.later.cells), _near_cost(self.later.cells, moved))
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
        """a, the earlier shares after growth, and b, the later shares.

        Cells that can have no partner are all but left out.
        """
        stuck = self.mask.stuck[self.earlier.metacells.type_codes]
        orphaned = self.mask.orphaned[self.later.metacells.type_codes]
        a = self.earlier.shares * self.growth * np.where(stuck, NEGLIGIBLE, 1)
        b = self.later.shares * np.where(orphaned, NEGLIGIBLE, 1)
        b *= np.where(self.returning, NEGLIGIBLE, 1)
        return a / a.sum(), b / b.sum()

    def solve(self, start: Plan | None = None) -> tuple[Plan, Array]:
        """Return the plan for this drift and growth, and its rows as probabilities."""
        cost = self.cost()
        plan = sinkhorn(cost, *self.masses, self.tuning, start)
        return plan, plan.probabilities(cost)


def _near_cost(points: Array, others: Array) -> float:
    """Return the median, over the points, of the mean squared distance to the nearest others."""
    distances = squared_distances(thin(points, settings.PROBES), others)
    count = min(max(int(settings.NEAR * len(others)), 2), len(others))
    return float(np.median(np.partition(distances, count - 1, axis=1)[:, :count].mean(axis=1)))


@dataclass(frozen=True)
class Coupling:
    """A problem and its solution. The dense plan is formed only when it is asked for."""

    problem: Problem
    plan: Plan
    sinks: Array
    """The mask of the earlier metacells whose descendants were not sampled."""

    def probabilities(self) -> Array:
        """Return the (n_earlier, n_later) probabilities of each metacell's next one."""
        return self.plan.probabilities(self.problem.cost())

    @property
    def orphans(self) -> Array:
        """The mask of the later metacells that only the bound on their marginal gives ancestors."""
        return self.plan.received < 1.01 * (self.problem.later.shares / settings.RANGE)

    @property
    def offspring(self) -> Array:
        """The mass that each earlier metacell sends, over its share of the sample."""
        return self.plan.sent / self.problem.earlier.shares


def couple(problem: Problem, drift: Array | None = None) -> Coupling:
    """Fit the plan and the drift in turn, starting from `drift` if that is known.

    Given π, the drift minimises Σᵢⱼ πᵢⱼ ‖xᵢ + v(xᵢ) − yⱼ‖² + λ ‖v‖², a kernel ridge regression, as
    in coherent point drift (Myronenko and Song 2010). It takes up what is motion, and the loose
    marginals can then leave what is uneven sampling.
    """
    earlier = problem.earlier
    x = earlier.points
    y = problem.later.points
    basis = Basis.from_points(x)
    features = basis(x)
    if drift is None:
        # The rounds below stay near where they start.
        drift = _geodesic_drift(problem, basis)
    if drift is None:
        drift = _translation(problem)
    problem = replace(problem, drift=drift.astype(np.float32))
    plan, probabilities = problem.solve()

    # The first plan judges this, as the drift can carry a whole type onto its neighbour.
    components = earlier.metacells.components
    sent = np.bincount(components, plan.sent)
    grown = np.bincount(components, earlier.shares * problem.growth)
    sinks = (sent < settings.LOST * grown)[components]

    for _ in range(problem.tuning.drift_rounds - 1):
        steps = probabilities @ y - x
        drift = features @ basis.regress(features, steps, plan.sent, problem.tuning.drift_penalty)
        problem = replace(problem, drift=drift.astype(np.float32))
        plan, probabilities = problem.solve(plan)
    return Coupling(problem, plan, sinks)


def _translation(problem: Problem) -> Array:
    """Return the mean step to the later cells from their nearest earlier ones.

    This is the iterative closest point method (Besl and McKay 1992). The difference of the means
    will not do, as it also grows where one type was caught more often. For the same reason each
    component of the later sample has the same weight.
    """
    x = problem.earlier.points
    y = problem.later.points
    components = problem.later.metacells.components
    weights = problem.masses[1] / np.bincount(components, problem.later.shares)[components]
    shift = np.zeros(x.shape[1], np.float32)
    for _ in range(settings.SHIFT_ROUNDS):
        steps = y - x[nearest(y, x + shift)[0]]
        shift = np.average(steps, axis=0, weights=weights).astype(np.float32)
    return shift


def _geodesic_drift(problem: Problem, basis: Basis) -> Array | None:
    """Return the drift of the exact plan for geodesic costs, if most of that plan takes detours."""
    x = thin(problem.earlier.points, settings.PROBES)
    y = thin(problem.later.points, settings.PROBES)
    a = thin(problem.earlier.shares, settings.PROBES)
    b = thin(problem.masses[1], settings.PROBES)
    routes = find_routes(np.r_[x, y])
    pairs = np.ix_(routes.locate(x), routes.locate(y))
    rows, columns, masses = exact_plan(squared_distances(x, y) + routes.extra_cost[pairs], a, b)
    if masses @ (routes.detours[pairs][rows, columns] >= 0) <= 0.5:
        return None
    fitted = basis.regress(basis(x[rows]), y[columns] - x[rows], masses, settings.DRIFT_PENALTY)
    return basis(problem.earlier.points) @ fitted
