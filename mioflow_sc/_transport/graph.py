"""The graph of the cells of all times, and the time that it gives each of them.

The couplings say where cells go from one sample to the next. But a real sample holds progenitors
and mature cells side by side, and only this graph says which states touch, and in what order.

How far a point runs ahead of a sample, or behind it, and how far it lies from its way.

Each sample is cut into compact subclusters. A track leads from the mean ancestor of each, through
its centre, to its mean descendant. A point's time is the mean of those at which tracks pass it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import softmax

from .._utils.arrays import Array, chunks, indicator, squared_distances
from .._utils.threads import in_threads
from . import settings
from .kernel import Kernel
from .metacells import Metacells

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


_SUBCLUSTERS = 24
_PER_COMPONENT = 2
_FEWEST_CELLS = 12
_STEPS = 4
"""A track has so many straight stretches in each interval."""
_WIDTH = 4
"""The variance of the kernel for times, over that within a subcluster along its main axis."""
_SURROUNDINGS = 512
_PAIRS = 2**19


@dataclass(frozen=True)
class Passing:
    """How some points lie to the tracks of one sample."""

    evidence: Array
    """The logarithm of their density under those tracks."""
    times: Array
    gaps: Array
    """The squared distance to the nearest track."""


@dataclass(frozen=True)
class Tracks:
    """The straight stretches of the tracks through one sample, one a row."""

    middles: Array
    halves: Array
    """From the middle of each to its end."""
    times: Array
    half_times: Array
    weights: Array
    variance: float

    @classmethod
    def from_sample(cls, sample: Metacells, times: Array, kernels: list[Kernel], k: int) -> Tracks:
        """Follow the `sample` at time `k`. The first and the last go on beyond the course."""
        count = max(_SUBCLUSTERS, _PER_COMPONENT * sample.n_components)
        subclusters = sample.subclusters(min(count, len(sample.cells) // _FEWEST_CELLS + 1))
        cells = indicator(subclusters, weights=sample.sizes)
        sizes = cells.sum(axis=1)
        means = cells / sizes[:, None]
        centres = means @ sample.centres
        steps = []
        if k > 0:
            steps.append(centres - means @ kernels[k - 1].mean_ancestors())
        if k < len(kernels):
            steps.append(means @ kernels[k].mean_descendants() - centres)
        intervals = np.linspace(-1, 1, 2 * _STEPS + 1)[:, None]
        ways = np.where(intervals < 0, steps[0][:, None], steps[-1][:, None])
        paths = (centres[:, None] + intervals * ways).astype(np.float32)
        grid = np.interp(intervals[:, 0], [-1, 0, 1], padded(times)[k : k + 3])
        homes = sample.components[np.unique(subclusters, return_index=True)[1]]
        paths = np.stack([_aligned(sample, *own) for own in zip(paths, homes, strict=True)])
        # The weights of neighbouring samples add up to 1 at every time.
        nearness = 1 - np.abs(np.arange(0.5 - _STEPS, _STEPS)) / _STEPS
        return cls(
            ((paths[:, 1:] + paths[:, :-1]) / 2).reshape(-1, paths.shape[2]),
            (np.diff(paths, axis=1) / 2).reshape(-1, paths.shape[2]),
            np.tile((grid[1:] + grid[:-1]) / 2, len(sizes)),
            np.tile(np.diff(grid) / 2, len(sizes)),
            np.outer(sizes / sizes.sum(), nearness).ravel().astype(np.float32),
            _variance(sample.centres - centres[subclusters], paths),
        )

    def passing(self, points: Array, variance: float) -> Passing:
        """Measure points, under a kernel of this variance."""
        lengths = np.square(self.halves).sum(axis=1) + np.float32(1e-12 * variance)
        centre = self.middles.mean(axis=0)
        offsets = ((self.middles - centre) * self.halves).sum(axis=1)

        def measure(rows: slice) -> Array:
            along = ((points[rows] - centre) @ self.halves.T - offsets) / lengths
            inside = along.clip(-1, 1)
            cost = squared_distances(points[rows], self.middles)
            cost -= inside * (2 * along - inside) * lengths
            least = cost.min(axis=1)
            near = np.exp(np.maximum((least[:, None] - cost) / (2 * _WIDTH * variance), -15))
            evidence = np.log(near**_WIDTH @ self.weights) - least / (2 * variance)
            # On a stretch that is short beside the kernel, a point's place says little.
            shifts = self.weights * self.half_times * lengths / (lengths + _WIDTH * variance)
            times = near @ (self.weights * self.times) + (near * inside) @ shifts
            return np.stack([evidence, times / (near @ self.weights), least.clip(0)])

        parts = in_threads(measure, chunks(len(points), _PAIRS // len(lengths) + 1))
        return Passing(*np.hstack(parts))


def padded(times: Array) -> Array:
    """Add a time before the first and after the last, as far off as their other neighbours."""
    return np.pad(times, 1, "reflect", reflect_type="odd")


def _aligned(sample: Metacells, path: Array, component: int) -> Array:
    """Turn the middle of a track towards the directions in which the cells around it are drawn out.

    The couplings know where a sample comes from and goes, but only roughly how it lies at that
    moment. Cells that run ahead or behind show that.
    """
    own, steps = np.flatnonzero(sample.components == component), path - path[_STEPS]
    gaps = np.square(sample.centres[own] - path[_STEPS]).sum(axis=1)
    around = sample.centres[own[gaps.argsort(kind="stable")[:_SURROUNDINGS]]]
    around = around - around.mean(axis=0)
    drawn_out = around.T @ around / (np.square(around).mean() + 1e-30)
    # A few cells show no direction, so they count against as many as there are dimensions.
    turned = steps @ drawn_out + steps * steps.shape[1]
    lengths = np.linalg.norm([steps, turned], axis=2, keepdims=True) + 1e-30
    fading = 1 - np.linspace(-1, 1, len(path), dtype=np.float32)[:, None] ** 2
    return np.asarray(path + fading**2 * (turned * lengths[0] / lengths[1] - steps))


def _variance(offsets: Array, paths: Array) -> float:
    """Return the variance along the main axis of the offsets, which is never 0."""
    main = np.linalg.norm(offsets, 2) ** 2 / len(offsets)
    return float(max(main, 1e-4 * np.square(np.diff(paths, axis=1)).sum(axis=2).mean(), 1e-20))


def blend(passings: list[Passing], priors: Array) -> Array:
    """Return samples × points: the probability that each point belongs with each sample."""
    with np.errstate(divide="ignore"):
        return np.asarray(softmax([own.evidence for own in passings] + np.log(priors), axis=0))
