"""End states, for cells that have no labels: those that recur when the data are resampled."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.cluster import hierarchy

from .._transport import settings
from .._transport.chain import Descent
from .._transport.components import linked_neighbours, valley
from .._transport.groups import CellGroups
from .._transport.metacells import Metacells, Seeds
from .._transport.metric import Metric
from .._utils.arrays import TINY, Array, indicator, nearest, renumber
from .._utils.threads import single_threaded_blas
from .resampling import Resampler, bootstrap, half_sample

_SMALLEST_CLUSTER = 15
"""Metacells. Fewer show no density. A rule of thumb."""
_MOST_SUBCLUSTERS = 24
"""That one component is cut into, before they are joined again. It bounds the time."""
_DEEP_VALLEY = 0.6
"""Two peaks are apart if the density between them falls below this share of the lower. Set by
hand."""
_MOST_REGIONS = 10
"""That a cloud with one peak is cut into. A rule of thumb."""
_LEAST_GAP = 0.08
"""A cloud has regions if its gap statistic exceeds this, beyond chance. A Gaussian has 0. Set by
hand."""
_ENOUGH_GAP = 0.8
"""The regions must reach this share of the largest gap statistic. Set by hand."""


def find_ends(
    descent: Descent,
    points: Array,
    cell_groups: CellGroups,
    resampler: Resampler,
    rng: np.random.Generator,
) -> Array:
    """Return each cell's end state or −1, the largest state first.

    These are the clusters of the last time, and the components that lead nowhere before it.
    """
    ends = np.full(len(points), -1)
    with single_threaded_blas():
        last = descent[0].metacells[-1]
        if len(descent) > 1:  # All conditions get the same states.
            cells = np.unique(np.concatenate([chain.series.cells[-1] for chain in descent]))
            one_type = np.zeros(len(points), dtype=np.int8)
            pooled = Seeds.from_cells(points, cells, one_type)
            last = pooled.aggregate(points, one_type, Metric.from_cells(points[pooled.seeds]))[0]
        replicates = resampler.replicates[cell_groups.codes]
        ends[last.cells] = _consensus_clusters(last, replicates, rng)[last.labels]
        for groups in _dead_ends(resampler, rng):
            ends[cell_groups.cells(groups)] = ends.max() + 1
    ranks = (-np.bincount(ends[ends >= 0])).argsort(kind="stable").argsort()
    return np.append(ranks, -1)[ends]


def _dead_ends(resampler: Resampler, rng: np.random.Generator) -> Iterator[Array]:
    """Yield the cell groups of each component whose descendants the fit and most resamples miss."""
    for c, chain in enumerate(resampler.descent):
        for k, kernel in enumerate(chain.kernels):
            if not k or not kernel.sinks.any():
                continue
            sample = kernel.earlier
            lost = np.where(kernel.lost, sample.components[sample.labels], -1)
            large = indicator(lost, weights=sample.counts).sum(axis=1) >= settings.FEWEST_CELLS
            if not large.any():
                continue
            votes = np.zeros(len(large))
            for _ in range(settings.RESAMPLES):
                drawn, sinks = resampler.sinks(c, k, rng)
                members = indicator(lost[sample.find(drawn.cells)], len(large), drawn.counts)
                votes += members @ (sinks[drawn.labels] - 0.5) > 0
            for component in np.flatnonzero(
                large & (votes >= settings.RECURS * settings.RESAMPLES)
            ):
                yield sample.cells[lost == component]


def _consensus_clusters(sample: Metacells, replicates: Array, rng: np.random.Generator) -> Array:
    """Return each metacell's cluster, of those that most resamples keep apart.

    This is consensus clustering (Monti et al. 2003): average linkage on the share of the resamples
    in which two metacells fall in different clusters. Those not drawn go with the nearest that was.
    """
    if len(sample.sizes) < 2:
        return np.zeros(1, dtype=int)
    strata = np.zeros(len(replicates), dtype=np.int8)
    labels = []
    for _ in range(settings.RESAMPLES):
        drawn, rows = half_sample(sample, strata, bootstrap(replicates, rng), rng)
        clusters = _find_clusters(replace(drawn, known_components=None))
        labels.append(clusters[nearest(sample.denoised, sample.denoised[rows])[0]])
    tree = hierarchy.linkage(np.transpose(labels), "average", "hamming")
    return hierarchy.fcluster(tree, settings.RECURS - 1e-9, "distance") - 1


def _find_clusters(sample: Metacells) -> Array:
    """Return each metacell's cluster: a peak of density or, if there is but one, a region of it.

    HDBSCAN matches known types as well only if it may also cut one Gaussian cloud into several.
    """
    points = sample.denoised
    labels = np.zeros(len(points), dtype=int)
    for component in range(sample.n_components):
        rows = sample.components == component
        labels[rows] = labels.max() + _density_peaks(points[rows])
    if not np.ptp(labels) and len(points) >= 2 * _SMALLEST_CLUSTER:
        labels = _regions(points)
    return renumber(labels)


def _density_peaks(points: Array) -> Array:
    """Join touching subclusters, the small ones and the least parted first, until all lie apart."""
    if len(points) < 2 * _SMALLEST_CLUSTER:
        return np.ones(len(points), dtype=int)
    count = min(len(points) // _SMALLEST_CLUSTER, _MOST_SUBCLUSTERS)
    labels = hierarchy.fcluster(hierarchy.ward(points), count, "maxclust")
    near = linked_neighbours(points)
    known: dict[tuple[int, int], float] = {}
    while True:
        links = np.c_[labels.repeat(near.shape[1]), labels[near].ravel()]
        small = np.bincount(labels) < _SMALLEST_CLUSTER
        # A valley is at most 1, so adding 1 puts a small subcluster first.
        heights = {
            (a, b): known.get((a, b))
            or valley(points[labels == a], points[labels == b]) + (small[a] or small[b])
            for a, b in np.unique(np.sort(links), axis=0)
            if a < b
        }
        if max(heights.values(), default=0) < _DEEP_VALLEY:
            return labels
        a, b = max(heights, key=heights.__getitem__)
        labels[labels == a] = b
        known = {pair: height for pair, height in heights.items() if b not in pair}


def _regions(points: Array) -> Array:
    """Return the fewest regions with most of the gap statistic (Tibshirani et al. 2001).

    Gap(k) = E log Wₖ* − log Wₖ, where Wₖ is the scatter within k clusters, and * marks a Gaussian
    cloud of the same spread. The regions are fewer still if one would be too small.
    """

    def log_scatter(tree: Array) -> Array:
        logs = np.log(np.square(tree[:, 2]).cumsum()[::-1][:_MOST_REGIONS] + TINY)
        return logs - logs[0]

    tree = hierarchy.ward(points)
    gaussians = np.random.default_rng(0).normal(size=(4, *points.shape)) * points.std(axis=0)
    gaps = np.mean([log_scatter(hierarchy.ward(x)) for x in gaussians], axis=0) - log_scatter(tree)
    is_uneven = gaps.max() > _LEAST_GAP + 2 / points.size**0.5
    count = (gaps >= _ENOUGH_GAP * gaps.max()).argmax() + 1 if is_uneven else 1
    cuts = (hierarchy.fcluster(tree, n, "maxclust") for n in range(count, 0, -1))
    return next(cut for cut in cuts if np.bincount(cut)[1:].min() >= _SMALLEST_CLUSTER)
