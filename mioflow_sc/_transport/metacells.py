"""The cells of one time, gathered into metacells. Neither their order nor any seed matters."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.cluster import hierarchy

from .._utils.arrays import (
    CHUNK_PAIRS,
    Array,
    blocks,
    chunks,
    first_of_each,
    indicator,
    nearest,
    normalize_rows,
    renumber,
    squared_distances,
)
from .._utils.threads import in_threads
from .components import denoise, find_components

_N_METACELLS = (1024, 1536)
"""A sample of n cells gets 8 √n, within these bounds. They bound the size of a plan."""
_CANDIDATES = 16
"""Cells per metacell from which the seeds are chosen, and refined. It bounds the time."""
_RARE = 1 / 16
"""This share of the metacells is seeded where the others leave cells farthest away. Set by hand."""
_MOST_STRETCH = 3
"""The largest factor of `_stretching`. Set by hand."""
_N_NEAREST = 6
"""Metacells from which a value is carried over to a point. Set by hand."""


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
    """Of each metacell's cells, under the rules of transition."""
    counts: Array | int = 1
    """How many cells each of `cells` stands for: more than one if they are `CellGroups`."""
    known_components: Array | None = None

    @property
    def shares(self) -> Array:
        """Each metacell's share of the cells."""
        return self.sizes / self.sizes.sum()

    @cached_property
    def components(self) -> Array:
        """Each metacell's component: the cells that no gap keeps from it."""
        if self.known_components is None:
            return find_components(self.centres)
        return self.known_components

    @property
    def n_components(self) -> int:
        return int(self.components.max()) + 1

    @cached_property
    def denoised(self) -> Array:
        """The centres without their noise, in coordinates of their own."""
        return denoise(self.centres, self.components)

    @cached_property
    def _tree(self) -> Array:
        return hierarchy.ward(self.denoised)

    @property
    def order(self) -> Array:
        """The metacells, with those that are alike side by side."""
        return hierarchy.leaves_list(self._tree) if len(self.sizes) > 1 else np.zeros(1, int)

    def subclusters(self, count: int) -> Array:
        """Return each metacell's subcluster, of about `count`. None mixes components or types."""
        cuts = hierarchy.fcluster(self._tree, count, "maxclust") if len(self.sizes) > 1 else 0
        n_types = self.type_codes.max() + 1
        return renumber((cuts * self.n_components + self.components) * n_types + self.type_codes)

    def reweighted(self, counts: Array) -> tuple[Metacells, Array]:
        """Return these with new counts of their cells, and which metacells are left."""
        kept = counts > 0
        left, labels = np.unique(self.labels[kept], return_inverse=True)
        sample = Metacells(
            cells=self.cells[kept],
            labels=labels,
            states=labels,
            centres=self.centres[left],
            sizes=np.bincount(labels, counts[kept]),
            type_codes=self.type_codes[left],
            counts=counts[kept],
            # Fewer cells would show them less clearly.
            known_components=renumber(self.components[left]),
        )
        return sample, left

    def find(self, cells: Array) -> Array:
        """Return where among its cells some cells of the data are, or −1."""
        order = self.cells.argsort(kind="stable")
        indices = order[self.cells[order].searchsorted(cells).clip(max=len(order) - 1)]
        return np.where(self.cells[indices] == cells, indices, -1)

    def sums(self, values: Array) -> Array:
        """Add up rows of the cells, metacell by metacell."""
        return indicator(self.labels, len(self.sizes), self.counts) @ values

    def means(self, values: Array) -> Array:
        """Average rows of the cells, metacell by metacell."""
        return (self.sums(values).T / self.sizes).T

    @cached_property
    def _stretch(self) -> Array:
        return _stretching(self.centres)

    def weights_at(self, points: Array, origins: Array | None = None) -> sparse.csr_array:
        """Return (n_points, n_metacells) weights that sum to 1, on the few nearest to each point.

        Whatever is known of the metacells is carried over to any point by these. A point that was
        moved from the metacell in `origins` keeps to its type. It leaves that metacell out, as
        their common noise would keep it the nearest.
        """
        k = min(_N_NEAREST, len(self.sizes) // 4 + 1)
        stretch = self._stretch
        centres = self.centres @ stretch

        def weigh(rows: slice) -> sparse.csr_array:
            cost = squared_distances(points[rows].astype(np.float32) @ stretch, centres)
            if origins is not None:
                cost[self.type_codes[origins[rows], None] != self.type_codes] = np.inf
                cost[np.arange(len(cost)), origins[rows]] = 1e30  # It serves if nothing else does.
            near = cost.argpartition(k - 1, axis=1)[:, :k]
            cost = np.take_along_axis(cost, near, axis=1).astype(float)
            cost -= cost.min(axis=1, keepdims=True)
            width = np.where(cost < 1e29, cost, 0).mean(axis=1, keepdims=True) + 1e-30
            weights = normalize_rows(np.exp(-cost / width) * self.sizes[near])
            entries = (weights.ravel(), near.ravel(), np.arange(0, near.size + 1, k))
            return sparse.csr_array(entries, (len(near), len(centres)))

        parts = in_threads(weigh, chunks(len(points), CHUNK_PAIRS // len(centres)))
        return sparse.vstack(parts, "csr")


def _stretching(points: Array) -> Array:
    """Return a linear map that stretches the directions in which cells vary more than noise does.

    Cells would otherwise be matched by their noise, and a metacell would blur their differences.
    """
    _, singular, axes = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)
    return axes.T * (singular / (np.median(singular) + 1e-30)).clip(1, _MOST_STRETCH)


@dataclass(frozen=True)
class Seeds:
    """Some cells of the data, and those among them that found the metacells."""

    cells: Array
    candidates: Array
    seeds: Array

    @classmethod
    def from_cells(cls, points: Array, cells: Array, type_codes: Array) -> Seeds:
        """Choose the seeds. Every type has one, and in a small sample all cells are seeds.

        Identical cells share a seed, as nothing but their order could tell them apart.
        """
        distinct = _sort_distinct(points, cells, type_codes)
        count = int(np.clip(8 * len(cells) ** 0.5, *_N_METACELLS))
        if len(distinct) <= count:
            return cls(cells, distinct, distinct)
        n_candidates = min(len(distinct), _CANDIDATES * count)
        candidates = distinct[np.random.default_rng(0).choice(len(distinct), n_candidates, False)]
        # A random draw would miss rare states, so the farthest of the other candidates are added.
        n_rare = round(_RARE * count)
        seeds, others = np.split(candidates, [count - n_rare])
        gaps = nearest(points[others], points[seeds])[1]
        seeds = np.r_[seeds, others[gaps.argsort()[-n_rare:]]]
        missed = distinct[~np.isin(type_codes[distinct], type_codes[seeds])]
        return cls(cells, candidates, np.r_[seeds, missed[first_of_each(type_codes[missed])]])

    def aggregate(
        self, points: Array, type_codes: Array, metric: Callable[[Array], Array]
    ) -> tuple[Metacells, Array]:
        """Let each cell join the nearest seed of its type, after one step of k-means on them.

        Also return the seeds that got cells.
        """
        cells = self.cells
        seeds = self.seeds
        seed_types = type_codes[seeds].astype(int)
        labels = np.empty(len(cells), dtype=int)
        if len(seeds) == len(cells):
            labels[cells.argsort()] = seeds.argsort()
            sizes = np.ones(len(cells))
            return Metacells(cells, labels, labels, points[seeds], sizes, seed_types), seeds

        centres = metric(points[seeds])
        stretch = _stretching(centres)
        centres = centres @ stretch
        candidates = metric(points[self.candidates]) @ stretch
        joined = _nearest_of_type(candidates, type_codes[self.candidates], centres, seed_types)
        members = indicator(joined, len(seeds))
        counts = members.sum(axis=1)[:, None]
        centres = np.where(counts, members @ candidates / counts.clip(1), centres)
        centres = centres.astype(np.float32)

        sums = np.zeros((len(seeds), points.shape[1]))
        for rows in chunks(len(cells)):
            x = points[cells[rows]]
            codes = type_codes[cells[rows]]
            labels[rows] = _nearest_of_type(metric(x) @ stretch, codes, centres, seed_types)
            sums += indicator(labels[rows], len(seeds)) @ x.astype(float)
        sizes = np.bincount(labels, minlength=len(seeds)).astype(float)
        used = sizes > 0
        means = (sums[used] / sizes[used, None]).astype(np.float32)
        labels = used.cumsum()[labels] - 1
        return Metacells(cells, labels, labels, means, sizes[used], seed_types[used]), seeds[used]


def _sort_distinct(points: Array, cells: Array, type_codes: Array) -> Array:
    """Sort cells by their coordinates, and leave out those that equal the one before."""
    # Sorting by all coordinates is slow, so only the cells that tie in the first get that.
    ordered = cells[points[cells, 0].argsort(kind="stable")]
    first = points[ordered, 0]
    equal = first[1:] == first[:-1]
    tied = np.flatnonzero(np.r_[False, equal] | np.r_[equal, False])
    rows = np.c_[points[ordered[tied]], type_codes[ordered[tied]]]
    order = np.lexsort(rows.T[::-1])
    ordered[tied] = ordered[tied[order]]
    rows = rows[order]
    return np.delete(ordered, tied[1:][(rows[1:] == rows[:-1]).all(axis=1)])


def _nearest_of_type(points: Array, codes: Array, centres: Array, centre_codes: Array) -> Array:
    indices = np.empty(len(points), dtype=int)
    for code in np.unique(codes):
        alike = np.flatnonzero(centre_codes == code)
        indices[codes == code] = alike[nearest(points[codes == code], centres[alike])[0]]
    return indices


def join_metacells(parts: Sequence[Metacells], cells: Array) -> Metacells:
    """Return the metacells of some disjoint parts of `cells` as one sample."""
    if len(parts) == 1:
        return parts[0]
    labels = np.empty(len(cells), dtype=int)
    for part, block in zip(parts, blocks(len(part.sizes) for part in parts), strict=True):
        indices = part.find(cells)
        labels[indices >= 0] = block.start + part.labels[indices[indices >= 0]]
    columns = zip(*((part.centres, part.sizes, part.type_codes) for part in parts), strict=True)
    centres, sizes, type_codes = map(np.concatenate, columns)
    return Metacells(cells, labels, labels, centres, sizes, type_codes)
