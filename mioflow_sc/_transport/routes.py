"""Ways along the cells, where the straight line would cross empty space."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.cluster.hierarchy import fcluster, ward
from scipy.sparse.csgraph import minimum_spanning_tree, shortest_path

from .._utils.arrays import Array, nearest, squared_distances

STOPS = np.linspace(0, 1, 17, dtype=np.float32)[1:-1]
"""Where a way is described, as shares of its length."""
_PLACES = 48
_CELLS_PER_PLACE = 8


@dataclass(frozen=True)
class Routes:
    """The detours between a few places that cover the cells."""

    places: Array
    extra: Array
    """Places × places: what a detour adds to the squared distance, and 0 where there is none."""
    detours: Array
    """Places × places: the row of `offsets` that holds the detour, or −1."""
    offsets: Array
    """Detours × `STOPS` × dimensions: from the straight line to the detour."""

    @classmethod
    def straight(cls, n_dims: int) -> Routes:
        """Return routes without any detour."""
        place, offsets = np.zeros((1, n_dims), np.float32), np.zeros((0, len(STOPS), n_dims))
        return cls(place, np.zeros((1, 1), np.float32), np.full((1, 1), -1), offsets)

    def locate(self, points: Array) -> Array:
        return nearest(points, self.places)[0]


def find_routes(points: Array) -> Routes:
    """Find shortest paths through the graph of places that cells lie between.

    One is a detour only if the straight line leaves the cells, and it halves the greatest distance
    from them. So a gap that no cell was sampled in is still crossed directly.
    """
    n_places = int(np.clip(len(points) // _CELLS_PER_PLACE, 2, _PLACES))
    labels = fcluster(ward(points), n_places, "maxclust")
    places = np.stack([points[labels == label].mean(axis=0) for label in np.unique(labels)])
    lengths = np.sqrt(squared_distances(places, places), dtype=float) + 1e-6
    to_places = squared_distances(points, places)
    linked = minimum_spanning_tree(lengths).toarray() > 0
    linked[to_places.argmin(axis=1), to_places.argsort(axis=1)[:, :2][:, -1]] = True
    # With squared lengths, many short steps among the cells beat one leap that an outlier linked.
    before = shortest_path(
        lengths**2 * linked + 1e-6 * linked, directed=False, return_predecessors=True
    )[1]

    a, b = np.triu_indices(len(places), 1)
    if not len(a):
        return Routes.straight(places.shape[1])
    walks = trace_back(before, a, a, b)
    direct = places[a, None] + STOPS[:, None] * (places[b] - places[a])[:, None]
    ways = at_even_pace(places[walks])
    spacing = np.median(lengths[linked] ** 2)
    taken = farthest(direct, places) > np.maximum(4 * farthest(ways, places), spacing)
    a, b, walks, offsets = a[taken], b[taken], walks[taken], (ways - direct)[taken]
    extra, detours = np.zeros(lengths.shape, dtype=np.float32), np.full(lengths.shape, -1)
    extra[a, b] = extra[b, a] = (
        lengths[walks[:, :-1], walks[:, 1:]].sum(axis=1) ** 2 - lengths[a, b] ** 2
    )
    detours[a, b], detours[b, a] = np.arange(2 * len(a)).reshape(2, -1)
    return Routes(places, extra, detours, np.concatenate([offsets, offsets[:, ::-1]]))


def farthest(ways: Array, places: Array) -> Array:
    """Return the greatest squared distance from the places, for ways × stops × dimensions."""
    gaps = nearest(ways.reshape(-1, places.shape[1]), places)[1]
    return np.asarray(gaps.reshape(ways.shape[:2]).max(axis=1))


def trace_back(before: Array, rows: Array, starts: Array, ends: Array) -> Array:
    """Return the places on each shortest path. Short ones wait at their start.

    `before` holds scipy's predecessors, and `rows` says where in it each start is.
    """
    steps = [ends]
    while (steps[-1] != starts).any():
        steps.append(np.where(steps[-1] == starts, starts, before[rows, steps[-1]]))
    return np.stack(steps[::-1], axis=1)


def at_even_pace(corners: Array) -> Array:
    """Return the points at `STOPS` of the length of ways × corners × dimensions."""
    steps = np.diff(corners, axis=1)
    lengths = np.linalg.norm(steps, axis=2)[:, None] + 1e-9
    reached = lengths.cumsum(axis=2)
    done = (1 + (STOPS[:, None] * reached[:, :, -1:] - reached) / lengths).clip(0, 1)
    return np.asarray(corners[:, :1] + done @ steps)
