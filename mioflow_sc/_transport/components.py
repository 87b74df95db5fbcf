"""What the cells of one time point differ in besides noise.

Components: the sets of cells that a gap keeps apart.
"""

from __future__ import annotations

import numpy as np
from scipy.cluster.hierarchy import fcluster, ward

from .._utils.arrays import Array, averaged, neighbours, squared_distances

_PROBES = 256
_NEAREST = 2.2
"""In many dimensions, two cells that differ by noise alone are this much farther apart, in squared
distance, than a cell and its nearest neighbour."""


def noise_level(points: Array, components: Array | None = None) -> float:
    """Return the variance of noise in one dimension.

    Most directions hold nothing else, unless there are few. Near neighbours then set the limit.
    """
    if len(points) < 3:
        return 0.0
    labels = np.zeros(len(points), int) if components is None else components
    members = np.eye(labels.max() + 1)[labels]
    centred = points - (members.T @ points / members.sum(axis=0)[:, None])[labels]
    usual = np.median(np.linalg.svd(centred, compute_uv=False)) ** 2 / max(points.shape)
    cost = squared_distances(points[:: len(points) // _PROBES + 1], points)
    gap = np.median(np.partition(cost, 1, axis=1)[:, 1])
    return float(min(usual, _NEAREST * gap / (2 * points.shape[1])))


def signal(points: Array, noise: float) -> Array:
    """Return principal components, each shrunk by its share of noise. There is at least one.

    Noise alone gives variances up to the Marchenko-Pastur edge, and inflates those above it.
    """
    scores, spreads, _ = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)
    variances, ratio = spreads.astype(float) ** 2 / len(points), points.shape[1] / len(points)
    above = variances > 1.05 * noise * (1 + ratio**0.5) ** 2
    excess = variances - noise * (1 + ratio)
    true = above * (excess + np.sqrt((excess**2 - 4 * ratio * noise**2).clip(0))) / 2
    return np.asarray(scores * spreads * true / (true + noise + 1e-300))[:, : max(above.sum(), 1)]


_NEIGHBOURS = 8
_SUBCLUSTER = 8
"""Mean size of the subclusters that components are merged from."""
_LINKED = 0.15
"""Two subclusters are one component if this share of the smaller one's links leads to the other."""
_CLOSED = 0.6
"""A subcluster that keeps fewer of its links to itself is no component."""
_VALLEY = 0.5
"""Two subclusters are also one if the density between them keeps this share of the lower peak."""


def find_components(points: Array) -> Array:
    """Return each point's component. A continuum is one component, however long or branched it is.

    Small subclusters are merged, the best linked first. Links alone would cut a long thin cloud,
    whose halves touch in few cells. Valleys alone would keep noise apart in many dimensions.
    """
    if len(points) < 2 * _SUBCLUSTER:
        return np.zeros(len(points), dtype=int)
    near = neighbours(points, _NEIGHBOURS, 0.5)
    labels = fcluster(ward(averaged(points, near)), len(points) // _SUBCLUSTER, "maxclust") - 1
    links = np.zeros((labels.max() + 1,) * 2)
    np.add.at(links, (labels[:, None], labels[near]), 1)
    links += links.T
    settled = np.eye(len(links), dtype=bool)
    while True:
        totals = links.sum(axis=1) + 1e-9
        shares = np.where(settled, 0, links / totals[:, None])
        a, b = np.unravel_index(shares.argmax(), shares.shape)
        if not shares[a, b]:
            return np.asarray(np.unique(labels, return_inverse=True)[1])
        apart = shares[a, b] < _LINKED and links[a, a] > _CLOSED * totals[a]
        if apart and valley(points[labels == a], points[labels == b]) < _VALLEY:
            settled[a, b] = settled[b, a] = True
            continue
        labels[labels == a] = b
        links[b] += links[a]
        links[:, b] += links[:, a]
        links[a] = links[:, a] = 0
        settled[b] = settled[:, b] = np.arange(len(links)) == b


def valley(a: Array, b: Array) -> float:
    """Return the lowest density between two sets of points, over that of the lower peak."""
    axis = b.mean(axis=0) - a.mean(axis=0)
    a, b = (a * axis).sum(axis=1), (b * axis).sum(axis=1)
    width = 0.6 * np.sqrt((a.var() + b.var()) / 2) + 1e-12
    stops = np.linspace(np.median(a), np.median(b), 15)
    density = np.exp(-np.square((np.r_[a, b][:, None] - stops) / width) / 2).sum(axis=0)
    peaks = np.minimum(np.maximum.accumulate(density), np.maximum.accumulate(density[::-1])[::-1])
    return float((density / (peaks + 1e-12)).min())
