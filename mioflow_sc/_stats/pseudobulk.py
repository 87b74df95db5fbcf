"""The units of every interval and test: the mean of one replicate's cells at one time.

Summed counts are taken to the logarithms that are tested as edgeR does it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.stats import rankdata

from .._utils.arrays import TINY, Array, indicator

_SEPARABLE = 0.1
"""Samples that differ by less than this in a standardised covariate cannot show its effect. A rule
of thumb."""
_FEWEST_COMMON_GENES = 10
"""Among fewer, there is no majority to take for unchanged. A rule of thumb."""
_RATIO_TRIM = 0.3
"""The share of genes that TMM drops at each end of their ratios. It is edgeR's default."""
_LEVEL_TRIM = 0.05
"""Likewise of their levels. As in edgeR."""
PRIOR_COUNT = 2
"""Added to the counts of a sample of the mean size. It is edgeR's default."""
_LEAST_PRIOR_COUNT = 1
"""What a test adds to the samples of its smallest level."""


@dataclass(frozen=True)
class Pseudobulk:
    """Weighted means of features, such as genes.

    A level is what has one true mean: a condition or a lineage at one time. Each replicate that has
    cells there gives one sample of it.
    """

    levels: Array
    replicates: Array
    masses: Array
    """The summed weights of each sample's cells."""
    overlaps: Array
    """(n_samples, n_samples): the products of their cells' shares, as lineages share cells."""
    means: Array
    """(n_samples, n_features)."""
    squares: Array
    """The means of the squared values."""
    draws: Array | None = None
    """(n_levels, n_draws, n_features): how the means move if other cells belong to the levels."""
    covariates: Array | None = None
    """Each sample's mean of the covariates whose effects are learned from the replicates."""
    leverage: Array | None = None
    """Likewise of those that were taken out cell by cell, over the root of the number of cells."""

    @cached_property
    def sizes(self) -> Array:
        """The effective sample size of each: 1 / Σ w² over the shares w of its cells."""
        return 1 / self.overlaps.diagonal()

    @property
    def sums(self) -> Array:
        """The sums over each sample's cells, each of which counts by its weight."""
        sums = (self.means * self.masses[:, None]).round(9)
        # Sums of whole numbers stay whole, or the order of the additions would break TMM's ties.
        return np.where(np.isclose(sums, sums.round(), rtol=1e-11, atol=0), sums.round(), sums)

    @cached_property
    def members(self) -> Array:
        """(n_levels, n_samples): 1 where a sample is of a level."""
        return indicator(self.levels).toarray()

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
        """(n_levels, n_samples): the weights that give the mean of all of a level's cells."""
        masses = self.members * self.masses
        return masses / masses.sum(axis=1, keepdims=True)

    @cached_property
    def dof(self) -> Array:
        """Each level's degrees of freedom among its cells."""
        return np.maximum(self.members @ (self.sizes - 1), 1)

    @cached_property
    def cell_variances(self) -> Array:
        """(n_levels, n_features): among one replicate's cells. A lone cell gets the usual one."""
        sums = (self.members * self.sizes) @ (self.squares - self.means**2).clip(0)
        lacking = self.dof - self.members @ (self.sizes - 1)
        sums += np.outer(lacking, sums.sum(axis=0) / self.dof.sum())
        return sums / self.dof[:, None]

    @cached_property
    def usual_variance(self) -> Array:
        """Each feature's variance among the cells of one replicate, over all levels."""
        return self.dof @ self.cell_variances / self.dof.sum()

    def at(self, levels: Array) -> tuple[Pseudobulk, Array]:
        """Return the samples of some levels, given in rising order, and where they stood."""
        rows = np.flatnonzero(np.isin(self.levels, levels))
        kept = Pseudobulk(
            levels.searchsorted(self.levels[rows]),
            self.replicates[rows],
            self.masses[rows],
            self.overlaps[np.ix_(rows, rows)],
            self.means[rows],
            self.squares[rows],
        )
        return kept, rows

    def sampling_variance(self, weights: Array) -> Array:
        """Return the variance that drawing other cells gives the sums of (k, n_samples) weights.

        It is a mean over the k sums, for each feature.
        """
        by_level = indicator(self.levels)
        covariance = sparse.csr_array(weights.T @ weights * self.overlaps)
        products = by_level @ covariance @ by_level.T
        deviations = np.sqrt(self.cell_variances)
        variances = np.einsum("lg,lg->g", deviations, products @ deviations)
        return variances.clip(0) / len(weights)

    def cell_dof(self, weights: Array) -> float:
        """Return the degrees of freedom of that variance, after Welch and Satterthwaite."""
        parts = self.members @ (np.square(weights).sum(axis=0) / self.sizes)
        return float(parts.sum() ** 2 / (parts**2 / self.dof).sum())

    def shared_variance(self, weights: Array) -> Array:
        """Return the mean variance of such sums that all replicates share, and so cannot show.

        It comes from the uncertainty about their cells, and about the covariates' effects.
        """
        variance = np.zeros(self.means.shape[1])
        if self.leverage is not None:
            variance += np.square(weights @ self.leverage).sum() * self.usual_variance
        if self.draws is not None:
            for by_level in (weights @ self.members.T).astype(self.draws.dtype):
                variance += np.square(np.tensordot(by_level, self.draws, 1)).mean(0, dtype=float)
        return variance / len(weights)


def tmm_factors(counts: Array, totals: Array) -> Array:
    """Return each sample's trimmed mean of M values (Robinson and Oshlack 2010).

        log f = Σ w M / Σ w,    M = log(p / p_ref),    1 / w = (1 − p) / y + (1 − p_ref) / y_ref

    y are the (n_samples, n_genes) positive `counts`, and p their shares of the `totals`. The sums
    leave out the genes with the most extreme M, and with the most extreme p p_ref. The reference
    is the sample of the most typical upper quartile. The factors have a product of 1.
    """
    shares = counts / totals[:, None]
    quartiles = np.quantile(shares, 0.75, axis=1)
    reference = np.abs(quartiles - quartiles.mean()).argmin()
    ratios = np.log2(shares / shares[reference])
    levels = np.log2(shares) + np.log2(shares[reference])
    variances = (1 - shares) / counts
    kept = _trimmed(ratios, _RATIO_TRIM) & _trimmed(levels, _LEVEL_TRIM)
    weights = kept / (variances + variances[reference])
    logs = (weights * ratios).sum(axis=1) / weights.sum(axis=1).clip(TINY)
    return 2 ** (logs - logs.mean())


def _trimmed(values: Array, share: float) -> Array:
    """Return the mask that leaves out a share of each row's values at either end."""
    ranks = rankdata(values, axis=1)
    cut = int(values.shape[1] * share)
    return (ranks >= cut + 1) & (ranks <= values.shape[1] - cut)


def library_sizes(counts: Array, depths: Array) -> Array:
    """Return the totals of (n_samples, n_genes) counts, times their TMM factors.

    Only genes that every sample has take part. A sample of few cells catches a rare gene either
    not at all or far above its rate, so such genes would inflate its factor. And as genes that
    rise together pull a trimmed mean along, it is taken again over the steadier half (Kadota et
    al. 2012).

    A few genes may be a choice of markers. The sizes then follow the `depths`, which are the sums
    of the cells' size factors.
    """
    totals = counts.sum(axis=1)
    common = counts[:, (counts > 0).all(axis=0)]
    if common.shape[1] < _FEWEST_COMMON_GENES:
        return depths * max(totals.sum(), 1) / depths.sum()
    sizes = totals * tmm_factors(common, totals)
    spreads = np.log(common / sizes[:, None]).var(axis=0)
    return totals * tmm_factors(common[:, spreads <= np.median(spreads)], totals)


def prior_count(counts: Pseudobulk, sizes: Array) -> float:
    """Return a prior count that suits a test of samples with these library sizes.

    The logarithm of a few counts is too low on average, unless about one is added (Law et al. 2014
    add a half). With edgeR's default, small samples beside large ones get far less, so all their
    rare genes would seem to be down.
    """
    smallest = (counts.members @ sizes / counts.members.sum(axis=1)).min()
    return float(max(PRIOR_COUNT, _LEAST_PRIOR_COUNT * sizes.mean() / smallest))


def log_cpm(counts: Pseudobulk, sizes: Array, prior: float = PRIOR_COUNT) -> Pseudobulk:
    """Return the samples as log₂(10⁶ (y + c) / (N + 2 c)), which is edgeR's `cpm(log=TRUE)`.

    y are the summed counts, and N the (n_samples,) library `sizes`. c is `prior` at the mean size
    and in proportion to N, so that a gene without counts is the same in all samples. The variance
    among cells follows by the delta method.
    """
    sums = counts.sums
    sizes = sizes[:, None]
    priors = prior * sizes / sizes.mean()
    values = np.log2(1e6 * (sums + priors) / (sizes + 2 * priors))
    slopes = counts.masses[:, None] / (sums + priors) / np.log(2)
    draws = counts.draws
    if draws is not None:
        draws = draws * (counts.shares @ slopes).astype(draws.dtype)[:, None]
    variances = (counts.squares - counts.means**2).clip(0) * slopes**2
    return replace(counts, means=values, squares=values**2 + variances, draws=draws)
