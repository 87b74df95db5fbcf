"""Terminal states, for cells that have no labels: those that recur when the data are resampled."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage

from ..arrays import Array, members
from ..geometry.aggregation import Seeded
from ..geometry.clusters import find_clusters
from ..geometry.metacells import Metacells
from ..geometry.neighbours import nearest
from ..threads import single_threaded_blas
from . import settings
from .chain import Descent
from .lumps import Lumps
from .metric import Metric
from .resampling import Resampler, bootstrap, resample

_FEWEST_CELLS = 5


def find_ends(
    descent: Descent, points: Array, lumps: Lumps, resampler: Resampler, rng: np.random.Generator
) -> Array:
    """Return each cell's terminal state or −1, the largest state first.

    These are the clusters of the last time, and the components that lead nowhere before it.
    """
    ends = np.full(len(points), -1)
    cells = np.unique(np.concatenate([chain.course.cells[-1] for chain in descent]))
    with single_threaded_blas():
        last, kinds = descent[0].metacells[-1], np.zeros(len(points), dtype=np.int8)
        if len(descent) > 1:
            pooled = Seeded.of(points, cells, kinds)
            last = pooled.aggregate(points, kinds, Metric.of(points[pooled.seeds]))[0]
        ends[last.cells] = _consensus(last, resampler.replicates[lumps.of_cells], rng)[last.labels]
        for part in _dead_ends(resampler, rng):
            ends[lumps.cells(part)] = ends.max() + 1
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
            sizes = members(parts, weights=sample.counts).sum(axis=1)
            found = np.zeros(len(sizes))
            for _ in range(settings.RESAMPLES * int(sizes.max() >= _FEWEST_CELLS)):
                drawn, sinks = resampler.sinks(place, k, rng)
                table = members(parts[sample.find(drawn.cells)], len(sizes), drawn.counts)
                found += table @ (sinks[drawn.labels] - 0.5) > 0
            recurring = found >= settings.RECURS * settings.RESAMPLES
            for part in np.flatnonzero(recurring & (sizes >= _FEWEST_CELLS)):
                yield sample.cells[parts == part]
