"""Array types, and small tools for drawing and splitting cells.

Nearest neighbours among noisy points in many dimensions.

Exact optimal transport between two samples of cells.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.optimize import linear_sum_assignment

from .threads import in_threads

Array = NDArray[Any]
Seed = int | np.random.Generator | np.random.SeedSequence | None


def draw(cells: Array, size: int, rng: np.random.Generator) -> Array:
    """Draw exactly `size` cells, repeating each as evenly and as seldom as possible."""
    if len(cells) >= size:
        return rng.choice(cells, size, replace=False)
    return np.resize(rng.permutation(cells), size)


def at_most(cells: Array, size: int, rng: np.random.Generator) -> Array:
    """Return the cells, or `size` of them drawn at random and sorted."""
    return cells if len(cells) <= size else np.sort(draw(cells, size, rng))


def by_weight(weights: Array, size: int) -> Array:
    """Return `size` positions, each as often as its weight asks, without drawing lots."""
    totals = np.cumsum(weights, dtype=float)
    return np.asarray(totals.searchsorted((np.arange(size) + 0.5) / size * totals[-1]))


def chunks(length: int, size: int = 16_384) -> Iterator[slice]:
    """Split a range, so that temporary arrays stay small however many cells there are."""
    return (slice(start, min(start + size, length)) for start in range(0, length, size))


def indicator(
    codes: Array, size: int | None = None, weights: Array | float = 1
) -> sparse.csc_array:
    """Return codes × items, with its weight where an item has a code. Negative codes are none."""
    coded = codes >= 0
    values = np.broadcast_to(np.asarray(weights, dtype=float), len(codes))[coded]
    entries = (values, codes[coded], np.r_[0, coded.cumsum()])
    return sparse.csc_array(entries, shape=(size or int(codes.max()) + 1, len(codes)))


def squared_distances(a: Array, b: Array) -> Array:
    """Return all squared distances between two sets of points, through one matrix product."""
    centre = b.mean(axis=0)
    a, b = a - centre, b - centre
    result = a @ (-2 * b.T)
    result += np.square(a).sum(axis=1)[:, None]
    result += np.square(b).sum(axis=1)
    return np.maximum(result, 0, out=result)


_BAND = 512


def nearest(points: Array, marks: Array) -> tuple[Array, Array]:
    """Return each point's nearest mark, and the squared distance to it.

    All cells pass through this. In float32 it is three to five times as fast as scikit-learn's.
    """
    centre = marks.mean(axis=0)
    marks = marks - centre
    weights = np.r_[-2 * marks.T, np.square(marks).sum(axis=1)[None]]
    found, gaps = np.empty(len(points), dtype=np.int32), np.empty(len(points), dtype=np.float32)
    for rows in chunks(len(points), max(2**19 // len(marks), 1)):
        part = points[rows] - centre
        scores = np.c_[part, np.ones(len(part), part.dtype)] @ weights
        found[rows] = best = scores.argmin(axis=1)
        gaps[rows] = scores[np.arange(len(part)), best] + np.square(part).sum(axis=1)
    return found, gaps.clip(0)


def neighbours(points: Array, k: int, discount: float = 0) -> Array:
    """Return the k nearest other points of each point.

    In many dimensions, central points are near to all others and would link every type with every
    other. So a candidate's distance is lessened by `discount` times that to its own k-th neighbour.
    """
    k = min(k, len(points) - 1)
    if k == 0:
        return np.zeros((1, 1), dtype=int)
    cost = squared_distances(points, points)
    np.fill_diagonal(cost, np.inf)
    bands = np.array_split(cost, -(-len(cost) // _BAND))
    if discount:
        near = in_threads(lambda band: np.partition(band, k - 1)[:, :k].mean(axis=1), bands)
        cost -= discount * np.concatenate(near)
    return np.concatenate(
        in_threads(lambda band: np.argpartition(band, k - 1)[:, :k].copy(), bands)
    )


def averaged(points: Array, near: Array) -> Array:
    """Replace each point by the mean of itself and its neighbours."""
    return np.asarray((points + points[near].sum(axis=1)) / (near.shape[1] + 1))


_LARGEST_ASSIGNMENT = 512
"""Up to this size SciPy pairs equal samples faster than POT."""


def exact_plan(
    cost: Array, sent: Array | None = None, received: Array | None = None
) -> tuple[Array, Array, Array]:
    """Return the rows, columns and masses of the optimal plan. Marginals default to uniform."""
    import ot  # It loads torch, which readers and preprocessing do without.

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
