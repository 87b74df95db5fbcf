"""Sample paths of the chain: an ancestor or a descendant at every sampled time.

The states that a cell passed through between two samples, as the graph of cells shows them.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from .._transport.chain import Chain
from .._transport.routes import STOPS, at_even_pace, farthest, trace_back
from .._utils.arrays import Array, indicator, nearest


def draw_paths(
    chain: Chain, cells: Array, rng: np.random.Generator, allowed: Array | None = None
) -> tuple[Array, Array]:
    """Return cells × times: the cells that each path passes through, and its relative mass.

    A path whose descendants were not sampled stays at its last cell, with mass 0. Ancestors
    are taken from the mask `allowed` wherever that is possible.
    """
    series, n_times = chain.series, len(chain.metacells)
    places = np.stack([sample.find(cells) for sample in chain.metacells], axis=1)
    origins, masses = (places >= 0).argmax(axis=1), np.ones(places.shape)
    for k, kernel in enumerate(chain.kernels):
        rows = np.flatnonzero(origins <= k)
        at = start = places[rows, k]
        for factor in kernel.factors:
            at = _pick(factor, at, rng)
        lost, gains = kernel.lost[start], kernel.growth[kernel.earlier.labels[start]]
        places[rows, k + 1], masses[rows, k + 1] = at, np.where(lost, 0, masses[rows, k] * gains)
    for k in reversed(range(n_times - 1)):
        kernel, rows = chain.kernels[k], np.flatnonzero(origins > k)
        weights = kernel.offspring * (1 if allowed is None else allowed[series.cells[k]] + 1e-9)
        at, parents = places[rows, k + 1], []
        for factor in kernel.factors:
            parents.append(sparse.csr_array(factor.T * weights))
            weights = factor.T @ weights
        for factor in reversed(parents):
            at = _pick(factor, at, rng)
        places[rows, k] = at
        masses[rows, k] = masses[rows, k + 1] / kernel.growth[kernel.earlier.labels[at]]
    passed = np.stack([own[place] for own, place in zip(series.cells, places.T, strict=True)], 1)
    last = np.minimum(np.arange(n_times), (masses > 0).sum(axis=1, keepdims=True) - 1)
    return np.take_along_axis(passed, last, axis=1), masses


def _pick(weights: sparse.csr_array, rows: Array, rng: np.random.Generator) -> Array:
    """Draw a column for each of the rows, in proportion to its entries."""
    distinct, which = np.unique(rows, return_inverse=True)
    part = weights[distinct]
    totals = np.repeat(part.sum(axis=1), np.diff(part.indptr))
    drawn = (part.data / totals).cumsum().searchsorted(which + rng.random(len(rows)))
    return np.asarray(part.indices[drawn.clip(part.indptr[which], part.indptr[which + 1] - 1)])


_METACELLS_PER_PLACE = 12
_ROUNDS = 5
_CLOSER = 2.0
"""A walk must lower a path's greatest squared distance from the places by this factor. Without it,
paths would zigzag through a cloud that they can cross in a straight line."""


@dataclass(frozen=True)
class Waypoints:
    """The forward walk among small clusters of each sample, which are called places."""

    chain: Chain
    centres: Array
    """Places × dimensions."""
    homes: list[Array]
    """For each time, the place of each metacell."""
    costs: sparse.csr_array
    """Places × places: −log of the probability that a walk which leaves one enters the other."""
    spacing: float
    """The mean squared length of such a step. A line that strays less is still among the cells."""

    @classmethod
    def from_chain(cls, chain: Chain) -> Waypoints:
        homes, n_places = [], 0
        for sample in chain.metacells:
            labels = _clustered(sample.centres)
            homes.append(n_places + labels)
            n_places += labels.max() + 1
        nodes = indicator(np.concatenate(homes))
        cells = nodes * chain.sizes
        centres = cells @ np.concatenate([sample.centres for sample in chain.metacells])
        centres /= cells.sum(axis=1)[:, None]
        steps = sparse.csr_array(cells @ chain.graph.forward_walk(chain.sizes) @ nodes.T).tocoo()
        leaving = steps.row != steps.col
        rows, columns, masses = steps.row[leaving], steps.col[leaving], steps.data[leaving]
        # scipy takes a cost of 0 for no link.
        costs = 1e-9 - np.log(masses / np.bincount(rows, masses)[rows])
        graph = sparse.csr_array((costs, (rows, columns)), (n_places, n_places))
        lengths = np.square(centres[rows] - centres[columns]).sum(axis=1)
        spacing = lengths @ masses / (masses.sum() + 1e-300)
        return cls(chain, centres.astype(np.float32), homes, graph, spacing)

    def detours(self, k: int, earlier: Array, later: Array) -> tuple[Array, Array]:
        """Find the likeliest walk from each of some cells of time `k` to one of the next time.

        Return the pairs whose walk keeps closer to the cells than the straight line does, and its
        offsets from that line, as pairs × `STOPS` × dimensions.
        """
        starts = self._places(k, earlier)
        ends = self._places(k + 1, later)
        sources, rows = np.unique(starts, return_inverse=True)
        before = dijkstra(self.costs, indices=sources, return_predecessors=True)[1]
        joined = np.flatnonzero(before[rows, ends] >= 0)
        if not len(joined):
            return joined, np.zeros((0, len(STOPS), self.centres.shape[1]))
        corners = self.centres[trace_back(before, rows[joined], starts[joined], ends[joined])]
        walks = at_even_pace(corners)
        lines = at_even_pace(corners[:, [0, -1]])
        bounds = np.maximum(_CLOSER * farthest(walks, self.centres), self.spacing)
        closer = farthest(lines, self.centres) > bounds
        return joined[closer], (walks - lines)[closer]

    def _places(self, k: int, cells: Array) -> Array:
        sample = self.chain.metacells[k]
        return np.asarray(self.homes[k][sample.labels[sample.find(cells)]])


def _clustered(points: Array) -> Array:
    """Return each point's cluster, after a few steps of k-means from every few of them.

    Any compact clusters will do, and Ward's would add a tenth to the time of a fit.
    """
    centres = points[::_METACELLS_PER_PLACE]
    for _ in range(_ROUNDS):
        labels = np.unique(nearest(points, centres)[0], return_inverse=True)[1]
        centres = indicator(labels) @ points / np.bincount(labels)[:, None]
    return labels
