"""The cells of one time point, gathered into states and groups."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.cluster import hierarchy

from ..arrays import Array, chunks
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
    def _tree(self) -> Array:
        return np.asarray(hierarchy.ward(self.signal))

    @property
    def order(self) -> Array:
        """The states, with those that are alike side by side."""
        return hierarchy.leaves_list(self._tree) if len(self.sizes) > 1 else np.zeros(1, int)

    def pieces(self, count: int) -> Array:
        """Return each state's piece, of about `count` compact ones. None spans two groups."""
        cuts = hierarchy.fcluster(self._tree, count, "maxclust") if len(self.sizes) > 1 else 0
        return np.asarray(np.unique(cuts * self.n_groups + self.groups, return_inverse=True)[1])

    @cached_property
    def _by_state(self) -> Array:
        return self.states.argsort(kind="stable")

    def find(self, cells: Array) -> Array:
        """Return where among its cells some cells of the data are, or −1."""
        order = self.cells.argsort(kind="stable")
        places = order[self.cells[order].searchsorted(cells).clip(max=len(order) - 1)]
        return np.where(self.cells[places] == cells, places, -1)

    def member(self, states: Array, turns: Array) -> Array:
        """Return the place of a cell of each state. Successive `turns` go round its cells."""
        sizes = self.sizes.astype(int)
        return np.asarray(self._by_state[(sizes.cumsum() - sizes)[states] + turns % sizes[states]])

    def sums(self, values: Array) -> Array:
        """Add up rows of the cells, state by state."""
        return np.asarray(_members(self.states, len(self.sizes)) @ values)

    def means(self, values: Array) -> Array:
        """Average rows of the cells, state by state."""
        return np.asarray((self.sums(values).T / self.sizes).T)


def take_census(points: Array, cells: Array) -> Census:
    """Gather cells. The result depends neither on their order nor on any seed."""
    census = _gather(points, cells, _STATES)
    wanted = min(_STATES_PER_GROUP * census.n_groups, _MOST_STATES)
    return _gather(points, cells, wanted) if min(wanted, len(cells)) > 1.25 * _STATES else census


def _gather(points: Array, cells: Array, n_states: int) -> Census:
    order = np.lexsort(points[cells, :3].T[::-1])
    if len(cells) <= n_states:
        places = points[cells[order]]
        return Census(
            cells, order.argsort(), places, places, np.ones(len(cells)), find_groups(places)
        )

    rng, n_rare = np.random.default_rng(0), round(_RARE * n_states)
    drawn = points[cells[order[rng.choice(len(cells), min(len(cells), 16 * n_states), False)]]]
    seeds, others = np.split(drawn, [n_states - n_rare])
    seeds = np.r_[seeds, others[nearest(others, seeds)[1].argsort()[-n_rare:]]]
    lens = _lens(seeds)
    marks, states, sums = seeds @ lens, np.empty(len(cells), dtype=int), np.zeros(seeds.shape)
    for rows in chunks(len(cells)):
        part = points[cells[rows]]
        states[rows] = nearest(part @ lens, marks)[0]
        sums += _members(states[rows], n_states) @ part.astype(float)
    sizes = np.bincount(states, minlength=n_states)
    used = sizes > 0  # Of equal seeds, the first gets all cells.
    places = (sums[used] / sizes[used, None]).astype(np.float32)
    states = (used.cumsum() - 1)[states]
    return Census(
        cells, states, seeds[used], places, sizes[used].astype(float), find_groups(places)
    )


def _lens(points: Array) -> Array:
    """Return a map that stretches the directions in which cells vary more than noise does.

    Cells would otherwise be gathered by their noise, and a state would blur their differences.
    """
    _, spreads, axes = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)
    return np.asarray(axes.T * (spreads / (np.median(spreads) + 1e-30)).clip(1, _STRETCH))


def _members(states: Array, n_states: int) -> sparse.csc_array:
    ones, starts = np.ones(len(states)), np.arange(len(states) + 1)
    return sparse.csc_array((ones, states, starts), shape=(n_states, len(states)))
