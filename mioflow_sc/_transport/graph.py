"""The graph of the cells of all times, and the time that it gives each of them.

The couplings say where cells go from one sample to the next. But a real sample holds progenitors
and mature cells side by side, and only this graph says which states touch, and in what order.
Cell time starts from the sampled times, with each cell's lead along its `Tracks`, and diffuses.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._utils.arrays import (
    CHUNK_PAIRS,
    NEGLIGIBLE,
    TINY,
    Array,
    chunks,
    first_of_each,
    indicator,
    normalize_sparse,
    squared_distances,
)
from .._utils.threads import in_threads
from . import settings
from .design import Rules
from .kernel import Kernel
from .metacells import Metacells

_N_TRACKS = 24
"""Through one sample, or two for each of its components if that is more. Set by hand."""
_CELLS_PER_TRACK = 12
"""At least, on average, so that a track's centre is not mere noise. A rule of thumb."""
_SEGMENTS = 4
"""Straight pieces of a track in each interval. Set by hand."""
_TIME_KERNEL = 4
"""The variance of the kernel for times, over that within a subcluster along its main axis. Set by
hand."""
_SURROUNDINGS = 512
"""Metacells around a track that show how the sample is drawn out. It bounds the time."""


@dataclass(frozen=True)
class CellGraph:
    """Its n nodes are the metacells of one condition, one time after another."""

    weights: sparse.csr_array
    """(n, n). Symmetric, except that a step which the user's rules bar is left out."""
    times: Array
    """The cell time of each node, in the user's unit."""

    def forward_walk(self, sizes: Array) -> sparse.csr_array:
        """Return the (n, n) stochastic matrix of a walk that leans towards later cells.

        Wᵢⱼ ∝ wᵢⱼ nⱼ min(1, exp(β (tⱼ − tᵢ) / sᵢ)), where n are the `sizes`, and sᵢ is the root mean
        square of tⱼ − tᵢ over the neighbours of i. So a step back is unlikely, but not barred: the
        walk would otherwise end at every bump that noise makes in t.
        """
        links = self.weights.tocoo()
        leads = self.times[links.col] - self.times[links.row]
        scales = np.sqrt(np.bincount(links.row, leads**2) / np.bincount(links.row).clip(1))
        forwards = np.exp(settings.FORWARDS * leads.clip(max=0) / (scales[links.row] + TINY))
        weights = sparse.csr_array((links.data * forwards, links.coords), links.shape)
        return random_walk(weights, sizes)


def build_graph(
    samples: list[Metacells], points: list[Array], times: Array, kernels: list[Kernel], rules: Rules
) -> CellGraph:
    """Link the metacells of all `times`, which lie at `points` in the metric, and time them."""

    def track_times(k: int, sample: Metacells) -> Array:
        tracks = Tracks.from_sample(sample, times, kernels, k)
        return tracks.project(sample.centres, tracks.variance).times

    weights = shared_neighbours(points)
    sizes = np.concatenate([sample.sizes for sample in samples])
    cell_times = np.full(len(sizes), times[0])
    if kernels:
        # Times diffuse as the numbers of their samples, or one long interval would outweigh all.
        numbers = np.arange(-1, len(times) + 1)
        padded = _pad_times(times)
        sampled = np.repeat(range(len(samples)), list(map(len, points)))
        tracked = np.concatenate(in_threads(track_times, range(len(samples)), samples))
        leads = np.interp(tracked, padded, numbers) - sampled
        cell_times = np.interp(diffuse_times(weights, sizes, sampled, leads), numbers, padded)
    codes = np.concatenate([sample.type_codes for sample in samples])
    rows, columns = weights.nonzero()
    allowed = rules.reachable[codes[rows], codes[columns]]
    entries = (weights.data[allowed], (rows[allowed], columns[allowed]))
    return CellGraph(sparse.csr_array(entries, weights.shape), cell_times)


def random_walk(weights: sparse.csr_array, sizes: Array) -> sparse.csr_array:
    """Return the stochastic matrix Pᵢⱼ ∝ wᵢⱼ nⱼ, for nodes that hold n = `sizes` cells."""
    # A node is faintly its own neighbour, so that a walk always has a step.
    return normalize_sparse(weights * sizes + NEGLIGIBLE * sparse.eye_array(len(sizes)))


def shared_neighbours(samples: list[Array]) -> sparse.csr_array:
    """Return the (n, n) weights of the graph of some samples' points.

    With A the matrix of each point's k nearest neighbours, and B = A + I, they are (A + Aᵀ) ∘ BBᵀ.
    So a link counts by the neighbours that its ends share, and one that noise has thrown across a
    gap counts for little.
    """
    points = np.concatenate(samples)
    n = len(points)
    starts = np.cumsum([0, *map(len, samples)])
    count = min(settings.GRAPH_NEIGHBOURS, n // 4 + 1, n - 1)

    def neighbours_of(k: int) -> Array:
        # Looking only so far in time keeps the cost in proportion to the number of samples.
        first = starts[max(k - settings.GRAPH_REACH, 0)]
        last = starts[min(k + settings.GRAPH_REACH + 1, len(samples))]
        indices = []
        for rows in chunks(len(samples[k]), 128):
            cost = squared_distances(samples[k][rows], points[first:last])
            np.fill_diagonal(cost[:, starts[k] - first + rows.start :], np.inf)
            indices.append(first + cost.argpartition(count - 1, axis=1)[:, :count])
        return np.concatenate(indices)

    indices = np.concatenate(in_threads(neighbours_of, range(len(samples)))).ravel()
    near = sparse.csr_array((np.ones(len(indices)), indices, count * np.arange(n + 1)), (n, n))
    neighbourhoods = near + sparse.eye_array(n)
    return sparse.csr_array((near + near.T) * (neighbourhoods @ neighbourhoods.T))


def diffuse_times(
    weights: sparse.csr_array, sizes: Array, samples: Array, leads: Array | float = 0
) -> Array:
    """Return the times t that solve t = λ (k + λ l) + (1 − λ) P t, a random walk with restart.

    k = `samples` is the number of each node's sample, and l = `leads` how far it is ahead of that.
    If a cell's neighbours foretell its sample with a share R² of the variance, the sample has a
    signal-to-noise ratio of r = R² / (1 − R²), and λ = r / (r + κ). So cells that are in step keep
    their own time and lead, and the others take the time of all cells in their state.
    """
    walk = random_walk(weights, sizes)
    shares = sizes / (np.bincount(samples, sizes)[samples] + TINY)
    variance = np.average((samples - np.average(samples, weights=shares)) ** 2, weights=shares)
    residual = np.average((samples - walk @ samples) ** 2, weights=shares)
    ratio = variance / (residual + 1e-9) - 1
    restart = max(ratio / (ratio + settings.TIME_PRIOR), settings.LEAST_RESTART)
    times = starts = samples + restart * leads
    # Each round shrinks the error by 1 − λ, so these leave under 1% of it.
    for _ in range(int(5 / restart)):
        times = restart * starts + (1 - restart) * (walk @ times)
    return times


class Projection(NamedTuple):
    """How some points lie to the tracks of one sample."""

    log_density: Array
    times: Array
    gaps: Array
    """The squared distance to the nearest track."""


@dataclass(frozen=True)
class Tracks:
    """Polygonal paths through one sample, which say how far a point runs ahead of it or behind.

    The sample is cut into compact subclusters. A track leads from the mean ancestor of each,
    through its centre, to its mean descendant. Each row here is one straight segment.
    """

    middles: Array
    halves: Array
    """From the middle of each to its end."""
    times: Array
    half_times: Array
    weights: Array
    variance: float
    """Within the subclusters, along the main axis. It is never 0."""

    @classmethod
    def from_sample(cls, sample: Metacells, times: Array, kernels: list[Kernel], k: int) -> Tracks:
        """Follow the `sample` at time `k`. The first and the last go on beyond the samples."""
        count = max(_N_TRACKS, 2 * sample.n_components)
        subclusters = sample.subclusters(min(count, len(sample.cells) // _CELLS_PER_TRACK + 1))
        members = indicator(subclusters, weights=sample.sizes)
        sizes = members.sum(axis=1)
        means = members / sizes[:, None]
        centres = means @ sample.centres
        steps = []
        if k > 0:
            earlier = kernels[k - 1].earlier
            joint = kernels[k - 1].links.T * (kernels[k - 1].mass * earlier.sizes)
            ancestors = joint @ earlier.centres / joint.sum(axis=1)[:, None]
            steps.append(centres - means @ ancestors)
        if k < len(kernels):
            descendants = kernels[k].links @ kernels[k].later.centres
            steps.append(means @ descendants - centres)

        # u is −1 at the previous sample, and 1 at the next.
        u = np.linspace(-1, 1, 2 * _SEGMENTS + 1)[:, None]
        directions = np.where(u < 0, steps[0][:, None], steps[-1][:, None])
        paths = (centres[:, None] + u * directions).astype(np.float32)
        components = sample.components[first_of_each(subclusters)]
        paths = np.stack(list(map(partial(_align, sample), paths, components)))
        grid = np.interp(u[:, 0], [-1, 0, 1], _pad_times(times)[k : k + 3])
        # The weights of neighbouring samples add up to 1 at every time.
        nearness = 1 - np.abs(np.arange(0.5 - _SEGMENTS, _SEGMENTS)) / _SEGMENTS
        variance = np.linalg.norm(sample.centres - centres[subclusters], 2) ** 2 / len(subclusters)
        segments = np.diff(paths, axis=1)
        return cls(
            middles=((paths[:, 1:] + paths[:, :-1]) / 2).reshape(-1, paths.shape[2]),
            halves=(segments / 2).reshape(-1, paths.shape[2]),
            times=np.tile((grid[1:] + grid[:-1]) / 2, len(sizes)),
            half_times=np.tile(np.diff(grid) / 2, len(sizes)),
            weights=np.outer(sizes / sizes.sum(), nearness).ravel().astype(np.float32),
            variance=float(max(variance, 1e-4 * np.square(segments).sum(axis=2).mean(), 1e-20)),
        )

    def project(self, points: Array, variance: float) -> Projection:
        """Time each point by a kernel mean of the times at which the segments come nearest."""
        lengths = np.square(self.halves).sum(axis=1) + np.float32(1e-12 * variance)
        centre = self.middles.mean(axis=0)
        offsets = ((self.middles - centre) * self.halves).sum(axis=1)
        # On a segment that is short beside the kernel, a point's place says little.
        shifts = self.weights * self.half_times * lengths / (lengths + _TIME_KERNEL * variance)

        def project_rows(rows: slice) -> Array:
            # A point's place along each segment, which reaches from −1 to 1.
            along = ((points[rows] - centre) @ self.halves.T - offsets) / lengths
            inside = along.clip(-1, 1)
            gaps = squared_distances(points[rows], self.middles)
            gaps -= inside * (2 * along - inside) * lengths
            least = gaps.min(axis=1)
            kernel = np.exp(
                np.maximum((least[:, None] - gaps) / (2 * _TIME_KERNEL * variance), -15)
            )
            log_density = np.log(kernel**_TIME_KERNEL @ self.weights) - least / (2 * variance)
            times = kernel @ (self.weights * self.times) + (kernel * inside) @ shifts
            return np.stack([log_density, times / (kernel @ self.weights), least.clip(0)])

        parts = in_threads(project_rows, chunks(len(points), CHUNK_PAIRS // len(lengths) + 1))
        return Projection(*np.hstack(parts))


def _pad_times(times: Array) -> Array:
    """Add a time before the first and after the last, as far off as their other neighbours."""
    return np.pad(times, 1, "reflect", reflect_type="odd")


def _align(sample: Metacells, path: Array, component: int) -> Array:
    """Turn the middle of a track towards the directions in which the cells around it are drawn out.

    The couplings know where a sample comes from and goes, but only roughly how it lies at that
    moment. Cells that run ahead or behind show that.
    """
    centre = path[_SEGMENTS]
    steps = path - centre
    around = sample.centres[sample.components == component]
    around = around[np.square(around - centre).sum(axis=1).argsort(kind="stable")[:_SURROUNDINGS]]
    around = around - around.mean(axis=0)
    scatter = around.T @ around / (np.square(around).mean() + 1e-30)
    # A few cells show no direction, so they count against as many as there are dimensions.
    turned = steps @ scatter + steps * steps.shape[1]
    lengths = np.linalg.norm([steps, turned], axis=2, keepdims=True) + 1e-30
    fading = 1 - np.linspace(-1, 1, len(path), dtype=np.float32)[:, None] ** 2
    return path + fading**2 * (turned * lengths[0] / lengths[1] - steps)
