"""The cells of one time point, gathered into states and groups."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.cluster import hierarchy

from ..arrays import Array, chunks, members
from .groups import find_groups
from .neighbours import nearest
from .shape import noise_level, signal

_STATES = 1024
_STATES_PER_GROUP = 48
_MOST_STATES = 4096
_STRETCH = 3
_RARE = 1 / 16
"""This share of the states is seeded where the others leave cells farthest away."""


@dataclass(frozen=True)
class Census:
    """A state is one cell or, in a large sample, a handful of neighbours."""

    cells: Array
    states: Array
    """The state of each cell."""
    seeds: Array
    """The position of one cell of each state."""
    places: Array
    """The mean position of each state's cells."""
    sizes: Array
    groups: Array
    """The group of each state."""
    kinds: Array
    """The kind of each state's cells, under the rules of transition."""
    counts: Array | int = 1
    """How many cells each of `cells` stands for: more than one once they are lumped."""

    @property
    def n_groups(self) -> int:
        return int(self.groups.max()) + 1

    @property
    def shares(self) -> Array:
        """Each group's share of the cells."""
        return np.asarray(np.bincount(self.groups, self.sizes) / self.sizes.sum())

    @cached_property
    def noise(self) -> float:
        """The variance of the places' noise in one dimension."""
        return noise_level(self.places, self.groups)

    @cached_property
    def signal(self) -> Array:
        """The places without their noise, in coordinates of their own."""
        return signal(self.places, self.noise)

    @cached_property
    def lens(self) -> Array:
        """A map after which distances count differences between cells more than their noise."""
        return _lens(self.seeds)

    @cached_property
    def _tree(self) -> Array:
        return np.asarray(hierarchy.ward(self.signal))

    @property
    def order(self) -> Array:
        """The states, with those that are alike side by side."""
        return hierarchy.leaves_list(self._tree) if len(self.sizes) > 1 else np.zeros(1, int)

    def pieces(self, count: int) -> Array:
        """Return each state's piece, of about `count` compact ones. None mixes groups or kinds."""
        cuts = hierarchy.fcluster(self._tree, count, "maxclust") if len(self.sizes) > 1 else 0
        keys = (cuts * self.n_groups + self.groups) * (self.kinds.max() + 1) + self.kinds
        return np.asarray(np.unique(keys, return_inverse=True)[1])

    def find(self, cells: Array) -> Array:
        """Return where among its cells some cells of the data are, or −1."""
        order = self.cells.argsort(kind="stable")
        places = order[self.cells[order].searchsorted(cells).clip(max=len(order) - 1)]
        return np.where(self.cells[places] == cells, places, -1)

    def sums(self, values: Array) -> Array:
        """Add up rows of the cells, state by state."""
        return np.asarray(members(self.states, len(self.sizes), self.counts) @ values)

    def means(self, values: Array) -> Array:
        """Average rows of the cells, state by state."""
        return np.asarray((self.sums(values).T / self.sizes).T)


def take_census(points: Array, cells: Array, kinds: Array | None = None) -> Census:
    """Gather cells, each with its own kind. Neither their order nor any seed matters."""
    own = np.zeros(len(cells), dtype=np.int8) if kinds is None else kinds[cells]
    census = _gather(points, cells, own, _STATES)
    wanted = min(_STATES_PER_GROUP * census.n_groups, _MOST_STATES)
    enough = min(wanted, len(cells)) <= 1.25 * _STATES
    return census if enough else _gather(points, cells, own, wanted)


def _gather(points: Array, cells: Array, kinds: Array, n_states: int) -> Census:
    order = np.lexsort(points[cells, :3].T[::-1])
    if len(cells) <= n_states:
        places, sizes = points[cells[order]], np.ones(len(cells))
        groups = find_groups(places)
        return Census(
            cells, order.argsort(), places, places, sizes, groups, kinds[order].astype(int)
        )

    chosen = _seeds(points, cells, kinds, order, n_states)
    seeds, lens = points[cells[chosen]], _lens(points[cells[chosen]])
    marks, states, sums = seeds @ lens, np.empty(len(cells), dtype=int), np.zeros(seeds.shape)
    for rows in chunks(len(cells)):
        part = points[cells[rows]]
        seen = part @ lens
        for kind in np.unique(kinds[chosen]):
            own, alike = kinds[rows] == kind, np.flatnonzero(kinds[chosen] == kind)
            states[rows][own] = alike[nearest(seen[own], marks[alike])[0]]
        sums += members(states[rows], len(seeds)) @ part.astype(float)
    sizes = np.bincount(states, minlength=len(seeds)).astype(float)
    used = sizes > 0  # Of equal seeds, the first gets all cells.
    places = (sums[used] / sizes[used, None]).astype(np.float32)
    states, groups = (used.cumsum() - 1)[states], find_groups(places)
    return Census(
        cells, states, seeds[used], places, sizes[used], groups, kinds[chosen][used].astype(int)
    )


def _seeds(points: Array, cells: Array, kinds: Array, order: Array, n_states: int) -> Array:
    """Return the places among `cells` of the states' first cells. Every kind has one."""
    rng, n_rare = np.random.default_rng(0), round(_RARE * n_states)
    drawn = order[rng.choice(len(cells), min(len(cells), 16 * n_states), False)]
    usual, others = np.split(drawn, [n_states - n_rare])
    gaps = nearest(points[cells[others]], points[cells[usual]])[1]
    chosen = np.r_[usual, others[gaps.argsort()[-n_rare:]]]
    missed = order[~np.isin(kinds, kinds[chosen])[order]]
    return np.asarray(np.r_[chosen, missed[np.unique(kinds[missed], return_index=True)[1]]])


def _lens(points: Array) -> Array:
    """Return a map that stretches the directions in which cells vary more than noise does.

    Cells would otherwise be gathered by their noise, and a state would blur their differences.
    """
    _, spreads, axes = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)
    return np.asarray(axes.T * (spreads / (np.median(spreads) + 1e-30)).clip(1, _STRETCH))
