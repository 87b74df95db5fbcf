"""Where the drift starts. Plan and drift are fitted in turn, and stay near that start."""

from __future__ import annotations

import numpy as np

from ..arrays import Array, squared_distances
from ..geometry.exact_plan import exact_plan
from ..geometry.neighbours import nearest
from ..geometry.routes import find_routes
from . import settings
from .coupling import Problem
from .metric import Sample
from .regression import Basis


def initial_drift(problem: Problem) -> Array:
    """Return a translation or, if the cells lead round a bend, the drift along them."""
    earlier, later, masses = problem.earlier, problem.later, problem.masses[1]
    curved = _along_geodesics(earlier, later, masses, Basis.of(earlier.points))
    drift = _translation(earlier, later, masses) if curved is None else curved
    return np.broadcast_to(drift, earlier.points.shape).astype(np.float32)


def _translation(earlier: Sample, later: Sample, masses: Array) -> Array:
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


def _along_geodesics(earlier: Sample, later: Sample, asked: Array, basis: Basis) -> Array | None:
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
