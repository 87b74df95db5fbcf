"""The transition kernel of one interval, from the cells of one time to those of the next."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from .._utils.arrays import (
    TINY,
    Array,
    gaussian_kernel,
    indicator,
    normalize_rows,
    normalize_sparse,
    squared_distances,
)
from . import settings
from .clones import update_by_clones
from .components import denoise
from .coupling import Coupling
from .metacells import Metacells

Factors = tuple[sparse.csr_array, sparse.csr_array, sparse.csr_array]


@dataclass(frozen=True)
class Kernel:
    """The stochastic matrix P, of (n_earlier_cells, n_later_cells), which is never formed.

    Cells have the links of their metacell and, if they are barcoded, links to their mates.
    """

    earlier: Metacells
    later: Metacells
    links: sparse.csr_array
    """From the earlier metacells to the later. Rows sum to 1."""
    mates: sparse.csr_array
    """From the earlier states to the later. What a row lacks of 1 follows the metacell's links."""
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
        return self.mass[self.earlier.labels]

    @property
    def cell_growth(self) -> Array:
        """The factor by which each earlier cell multiplies."""
        return self.growth[self.earlier.labels]

    @property
    def lost(self) -> Array:
        """The mask of the earlier cells whose descendants were not sampled."""
        return self.sinks[self.earlier.labels]

    @cached_property
    def factors(self) -> Factors:
        """Three stochastic matrices whose product is P.

        They lead from cells to their metacells and states, across the interval, and back to cells.
        """
        leave = indicator(self.earlier.labels).T
        cross = self.links
        arrive = indicator(self.later.labels)
        if self.mates.nnz:
            totals = self.mates.sum(axis=1)
            to_mates = totals[self.earlier.states, None]
            to_states = indicator(self.earlier.states).T
            leave = sparse.hstack([leave * (1 - to_mates), to_states * to_mates])
            cross = sparse.block_diag([cross, self.mates / (totals[:, None] + TINY)])
            arrive = sparse.vstack([arrive, indicator(self.later.states)])
        leave = leave.tocsr()
        leave.eliminate_zeros()
        return leave, cross.tocsr(), normalize_sparse(arrive * self.later.counts)

    def pull(self, values: Array) -> Array:
        """Return P values: each earlier cell's mean over the cells that it may become."""
        leave, cross, arrive = self.factors
        return leave @ (cross @ (arrive @ values))

    def push(self, weights: Array) -> Array:
        """Return weights P: the earlier cells' weights, passed on to the later cells."""
        leave, cross, arrive = self.factors
        return weights @ leave @ cross @ arrive

    def between_types(self, codes: Array, n_types: int, weights: Array | float) -> Array:
        """Sum P by the `codes` of all cells, with `weights` on the earlier: (n_types, n_types)."""
        leave, cross, arrive = self.factors
        earlier = indicator(codes[self.earlier.cells], n_types, weights * self.earlier.counts)
        later = indicator(codes[self.later.cells], n_types)
        return (earlier @ leave @ cross @ (arrive @ later.T)).toarray()


def build_kernel(
    coupling: Coupling,
    earlier: Metacells,
    later: Metacells,
    chance: float,
    clones: Array | None,
    *,
    first: bool,
) -> Kernel:
    """Return the kernel P = D π: diffusion, and then the plan's rows, as the clones correct it."""
    problem = coupling.problem
    points = denoise(problem.earlier.points).astype(np.float32)
    distances = squared_distances(points, points)
    distances[earlier.type_codes[:, None] != earlier.type_codes] = np.inf
    variance = chance**2 * settings.DIFFUSION * problem.scale
    diffusion = diffusion_matrix(distances, problem.earlier.shares, variance)
    probabilities = diffusion @ coupling.probabilities()
    mass = diffusion @ coupling.offspring
    sinks = coupling.sinks
    orphans = coupling.orphans

    mates = sparse.csr_array((earlier.states.max() + 1, later.states.max() + 1))
    if clones is not None and (
        update := update_by_clones(
            problem, earlier, later, clones, probabilities, distances / problem.scale, first=first
        )
    ):
        # Mates prove that there were descendants, and ancestors, where the plan saw none.
        probabilities, mates, proven = update
        mass = np.maximum(mass, proven * problem.growth)
        sinks = sinks & (proven < settings.LOST)
        orphans[later.labels[np.isin(later.states, mates.indices)]] = False

    # Cells that the rules leave without an ancestor get the nearest, with next to no probability.
    probabilities *= ~problem.mask.barred(earlier.type_codes, later.type_codes)
    probabilities[problem.mask.forced(earlier.type_codes, later.type_codes)] *= np.float32(1e-10)
    # With like columns side by side, the links that are kept spread over all of a row's targets.
    order = problem.later.metacells.order
    links = sparsify(probabilities[:, order], mass * earlier.sizes)[:, order.argsort()]
    return Kernel(earlier, later, links, mates, problem.growth, mass.clip(1e-30), sinks, orphans)


def diffusion_matrix(distances: Array, shares: Array, variance: float) -> Array:
    """Return the stochastic matrix Dᵢⱼ = uᵢ uⱼ aⱼ exp(−dᵢⱼ² / 2σ²) among the metacells of one time.

    The scaling u makes the shares a stationary, so diffusion leaves the sample as it is. It is
    found by the symmetric Sinkhorn iteration (Knight et al. 2014).
    """
    kernel = gaussian_kernel(distances, variance)
    np.fill_diagonal(kernel, 1)
    shares = shares.astype(np.float32)
    scaling = np.ones_like(shares)
    for _ in range(20):
        scaling = np.sqrt(scaling / (kernel @ (scaling * shares)))
    kernel *= scaling * shares
    return normalize_rows(kernel)


def sparsify(probabilities: Array, masses: Array) -> sparse.csr_array:
    """Return sparse rows of probabilities that equal the dense ones on average.

    Strong links stay as they are, and weak ones are drawn by systematic sampling along the columns.
    Keeping only the strongest would make every fate surer than it is. Under the rows' `masses`,
    each column keeps its likeliest ancestors too.
    """
    ancestry = probabilities * (masses / masses.max()).clip(1e-10).astype(np.float32)[:, None]
    ancestry /= ancestry.sum(axis=0) + np.float32(1e-37)
    # The probability of keeping each link.
    kept = np.maximum(settings.LINKS * probabilities, settings.PARENTS * ancestry).clip(max=1)
    kept[ancestry.argmax(axis=0), np.arange(kept.shape[1])] = 1
    starts = np.random.default_rng(0).random(len(kept), np.float32)
    marks = np.floor(np.c_[starts, kept].cumsum(axis=1))
    i, j = np.nonzero((marks[:, 1:] > marks[:, :-1]) | (kept == 1))
    values = probabilities[i, j].astype(float).clip(1e-30) / kept[i, j]
    return sparse.csr_array((values / np.bincount(i, values)[i], (i, j)), kept.shape)
