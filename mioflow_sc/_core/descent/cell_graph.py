"""The graph of the cells of all times, and the time that it gives each of them.

The couplings say where cells go from one sample to the next. But a real sample holds progenitors
and mature cells side by side, and only this graph says which states touch, and in what order.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..arrays import Array, chunks, squared_distances
from ..geometry.metacells import Metacells
from ..threads import in_threads
from . import settings

_ROWS = 128
"""The distances of so many points are held at once."""
_TRACE = 1e-9
"""The weight with which a metacell is its own neighbour, so that a walk always has a step."""


@dataclass(frozen=True)
class CellGraph:
    """Its n nodes are the metacells of one condition, one time after another."""

    weights: sparse.csr_array
    """n × n. Symmetric, except that a step which the user's rules bar is left out."""
    times: Array
    """The cell time of each node, in the user's unit."""

    def forward_walk(self, sizes: Array) -> sparse.csr_array:
        """Return the n × n stochastic matrix of a walk that leans towards later cells.

        Wᵢⱼ ∝ wᵢⱼ nⱼ min(1, exp(β (tⱼ − tᵢ) / sᵢ)), where n are the `sizes`, and sᵢ is the root mean
        square of tⱼ − tᵢ over the neighbours of i. So a step back is unlikely, but not barred: the
        walk would otherwise end at every bump that noise makes in t.
        """
        links = self.weights.tocoo()
        leads = self.times[links.col] - self.times[links.row]
        scales = np.sqrt(np.bincount(links.row, leads**2) / np.bincount(links.row).clip(1))
        forwards = np.exp(settings.FORWARDS * leads.clip(max=0) / (scales[links.row] + 1e-300))
        weights = sparse.csr_array((links.data * forwards, links.coords), links.shape)
        return random_walk(weights, sizes)


def blocks(samples: list[Metacells]) -> list[slice]:
    """Return the nodes of each sample."""
    ends = np.cumsum([len(sample.sizes) for sample in samples])
    return [slice(end - len(sample.sizes), end) for sample, end in zip(samples, ends, strict=True)]


def random_walk(weights: sparse.csr_array, sizes: Array) -> sparse.csr_array:
    """Return the stochastic matrix Pᵢⱼ ∝ wᵢⱼ nⱼ, for nodes that hold n = `sizes` cells."""
    steps = weights * sizes + _TRACE * sparse.eye_array(len(sizes))
    return sparse.csr_array(steps / steps.sum(axis=1)[:, None])


def shared_neighbours(samples: list[Array]) -> sparse.csr_array:
    """Return the n × n weights of the graph of some samples' points.

    With A the matrix of each point's k nearest neighbours, and B = A + I, they are (A + Aᵀ) ∘ BBᵀ.
    So a link counts by the neighbours that its ends share, and one that noise has thrown across a
    gap counts for little.
    """
    points = np.concatenate(samples)
    starts = np.cumsum([0, *map(len, samples)])
    count = min(settings.GRAPH_NEIGHBOURS, len(points) // 4 + 1, len(points) - 1)

    def nearest(k: int) -> Array:
        # Looking only so far in time keeps the cost in proportion to the number of samples.
        first = max(k - settings.GRAPH_REACH, 0)
        candidates = points[starts[first] : starts[min(k + settings.GRAPH_REACH + 1, len(samples))]]
        parts = []
        for rows in chunks(len(samples[k]), _ROWS):
            cost = squared_distances(samples[k][rows], candidates)
            np.fill_diagonal(cost[:, starts[k] - starts[first] + rows.start :], np.inf)
            parts.append(starts[first] + cost.argpartition(count - 1, axis=1)[:, :count])
        return np.concatenate(parts)

    found = np.concatenate(in_threads(nearest, range(len(samples))))
    entries = (np.ones(found.size), found.ravel(), count * np.arange(len(points) + 1))
    near = sparse.csr_array(entries, (len(points), len(points)))
    neighbourhoods = near + sparse.eye_array(len(points))
    return sparse.csr_array((near + near.T) * (neighbourhoods @ neighbourhoods.T))


def diffused(
    weights: sparse.csr_array, sizes: Array, samples: Array, leads: Array | float = 0
) -> Array:
    """Return the times t that solve t = λ (k + λ l) + (1 − λ) P t, a random walk with restart.

    k = `samples` is the number of each node's sample, and l = `leads` how far it is ahead of that.
    If a cell's neighbours foretell its sample with a share R² of the variance, the sample has a
    signal-to-noise ratio of r = R² / (1 − R²), and λ = r / (r + κ). So cells that are in step keep
    their own time and lead, and the others take the time of all cells in their state.
    """
    walk = random_walk(weights, sizes)
    shares = sizes / (np.bincount(samples, sizes)[samples] + 1e-300)
    variance = np.average((samples - np.average(samples, weights=shares)) ** 2, weights=shares)
    missed = np.average((samples - walk @ samples) ** 2, weights=shares)
    ratio = variance / (missed + 1e-9) - 1
    restart = max(ratio / (ratio + settings.TIME_PRIOR), settings.LEAST_RESTART)
    times = starts = samples + restart * leads
    # Each round shrinks the error by 1 − λ, so these leave under 1% of it.
    for _ in range(int(5 / restart)):
        times = restart * starts + (1 - restart) * (walk @ times)
    return times
