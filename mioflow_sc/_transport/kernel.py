"""The transition kernel of one interval, from the cells of one time to those of the next."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from .._utils.arrays import Array, indicator, squared_distances
from . import settings
from .clones import with_clones
from .components import noise_level, signal
from .coupling import Coupling, diffusion
from .metacells import Metacells

Factors = tuple[sparse.csr_array, sparse.csr_array, sparse.csr_array]


@dataclass(frozen=True)
class Kernel:
    """Cells have the links of their metacell and, if they are barcoded, links to their mates."""

    earlier: Metacells
    later: Metacells
    links: sparse.csr_array
    """Earlier × later metacells. Rows sum to 1."""
    mates: sparse.csr_array
    """Earlier × later states. What a row lacks of a sum of 1 follows the metacell's links."""
    growth: Array
    """The factor by which each earlier metacell multiplies; 1 without growth."""
    mass: Array
    """The mass that each earlier metacell sends, over its share of the sample."""
    sinks: Array
    """The mask of the earlier metacells without sampled descendants. Their links lead to the
    nearest cells of other lineages."""
    orphans: Array
    """The mask of the later metacells without sampled ancestors. Their links are such links too."""

    @property
    def offspring(self) -> Array:
        """How much each earlier cell counts as an ancestor of the later sample."""
        return np.asarray(self.mass[self.earlier.labels])

    @property
    def lost(self) -> Array:
        """The mask of the earlier cells whose descendants were not sampled."""
        return np.asarray(self.sinks[self.earlier.labels])

    @cached_property
    def factors(self) -> Factors:
        """Stochastic matrices whose product is earlier × later cells, and is never formed.

        They lead from cells to their metacells and states, across the interval, and back to cells.
        """
        earlier, later = self.earlier, self.later
        leave, cross, arrive = indicator(earlier.labels).T, self.links, indicator(later.labels)
        if self.mates.nnz:
            totals = self.mates.sum(axis=1)
            own = totals[earlier.states, None]
            leave = sparse.hstack([leave * (1 - own), indicator(earlier.states).T * own])
            cross = sparse.block_diag([cross, self.mates / (totals[:, None] + 1e-300)])
            arrive = sparse.vstack([arrive, indicator(later.states)])
        arrive = arrive * later.counts
        leave = leave.tocsr()
        leave.eliminate_zeros()
        return leave, cross.tocsr(), (arrive / arrive.sum(axis=1)[:, None]).tocsr()

    def mean_descendants(self) -> Array:
        """Return the mean position that each earlier metacell leads to."""
        return np.asarray(self.links @ self.later.centres)

    def mean_ancestors(self) -> Array:
        """Return the mean position that each later metacell comes from."""
        joint = self.links.T * (self.mass * self.earlier.sizes)
        return np.asarray(joint @ self.earlier.centres / joint.sum(axis=1)[:, None])

    def pull(self, values: Array) -> Array:
        """Return, for each earlier cell, the mean of `values` over the cells that it may become."""
        leave, cross, arrive = self.factors
        return np.asarray(leave @ (cross @ (arrive @ values)))

    def between(self, codes: Array, n_codes: int, weights: Array) -> Array:
        """Sum it by the `codes` that all cells have, with `weights` on the earlier ones."""
        leave, cross, arrive = self.factors
        earlier = indicator(codes[self.earlier.cells], n_codes, weights * self.earlier.counts)
        later = indicator(codes[self.later.cells], n_codes)
        return np.asarray((earlier @ leave @ cross @ (arrive @ later.T)).toarray())

    def push(self, weights: Array) -> Array:
        """Pass the earlier cells' weights on to the later cells."""
        leave, cross, arrive = self.factors
        return np.asarray(weights @ leave @ cross @ arrive)


def build_kernel(
    coupling: Coupling,
    earlier: Metacells,
    later: Metacells,
    chance: float,
    clones: Array | None,
    *,
    first: bool,
) -> Kernel:
    """Return the kernel P = D π, with the rows of π as probabilities, as the clones correct it."""
    problem, rows = coupling.problem, coupling.rows()
    points, scale = problem.earlier.points, problem.scale
    points = signal(points, noise_level(points)).astype(np.float32)
    distances = squared_distances(points, points)
    distances[earlier.type_codes[:, None] != earlier.type_codes] = np.inf
    spread = diffusion(distances, problem.earlier.shares, chance**2 * settings.DIFFUSION * scale)
    rows, mass = spread @ rows, spread @ coupling.offspring
    sinks, orphans = coupling.sinks, coupling.orphans
    mates = sparse.csr_array((earlier.states.max() + 1, later.states.max() + 1))
    if clones is not None and (
        guided := with_clones(problem, earlier, later, clones, rows, distances / scale, first=first)
    ):
        rows, mates, proven = guided
        mass, sinks = np.maximum(mass, proven * problem.growth), sinks & (proven < settings.LOST)
        orphans[later.labels[np.isin(later.states, mates.indices)]] = False
    # Cells that the rules leave without an ancestor get the nearest, with next to no probability.
    rows *= ~problem.mask.barred(earlier.type_codes, later.type_codes)
    rows[problem.mask.orphans(earlier.type_codes, later.type_codes)] *= np.float32(1e-10)
    order = problem.later.metacells.order
    links = sparsified(rows[:, order], mass * earlier.sizes)[:, order.argsort()]
    return Kernel(earlier, later, links, mates, problem.growth, mass.clip(1e-30), sinks, orphans)


def sparsified(rows: Array, masses: Array) -> sparse.csr_array:
    """Return sparse rows of probabilities that equal the dense ones on average.

    Strong links stay as they are, and weak ones are drawn by systematic sampling along the columns.
    Keeping only the strongest would make every fate surer than it is. Under the rows' `masses`,
    each column keeps its likeliest ancestors too.
    """
    joint = rows * (masses / masses.max()).clip(1e-10).astype(np.float32)[:, None]
    joint /= joint.sum(axis=0) + np.float32(1e-37)
    kept = np.maximum(settings.LINKS * rows, settings.PARENTS * joint).clip(max=1)
    kept[joint.argmax(axis=0), np.arange(rows.shape[1])] = 1
    starts = np.random.default_rng(0).random(len(kept), np.float32)
    marks = np.floor(np.c_[starts, kept].cumsum(axis=1))
    i, j = np.nonzero((marks[:, 1:] > marks[:, :-1]) | (kept == 1))
    values = rows[i, j].astype(float).clip(1e-30) / kept[i, j]
    return sparse.csr_array((values / np.bincount(i, values)[i], (i, j)), kept.shape)
