"""Nearest neighbours among noisy points in many dimensions."""

from __future__ import annotations

import numpy as np

from ..arrays import Array, chunks, squared_distances
from ..threads import in_threads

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
