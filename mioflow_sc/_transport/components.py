"""The shape of one sample: its noise, its signal, and the components that gaps keep apart."""

from __future__ import annotations

import numpy as np
from scipy.cluster import hierarchy

from .._utils.arrays import TINY, Array, neighbours, renumber, typical_gap
from . import settings

_NOISE_TO_NEAREST = 2.2
"""In many dimensions, two cells that differ by noise alone are about this much farther apart, in
squared distance, than a cell and its nearest neighbour. Set by hand."""
_N_LINKS = 8
"""Metacells that each one links to. Set by hand."""
_HUB_DISCOUNT = 0.5
"""How far `neighbours` passes over metacells that are near to many others. Set by hand."""
_SUBCLUSTER_SIZE = 8
"""Metacells, on average, in the subclusters that components are merged from. Set by hand."""
_LINKED = 0.15
"""Two subclusters are one component if this share of the smaller one's links leads to the other.
Set by hand."""
_CLOSED = 0.6
"""A subcluster that keeps a smaller share of its links to itself is no component. Set by hand."""
_SHALLOW_VALLEY = 0.5
"""Two subclusters are also one if the density between them keeps this share of the lower peak. Set
by hand."""


def noise_variance(points: Array, components: Array | None = None) -> float:
    """Return the variance of noise in one dimension, for (n, n_dims) points.

    Most directions hold nothing else, so the median singular value shows it. Where there are few
    directions that is too high, and near neighbours set the limit.
    """
    if len(points) < 3:
        return 0.0
    labels = np.zeros(len(points), int) if components is None else components
    one_hot = np.eye(labels.max() + 1)[labels]
    centred = points - (one_hot.T @ points / one_hot.sum(axis=0)[:, None])[labels]
    by_axes = np.median(np.linalg.svd(centred, compute_uv=False)) ** 2 / max(points.shape)
    gap = typical_gap(points, 1, settings.PROBES)
    return float(min(by_axes, _NOISE_TO_NEAREST * gap / (2 * points.shape[1])))


def denoise(points: Array, components: Array | None = None) -> Array:
    """Return principal components, each shrunk by ℓ / (ℓ + σ²). There is at least one.

    With γ = n_dims / n, noise of variance σ² alone gives variances up to the Marchenko-Pastur edge
    σ² (1 + √γ)². It inflates a true variance ℓ to (ℓ + σ²)(1 + γ σ² / ℓ), which is solved for ℓ.
    """
    noise = noise_variance(points, components)
    scores, singular, _ = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)
    variances = singular.astype(float) ** 2 / len(points)
    gamma = points.shape[1] / len(points)
    above = variances > 1.05 * noise * (1 + gamma**0.5) ** 2
    excess = variances - noise * (1 + gamma)
    true = above * (excess + np.sqrt((excess**2 - 4 * gamma * noise**2).clip(0))) / 2
    return (scores * singular * true / (true + noise + TINY))[:, : max(above.sum(), 1)]


def linked_neighbours(points: Array) -> Array:
    """Return the neighbours by which subclusters are judged to touch."""
    return neighbours(points, _N_LINKS, _HUB_DISCOUNT)


def find_components(points: Array) -> Array:
    """Return each point's component. A continuum is one component, however long or branched it is.

    Small subclusters are merged, the best linked first. Links alone would cut a long thin cloud,
    whose halves touch in few cells. Valleys alone would keep noise apart in many dimensions.
    HDBSCAN cuts such a cloud into dozens of pieces.
    """
    if len(points) < 2 * _SUBCLUSTER_SIZE:
        return np.zeros(len(points), dtype=int)
    near = linked_neighbours(points)
    tree = hierarchy.ward((points + points[near].sum(axis=1)) / (near.shape[1] + 1))
    labels = hierarchy.fcluster(tree, len(points) // _SUBCLUSTER_SIZE, "maxclust") - 1
    links = np.zeros((labels.max() + 1,) * 2)
    np.add.at(links, (labels[:, None], labels[near]), 1)
    links += links.T
    settled = np.eye(len(links), dtype=bool)
    while True:
        totals = links.sum(axis=1) + 1e-9
        shares = np.where(settled, 0, links / totals[:, None])
        a, b = np.unravel_index(shares.argmax(), shares.shape)
        if not shares[a, b]:
            return renumber(labels)
        apart = shares[a, b] < _LINKED and links[a, a] > _CLOSED * totals[a]
        if apart and valley(points[labels == a], points[labels == b]) < _SHALLOW_VALLEY:
            settled[a, b] = settled[b, a] = True
            continue
        # a joins b, which must then be judged against all others anew.
        labels[labels == a] = b
        links[b] += links[a]
        links[:, b] += links[:, a]
        links[a] = links[:, a] = 0
        settled[b] = settled[:, b] = np.arange(len(links)) == b


def valley(a: Array, b: Array) -> float:
    """Return the lowest density between two sets of points, over that of the lower peak.

    It is a Gaussian kernel density, on the line through their means.
    """
    axis = b.mean(axis=0) - a.mean(axis=0)
    a = (a * axis).sum(axis=1)
    b = (b * axis).sum(axis=1)
    width = 0.6 * np.sqrt((a.var() + b.var()) / 2) + 1e-12
    grid = np.linspace(np.median(a), np.median(b), 15)
    density = np.exp(-np.square((np.r_[a, b][:, None] - grid) / width) / 2).sum(axis=0)
    peaks = np.minimum(np.maximum.accumulate(density), np.maximum.accumulate(density[::-1])[::-1])
    return float((density / (peaks + 1e-12)).min())
