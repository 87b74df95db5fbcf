"""Detours along the cells, where the straight line would cross empty space."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.cluster import hierarchy
from scipy.sparse.csgraph import minimum_spanning_tree, shortest_path

from .._utils.arrays import Array, nearest, squared_distances

FRACTIONS = np.linspace(0, 1, 17, dtype=np.float32)[1:-1]
"""Where a detour is described, as shares of its length."""
_MOST_LANDMARKS = 48
"""A detour is kept for each pair of them, so this bounds time and memory."""
_CELLS_PER_LANDMARK = 8
"""At least, on average, so that a landmark lies among the cells and not at an outlier. A rule of
thumb."""


@dataclass(frozen=True)
class Routes:
    """The detours between a few landmarks that cover the cells."""

    landmarks: Array
    extra_cost: Array
    """(n_landmarks, n_landmarks): what a detour adds to the squared distance, or 0."""
    detours: Array
    """(n_landmarks, n_landmarks): the row of `offsets` that holds the detour, or −1."""
    offsets: Array
    """(n_detours, len(FRACTIONS), n_dims): from the straight line to the detour."""

    @classmethod
    def straight(cls, n_dims: int) -> Routes:
        """Return routes without any detour."""
        landmark = np.zeros((1, n_dims), np.float32)
        offsets = np.zeros((0, len(FRACTIONS), n_dims))
        return cls(landmark, np.zeros((1, 1), np.float32), np.full((1, 1), -1), offsets)

    def locate(self, points: Array) -> Array:
        """Return each point's landmark."""
        return nearest(points, self.landmarks)[0]


def find_routes(points: Array) -> Routes:
    """Find shortest paths through the graph of landmarks that cells lie between.

    One is a detour only if the straight line leaves the cells, and it halves the greatest distance
    from them. So a gap that no cell was sampled in is still crossed directly.
    """
    count = int(np.clip(len(points) // _CELLS_PER_LANDMARK, 2, _MOST_LANDMARKS))
    labels = hierarchy.fcluster(hierarchy.ward(points), count, "maxclust")
    landmarks = np.stack([points[labels == label].mean(axis=0) for label in np.unique(labels)])
    if len(landmarks) == 1:
        return Routes.straight(points.shape[1])
    lengths = np.sqrt(squared_distances(landmarks, landmarks), dtype=float) + 1e-6
    # Each cell links its two nearest landmarks, and the spanning tree keeps the graph whole.
    linked = minimum_spanning_tree(lengths).toarray() > 0
    distances = squared_distances(points, landmarks)
    linked[distances.argmin(axis=1), distances.argsort(axis=1)[:, 1]] = True
    # With squared lengths, many short steps among the cells beat one leap that an outlier linked.
    costs = (lengths**2 + 1e-6) * linked
    predecessors = shortest_path(costs, directed=False, return_predecessors=True)[1]

    a, b = np.triu_indices(len(landmarks), 1)
    walks = trace_back(predecessors, a, a, b)
    lines = landmarks[a, None] + FRACTIONS[:, None] * (landmarks[b] - landmarks[a])[:, None]
    paths = at_fractions(landmarks[walks])
    spacing = np.median(lengths[linked] ** 2)
    taken = largest_gap(lines, landmarks) > np.maximum(4 * largest_gap(paths, landmarks), spacing)
    a, b, walks, offsets = (values[taken] for values in (a, b, walks, paths - lines))

    walked = lengths[walks[:, :-1], walks[:, 1:]].sum(axis=1)
    extra_cost = np.zeros(lengths.shape, dtype=np.float32)
    extra_cost[a, b] = extra_cost[b, a] = walked**2 - lengths[a, b] ** 2
    detours = np.full(lengths.shape, -1)
    detours[a, b], detours[b, a] = np.arange(2 * len(a)).reshape(2, -1)
    return Routes(landmarks, extra_cost, detours, np.concatenate([offsets, offsets[:, ::-1]]))


def largest_gap(paths: Array, landmarks: Array) -> Array:
    """Return how far (n, n_points, n_dims) paths stray from the landmarks, squared."""
    gaps = nearest(paths.reshape(-1, landmarks.shape[1]), landmarks)[1]
    return gaps.reshape(paths.shape[:2]).max(axis=1)


def trace_back(predecessors: Array, rows: Array, starts: Array, ends: Array) -> Array:
    """Return the nodes on each shortest path. Short ones wait at their start.

    `rows` says where in scipy's `predecessors` each start is.
    """
    steps = [ends]
    while (steps[-1] != starts).any():
        steps.append(np.where(steps[-1] == starts, starts, predecessors[rows, steps[-1]]))
    return np.stack(steps[::-1], axis=1)


def at_fractions(corners: Array) -> Array:
    """Return the points at `FRACTIONS` of the length of (n, n_corners, n_dims) polygonal paths."""
    steps = np.diff(corners, axis=1)
    lengths = np.linalg.norm(steps, axis=2)[:, None] + 1e-9
    reached = lengths.cumsum(axis=2)
    # How much of each step has been taken at each fraction.
    taken = (1 + (FRACTIONS[:, None] * reached[:, :, -1:] - reached) / lengths).clip(0, 1)
    return corners[:, :1] + taken @ steps
