"""The units of every interval and test: the mean of one replicate's cells at one time."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ..arrays import Array, members

_SEPARABLE = 0.1
"""Samples that differ by less than this in a standardised covariate cannot show its effect."""


@dataclass(frozen=True)
class Samples:
    """Weighted means of features, such as genes.

    A level is what has one true mean: a condition or a lineage at one time. Each replicate that has
    cells there gives one sample of it.
    """

    levels: Array
    replicates: Array
    masses: Array
    """The summed weights of each sample's cells."""
    overlaps: Array
    """Samples × samples: the products of their cells' shares, as lineages share cells."""
    means: Array
    """Samples × features."""
    squares: Array
    """The means of the squared values."""
    doubt: Array | None = None
    """Levels × draws × features: how far the means move if other cells belong to the levels."""
    covariates: Array | None = None
    """Samples × those covariates whose effects the linear model learns from the replicates."""
    leverage: Array | None = None
    """Samples × those that were taken out cell by cell: their means, over the root of all cells."""

    @cached_property
    def sizes(self) -> Array:
        """How many equally weighted cells each sample is worth."""
        return np.asarray(1 / self.overlaps.diagonal())

    @cached_property
    def members(self) -> Array:
        """Levels × samples."""
        return np.asarray(members(self.levels).toarray())

    @cached_property
    def design(self) -> Array:
        """The levels, and below them the directions of the covariates that vary within levels."""
        if self.covariates is None:
            return self.members
        within = self.covariates - (self.shares @ self.covariates)[self.levels]
        _, lengths, axes = np.linalg.svd(within, full_matrices=False)
        return np.r_[self.members, axes[lengths > _SEPARABLE] @ self.covariates.T]

    @cached_property
    def shares(self) -> Array:
        """Levels × samples: the weights that give the mean of all of a level's cells."""
        masses = self.members * self.masses
        return np.asarray(masses / masses.sum(axis=1, keepdims=True))

    @cached_property
    def freedom(self) -> Array:
        """Each level's degrees of freedom among its cells."""
        return np.maximum(self.members @ (self.sizes - 1), 1)

    @cached_property
    def cell_variances(self) -> Array:
        """Levels × features: among the cells of one replicate. A lone cell gets the usual one."""
        sums = (self.members * self.sizes) @ (self.squares - self.means**2).clip(0)
        lacking = self.freedom - self.members @ (self.sizes - 1)
        sums += np.outer(lacking, sums.sum(axis=0) / self.freedom.sum())
        return np.asarray(sums / self.freedom[:, None])

    @cached_property
    def usual_variance(self) -> Array:
        """Each feature's variance among the cells of one replicate, over all levels."""
        return np.asarray(self.freedom @ self.cell_variances / self.freedom.sum())

    def at(self, levels: Array) -> tuple[Samples, Array]:
        """Return the samples of some levels, given in rising order, and where they stood."""
        rows = np.flatnonzero(np.isin(self.levels, levels))
        kept = Samples(
            levels.searchsorted(self.levels[rows]),
            self.replicates[rows],
            self.masses[rows],
            self.overlaps[np.ix_(rows, rows)],
            self.means[rows],
            self.squares[rows],
        )
        return kept, rows

    def sampling(self, weights: Array) -> Array:
        """Return the variance that drawing other cells gives the sums of (k, n_samples) weights.

        It is a mean over the k sums, for each feature.
        """
        by_level = members(self.levels)
        covariance = sparse.csr_array(weights.T @ weights * self.overlaps)
        products = by_level @ covariance @ by_level.T
        deviations = np.sqrt(self.cell_variances)
        variances = np.einsum("lg,lg->g", deviations, products @ deviations)
        return np.asarray(variances.clip(0) / len(weights))

    def cell_freedom(self, weights: Array) -> float:
        """Return the degrees of freedom of that variance, after Welch and Satterthwaite."""
        parts = self.members @ (np.square(weights).sum(axis=0) / self.sizes)
        return float(parts.sum() ** 2 / (parts**2 / self.freedom).sum())

    def doubted(self, weights: Array) -> Array:
        """Return the mean variance of such sums that all replicates share, and so cannot show.

        It comes from the doubt about their cells, and from the error of the covariates' effects.
        """
        variance = np.zeros(self.means.shape[1])
        if self.leverage is not None:
            variance += np.square(weights @ self.leverage).sum() * self.usual_variance
        if self.doubt is not None:
            for by_level in (weights @ self.members.T).astype(self.doubt.dtype):
                variance += np.square(np.tensordot(by_level, self.doubt, 1)).mean(0, dtype=float)
        return variance / len(weights)
