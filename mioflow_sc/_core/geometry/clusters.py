"""Clusters that are finer than the components, which only a gap sets apart."""

from __future__ import annotations

import numpy as np
from scipy.cluster.hierarchy import fcluster, ward

from ..arrays import Array
from .components import valley
from .metacells import Metacells
from .neighbours import neighbours

_SMALLEST = 15
_MOST_SUBCLUSTERS = 24
_NEIGHBOURS = 8
_DIP = 0.6
"""Two peaks are apart if the density between them falls below this share of the lower."""
_MOST_REGIONS = 10
_UNEVEN = 0.08
"""A cloud has regions if cutting it gains this much more than cutting a Gaussian, beyond chance."""
_ENOUGH = 0.8


def find_clusters(sample: Metacells) -> Array:
    """Return each metacell's cluster: a peak of density or, if there is but one, a region of it."""
    points, labels = sample.signal, np.zeros(len(sample.components), dtype=int)
    for component in range(sample.n_components):
        own = sample.components == component
        labels[own] = labels.max() + _peaks(points[own])
    if not np.ptp(labels) and len(points) >= 2 * _SMALLEST:
        labels = _regions(points)
    return np.asarray(np.unique(labels, return_inverse=True)[1])


def _peaks(points: Array) -> Array:
    """Join touching subclusters, the small ones and the least parted first, until all lie apart."""
    if len(points) < 2 * _SMALLEST:
        return np.ones(len(points), dtype=int)
    labels = fcluster(ward(points), min(len(points) // _SMALLEST, _MOST_SUBCLUSTERS), "maxclust")
    near, known = neighbours(points, _NEIGHBOURS, 0.5), dict[tuple[int, int], float]()
    while True:
        pairs = np.unique(
            np.sort(np.c_[labels.repeat(near.shape[1]), labels[near].ravel()]), axis=0
        )
        small = np.bincount(labels) < _SMALLEST
        heights = {
            (a, b): known.get((a, b))
            or valley(points[labels == a], points[labels == b]) + (small[a] or small[b])
            for a, b in pairs
            if a < b
        }
        if max(heights.values(), default=0) < _DIP:
            return np.asarray(labels)
        a, b = max(heights, key=heights.__getitem__)
        labels[labels == a] = b
        known = {pair: height for pair, height in heights.items() if b not in pair}


def _regions(points: Array) -> Array:
    """Return the fewest regions with most of the gap statistic (Tibshirani et al. 2001).

    They are fewer still if one would be too small.
    """

    def scatter(tree: Array) -> Array:
        left = np.log(np.square(tree[:, 2]).cumsum()[::-1][:_MOST_REGIONS] + 1e-300)
        return np.asarray(left - left[0])

    tree, rng = ward(points), np.random.default_rng(0)
    plain = [scatter(ward(rng.normal(size=points.shape) * points.std(axis=0))) for _ in range(4)]
    gaps = np.mean(plain, axis=0) - scatter(tree)
    uneven = gaps.max() > _UNEVEN + 2 / points.size**0.5
    count = (gaps >= _ENOUGH * gaps.max()).argmax() + 1 if uneven else 1
    cuts = (fcluster(tree, n, "maxclust") for n in range(count, 0, -1))
    return np.asarray(next(cut for cut in cuts if np.bincount(cut)[1:].min() >= _SMALLEST))
