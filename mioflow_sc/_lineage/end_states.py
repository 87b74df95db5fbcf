"""Clusters that are finer than the components, which only a gap sets apart.

Terminal states, for cells that have no labels: those that recur when the data are resampled.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage, ward

from .._transport import settings
from .._transport.chain import Descent
from .._transport.components import valley
from .._transport.groups import CellGroups
from .._transport.metacells import Metacells, Seeds
from .._transport.metric import Metric
from .._utils.arrays import Array, indicator, nearest, neighbours
from .._utils.threads import single_threaded_blas
from .resampling import Resampler, bootstrap, resample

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


_FEWEST_CELLS = 5


def find_ends(
    descent: Descent,
    points: Array,
    cell_groups: CellGroups,
    resampler: Resampler,
    rng: np.random.Generator,
) -> Array:
    """Return each cell's terminal state or −1, the largest state first.

    These are the clusters of the last time, and the components that lead nowhere before it.
    """
    ends = np.full(len(points), -1)
    cells = np.unique(np.concatenate([chain.series.cells[-1] for chain in descent]))
    with single_threaded_blas():
        last, kinds = descent[0].metacells[-1], np.zeros(len(points), dtype=np.int8)
        if len(descent) > 1:
            pooled = Seeds.from_cells(points, cells, kinds)
            last = pooled.aggregate(points, kinds, Metric.from_cells(points[pooled.seeds]))[0]
        ends[last.cells] = _consensus(last, resampler.replicates[cell_groups.codes], rng)[
            last.labels
        ]
        for part in _dead_ends(resampler, rng):
            ends[cell_groups.cells(part)] = ends.max() + 1
    order = (-np.bincount(ends[ends >= 0])).argsort(kind="stable").argsort()
    return np.append(order, -1)[ends]


def _consensus(sample: Metacells, replicates: Array, rng: np.random.Generator) -> Array:
    """Return each metacell's cluster, of those that most resamples keep apart.

    This is consensus clustering (Monti et al. 2003): average linkage on the share of the resamples
    in which two metacells fall in different clusters. Those not drawn go with the nearest that was.
    """
    if len(sample.sizes) < 2:
        return np.zeros(1, dtype=int)
    strata, labels = np.zeros(len(replicates), dtype=np.int8), []
    for _ in range(settings.RESAMPLES):
        drawn, rows = resample(sample, strata, bootstrap(replicates, rng), rng)
        # A copy finds its components anew.
        labels.append(find_clusters(replace(drawn))[nearest(sample.signal, sample.signal[rows])[0]])
    tree = linkage(np.transpose(labels), "average", "hamming")
    return np.asarray(fcluster(tree, settings.RECURS - 1e-9, "distance") - 1)


def _dead_ends(resampler: Resampler, rng: np.random.Generator) -> Iterator[Array]:
    """Yield the lumps of each component whose descendants the fit and most resamples miss."""
    for place, chain in enumerate(resampler.descent):
        for k, kernel in enumerate(chain.kernels):
            if not k or not kernel.sinks.any():
                continue
            sample = kernel.earlier
            parts = np.where(kernel.lost, sample.components[sample.labels], -1)
            sizes = indicator(parts, weights=sample.counts).sum(axis=1)
            found = np.zeros(len(sizes))
            for _ in range(settings.RESAMPLES * int(sizes.max() >= _FEWEST_CELLS)):
                drawn, sinks = resampler.sinks(place, k, rng)
                table = indicator(parts[sample.find(drawn.cells)], len(sizes), drawn.counts)
                found += table @ (sinks[drawn.labels] - 0.5) > 0
            recurring = found >= settings.RECURS * settings.RESAMPLES
            for part in np.flatnonzero(recurring & (sizes >= _FEWEST_CELLS)):
                yield sample.cells[parts == part]
