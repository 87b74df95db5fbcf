"""The cells of one time point, aggregated into metacells.

Gathering cells into metacells. Neither the order of the cells nor any seed matters.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.cluster import hierarchy

from .._utils.arrays import Array, chunks, indicator, nearest, squared_distances
from .._utils.threads import in_threads
from .components import find_components, noise_level, signal

_STRETCH = 3
_NEIGHBOURS = 6
_PAIRS = 2**19


@dataclass(frozen=True)
class Metacells:
    """A metacell is one cell or, in a large sample, a handful of neighbours."""

    cells: Array
    labels: Array
    """The metacell of each cell."""
    states: Array
    """The state of each cell in the chain: its metacell, or a clone's part of that."""
    centres: Array
    """The mean position of each metacell's cells."""
    sizes: Array
    type_codes: Array
    """The kind of each metacell's cells, under the rules of transition."""
    counts: Array | int = 1
    """How many cells each of `cells` stands for: more than one once they are lumped."""

    @cached_property
    def components(self) -> Array:
        """Each metacell's component: the cells that no gap keeps from it."""
        return find_components(self.centres)

    @property
    def n_components(self) -> int:
        return int(self.components.max()) + 1

    @cached_property
    def signal(self) -> Array:
        """The centres without their noise, in coordinates of their own."""
        return signal(self.centres, noise_level(self.centres, self.components))

    @cached_property
    def _tree(self) -> Array:
        return np.asarray(hierarchy.ward(self.signal))

    @property
    def order(self) -> Array:
        """The metacells, with those that are alike side by side."""
        return hierarchy.leaves_list(self._tree) if len(self.sizes) > 1 else np.zeros(1, int)

    def subclusters(self, count: int) -> Array:
        """Return each metacell's subcluster, of about `count`. None mixes components or kinds."""
        cuts = hierarchy.fcluster(self._tree, count, "maxclust") if len(self.sizes) > 1 else 0
        keys = (cuts * self.n_components + self.components) * (
            self.type_codes.max() + 1
        ) + self.type_codes
        return np.asarray(np.unique(keys, return_inverse=True)[1])

    def reweighted(self, counts: Array) -> tuple[Metacells, Array]:
        """Return these with new counts of their cells, and which metacells are left.

        They keep their components, which fewer cells would show less clearly.
        """
        own = counts > 0
        left, labels = np.unique(self.labels[own], return_inverse=True)
        sizes, known = np.bincount(labels, counts[own]), self.components[left]
        parts = (self.centres[left], sizes, self.type_codes[left], counts[own])
        found = Metacells(self.cells[own], labels, labels, *parts)
        found.__dict__["components"] = np.unique(known, return_inverse=True)[1]
        return found, left

    def find(self, cells: Array) -> Array:
        """Return where among its cells some cells of the data are, or −1."""
        order = self.cells.argsort(kind="stable")
        places = order[self.cells[order].searchsorted(cells).clip(max=len(order) - 1)]
        return np.where(self.cells[places] == cells, places, -1)

    def sums(self, values: Array) -> Array:
        """Add up rows of the cells, metacell by metacell."""
        return np.asarray(indicator(self.labels, len(self.sizes), self.counts) @ values)

    def means(self, values: Array) -> Array:
        """Average rows of the cells, metacell by metacell."""
        return np.asarray((self.sums(values).T / self.sizes).T)

    @cached_property
    def _stretch(self) -> Array:
        return stretching(self.centres)

    def around(self, points: Array, homes: Array | None = None) -> sparse.csr_array:
        """Return points × metacells: weights that sum to 1, on the few nearest to each point.

        Whatever is known of the metacells is carried over to any point by these. A point that was
        moved from one of `homes` keeps to its kind. It leaves that metacell out, as their common
        noise would keep it the nearest.
        """
        k, stretch = min(_NEIGHBOURS, len(self.sizes) // 4 + 1), self._stretch
        marks = self.centres @ stretch

        def weigh(rows: slice) -> sparse.csr_array:
            cost = squared_distances(points[rows].astype(np.float32) @ stretch, marks)
            if homes is not None:
                cost[self.type_codes[homes[rows], None] != self.type_codes] = np.inf
                cost[np.arange(len(cost)), homes[rows]] = 1e30
            near = cost.argpartition(k - 1, axis=1)[:, :k]
            cost = np.take_along_axis(cost, near, axis=1).astype(float)
            cost -= cost.min(axis=1, keepdims=True)
            width = np.where(cost < 1e29, cost, 0).mean(axis=1, keepdims=True) + 1e-30
            weights = np.exp(-cost / width) * self.sizes[near]
            weights /= weights.sum(axis=1, keepdims=True)
            entries = (weights.ravel(), near.ravel(), np.arange(0, near.size + 1, k))
            return sparse.csr_array(entries, (len(near), len(marks)))

        return sparse.vstack(in_threads(weigh, chunks(len(points), _PAIRS // len(marks))), "csr")


def stretching(points: Array) -> Array:
    """Return a map that stretches the directions in which cells vary more than noise does.

    Cells would otherwise be matched by their noise, and a metacell would blur their differences.
    """
    _, spreads, axes = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)
    return np.asarray(axes.T * (spreads / (np.median(spreads) + 1e-30)).clip(1, _STRETCH))


_METACELLS = (1024, 1536)
"""A sample of n cells gets 8 √n, within these bounds."""
_DRAWN = 16
"""Cells per metacell from which the seeds are chosen, and refined."""
_RARE = 1 / 16
"""This share of the metacells is seeded where the others leave cells farthest away."""


@dataclass(frozen=True)
class Seeds:
    """Some cells of the data, and those among them that found the metacells."""

    cells: Array
    drawn: Array
    seeds: Array

    @classmethod
    def from_cells(cls, points: Array, cells: Array, kinds: Array) -> Seeds:
        """Choose the seeds. Every kind has one, and in a small sample all cells are seeds.

        Identical cells share a seed, as nothing but their order could tell them apart.
        """
        ordered = _distinct(points, cells, kinds)
        if len(ordered) <= (count := int(np.clip(8 * len(cells) ** 0.5, *_METACELLS))):
            return cls(cells, ordered, ordered)
        rng, n_rare = np.random.default_rng(0), round(_RARE * count)
        drawn = ordered[rng.choice(len(ordered), min(len(ordered), _DRAWN * count), False)]
        usual, others = np.split(drawn, [count - n_rare])
        gaps = nearest(points[others], points[usual])[1]
        seeds = np.r_[usual, others[gaps.argsort()[-n_rare:]]]
        missed = ordered[~np.isin(kinds[ordered], kinds[seeds])]
        firsts = np.unique(kinds[missed], return_index=True)[1]
        return cls(cells, drawn, np.r_[seeds, missed[firsts]])

    def aggregate(
        self, points: Array, kinds: Array, metric: Callable[[Array], Array]
    ) -> tuple[Metacells, Array]:
        """Let each cell join the nearest seed of its kind, after one step of k-means on them.

        Also return the seeds that got cells.
        """
        cells, seeds = self.cells, self.seeds
        labels, own = np.empty(len(cells), dtype=int), kinds[seeds].astype(int)
        if len(seeds) == len(cells):
            labels[cells.argsort()] = seeds.argsort()
            return Metacells(cells, labels, labels, points[seeds], np.ones(len(cells)), own), seeds

        stretch = stretching(marks := metric(points[seeds]))
        marks, seen = marks @ stretch, metric(points[self.drawn]) @ stretch
        joined = indicator(_nearest_alike(seen, kinds[self.drawn], marks, own), len(seeds))
        counts = joined.sum(axis=1)[:, None]
        marks = np.where(counts, joined @ seen / counts.clip(1), marks).astype(np.float32)
        sums = np.zeros((len(seeds), points.shape[1]))
        for rows in chunks(len(cells)):
            part = points[cells[rows]]
            labels[rows] = _nearest_alike(metric(part) @ stretch, kinds[cells[rows]], marks, own)
            sums += indicator(labels[rows], len(seeds)) @ part.astype(float)
        sizes = np.bincount(labels, minlength=len(seeds)).astype(float)
        used = sizes > 0
        centres = (sums[used] / sizes[used, None]).astype(np.float32)
        labels = used.cumsum()[labels] - 1
        return Metacells(cells, labels, labels, centres, sizes[used], own[used]), seeds[used]


def _distinct(points: Array, cells: Array, kinds: Array) -> Array:
    """Sort cells by their coordinates, and leave out those that equal the one before."""
    ordered = cells[points[cells, 0].argsort(kind="stable")]
    first, twins = points[ordered, 0], np.zeros(len(cells), dtype=bool)
    equal = first[1:] == first[:-1]
    tied = np.flatnonzero(np.r_[False, equal] | np.r_[equal, False])
    keys = np.c_[points[ordered[tied]], kinds[ordered[tied]]]
    order = np.lexsort(keys.T[::-1])
    ordered[tied], keys = ordered[tied[order]], keys[order]
    twins[tied[1:]] = (keys[1:] == keys[:-1]).all(axis=1)
    return np.asarray(ordered[~twins])


def _nearest_alike(points: Array, kinds: Array, marks: Array, kinds_of_marks: Array) -> Array:
    found = np.empty(len(points), dtype=int)
    for kind in np.unique(kinds):
        alike = np.flatnonzero(kinds_of_marks == kind)
        found[kinds == kind] = alike[nearest(points[kinds == kind], marks[alike])[0]]
    return found


def join(parts: Sequence[Metacells], cells: Array) -> Metacells:
    """Return the metacells of some disjoint parts of `cells` as one sample."""
    if len(parts) == 1:
        return parts[0]
    labels, offset = np.empty(len(cells), dtype=int), 0
    for part in parts:
        places = part.find(cells)
        labels[places >= 0] = offset + part.labels[places[places >= 0]]
        offset += len(part.sizes)
    columns = zip(*((part.centres, part.sizes, part.type_codes) for part in parts), strict=True)
    centres, sizes, kinds = map(np.concatenate, columns)
    return Metacells(cells, labels, labels, centres, sizes, kinds)
