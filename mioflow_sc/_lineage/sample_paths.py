"""Sample paths of the chain: a cell at every sampled time, and the states passed in between."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from .._transport.chain import Chain
from .._transport.routes import FRACTIONS, at_fractions, largest_gap, trace_back
from .._utils.arrays import NEGLIGIBLE, TINY, Array, indicator, kmeans

_METACELLS_PER_CLUSTER = 12
"""In the clusters of `Waypoints`. A walk among single metacells would follow their noise. Set by
hand."""
_CLOSER = 2.0
"""A walk must lower a path's greatest squared distance from the clusters by this factor. Without
it, paths would zigzag through a cloud that they can cross in a straight line. Set by hand."""


def draw_paths(
    chain: Chain, cells: Array, rng: np.random.Generator, allowed: Array | None = None
) -> tuple[Array, Array]:
    """Return, as (n_cells, n_times), the cells that each path passes through and its mass.

    A path whose descendants were not sampled stays at its last cell, with mass 0. Ancestors
    are taken from the mask `allowed` wherever that is possible.
    """
    # Each path's cell at each time, as an index into that time's cells.
    indices = np.stack([sample.find(cells) for sample in chain.metacells], axis=1)
    origins = (indices >= 0).argmax(axis=1)
    masses = np.ones(indices.shape)
    for k, kernel in enumerate(chain.kernels):
        rows = np.flatnonzero(origins <= k)
        current = start = indices[rows, k]
        for factor in kernel.factors:
            current = _draw_columns(factor, current, rng)
        indices[rows, k + 1] = current
        grown = masses[rows, k] * kernel.cell_growth[start]
        masses[rows, k + 1] = np.where(kernel.lost[start], 0, grown)

    for k, kernel in reversed(list(enumerate(chain.kernels))):
        rows = np.flatnonzero(origins > k)
        weights = kernel.offspring
        if allowed is not None:
            weights = weights * (allowed[kernel.earlier.cells] + NEGLIGIBLE)
        # By Bayes' rule, each factor is reversed with the mass that enters it.
        reversed_factors = []
        for factor in kernel.factors:
            reversed_factors.append(sparse.csr_array(factor.T * weights))
            weights = factor.T @ weights
        current = indices[rows, k + 1]
        for factor in reversed(reversed_factors):
            current = _draw_columns(factor, current, rng)
        indices[rows, k] = current
        masses[rows, k] = masses[rows, k + 1] / kernel.cell_growth[current]

    passed = np.stack([sample[indices[:, k]] for k, sample in enumerate(chain.series.cells)], 1)
    last = np.minimum(np.arange(passed.shape[1]), (masses > 0).sum(axis=1, keepdims=True) - 1)
    return np.take_along_axis(passed, last, axis=1), masses


def _draw_columns(weights: sparse.csr_array, rows: Array, rng: np.random.Generator) -> Array:
    """Draw a column for each of the rows, in proportion to its entries."""
    distinct, which = np.unique(rows, return_inverse=True)
    matrix = weights[distinct]
    totals = np.repeat(matrix.sum(axis=1), np.diff(matrix.indptr))
    # The cumulative probabilities of row i run from i to i + 1, so one search serves all rows.
    drawn = (matrix.data / totals).cumsum().searchsorted(which + rng.random(len(rows)))
    return matrix.indices[drawn.clip(matrix.indptr[which], matrix.indptr[which + 1] - 1)]


class Waypoints:
    """The forward walk on the graph of cells, among small clusters of each sample."""

    def __init__(self, chain: Chain) -> None:
        self._samples = chain.metacells
        # For each time, the cluster of each metacell.
        self._labels = []
        n_clusters = 0
        for sample in chain.metacells:
            # Any compact clusters will do, and Ward's would add a tenth to the time of a fit.
            labels = kmeans(sample.centres, sample.centres[::_METACELLS_PER_CLUSTER], 5)
            self._labels.append(n_clusters + labels)
            n_clusters = self._labels[-1].max() + 1
        nodes = indicator(np.concatenate(self._labels))
        cells = nodes * chain.sizes
        centres = cells @ np.concatenate([sample.centres for sample in chain.metacells])
        centres /= cells.sum(axis=1)[:, None]
        self._centres = centres.astype(np.float32)

        steps = sparse.csr_array(cells @ chain.graph.forward_walk(chain.sizes) @ nodes.T).tocoo()
        rows, columns, masses = (x[steps.row != steps.col] for x in (*steps.coords, steps.data))
        # −log of the probability that a walk which leaves one cluster enters the other. scipy takes
        # a cost of 0 for no link.
        costs = 1e-9 - np.log(masses / np.bincount(rows, masses)[rows])
        self._costs = sparse.csr_array((costs, (rows, columns)), (n_clusters, n_clusters))
        # A line that strays less than a mean step is still among the cells.
        lengths = np.square(centres[rows] - centres[columns]).sum(axis=1)
        self._spacing = lengths @ masses / (masses.sum() + TINY)

    def detours(self, k: int, earlier: Array, later: Array) -> tuple[Array, Array]:
        """Find the likeliest walk from each of some cells of time `k` to one of the next time.

        Return the pairs whose walk keeps closer to the cells than the straight line does, and its
        offsets from that line, as (n_pairs, len(FRACTIONS), n_dims).
        """
        centres = self._centres
        starts = self._clusters_of(k, earlier)
        ends = self._clusters_of(k + 1, later)
        sources, rows = np.unique(starts, return_inverse=True)
        predecessors = dijkstra(self._costs, indices=sources, return_predecessors=True)[1]
        joined = np.flatnonzero(predecessors[rows, ends] >= 0)
        if not len(joined):
            return joined, np.zeros((0, len(FRACTIONS), centres.shape[1]))
        corners = centres[trace_back(predecessors, rows[joined], starts[joined], ends[joined])]
        walks = at_fractions(corners)
        lines = at_fractions(corners[:, [0, -1]])
        bounds = np.maximum(_CLOSER * largest_gap(walks, centres), self._spacing)
        closer = largest_gap(lines, centres) > bounds
        return joined[closer], (walks - lines)[closer]

    def _clusters_of(self, k: int, cells: Array) -> Array:
        sample = self._samples[k]
        return self._labels[k][sample.labels[sample.find(cells)]]
