"""Gathering cells into metacells. Neither the order of the cells nor any seed matters."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, chunks, members
from .metacells import Metacells, stretching
from .neighbours import nearest

_METACELLS = (1024, 1536)
"""A sample of n cells gets 8 √n, within these bounds."""
_DRAWN = 16
"""Cells per metacell from which the seeds are chosen, and refined."""
_RARE = 1 / 16
"""This share of the metacells is seeded where the others leave cells farthest away."""


@dataclass(frozen=True)
class Seeded:
    """Some cells of the data, and those among them that found the metacells."""

    cells: Array
    drawn: Array
    seeds: Array

    @classmethod
    def of(cls, points: Array, cells: Array, kinds: Array) -> Seeded:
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
        joined = members(_nearest_alike(seen, kinds[self.drawn], marks, own), len(seeds))
        counts = joined.sum(axis=1)[:, None]
        marks = np.where(counts, joined @ seen / counts.clip(1), marks).astype(np.float32)
        sums = np.zeros((len(seeds), points.shape[1]))
        for rows in chunks(len(cells)):
            part = points[cells[rows]]
            labels[rows] = _nearest_alike(metric(part) @ stretch, kinds[cells[rows]], marks, own)
            sums += members(labels[rows], len(seeds)) @ part.astype(float)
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
    columns = zip(*((part.centres, part.sizes, part.kinds) for part in parts), strict=True)
    centres, sizes, kinds = map(np.concatenate, columns)
    return Metacells(cells, labels, labels, centres, sizes, kinds)
