"""One linear model for all genes, its errors, and limma's moderation of their variances."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq
from scipy.special import digamma, polygamma

from .._utils.arrays import Array
from .pseudobulk import Pseudobulk

_ROUNDING = 1e-9
"""A variance below this share of the expected one is taken for 0. Set by hand."""
_KNOTS_FROM = (3, 6, 30)
"""As in limma, the trend gains a knot at each of these numbers of genes."""
_LEAST_VARIANCE = 1e-5
"""Of the median variance. As in limma, smaller ones are raised to it before they are logged."""


class LinearModel:
    """y = Xβ + e by weighted least squares, with a mean for each level and a slope per covariate.

    A sample of n cells is taken to have a variance in proportion to 1 + median(n) / n: one part
    for its replicate, and one for its cells. Estimates are weighted sums Wy of the samples,
    and the methods take their (k, n_samples) weights W.
    """

    def __init__(self, samples: Pseudobulk) -> None:
        self.samples = samples
        design = samples.design
        n_levels = len(samples.members)
        scaled = design / self.variances
        estimates = np.linalg.solve(scaled @ design.T, scaled)
        self.weights = estimates[:n_levels]
        """(n_levels, n_samples): the weights that give each level's mean."""
        self._slopes = estimates[n_levels:]
        self._annihilator = np.eye(design.shape[1]) - design.T @ estimates
        self.residuals = self._annihilator @ samples.means
        self.dof = design.shape[1] - len(design)

    @cached_property
    def variances(self) -> Array:
        """The variance of each sample, up to a factor."""
        return 1 + np.median(self.samples.sizes) / self.samples.sizes

    @cached_property
    def residual_variance(self) -> Array:
        """s² of each gene, for a sample of unit weight."""
        return (1 / self.variances) @ np.square(self.residuals) / self.dof

    @property
    def independent(self) -> bool:
        """Whether each replicate gave one sample only."""
        return len(self._replicates) == len(self.variances)

    def unscaled(self, weights: Array) -> Array:
        """Return the (k, k) covariance of Wy over s², if the samples are independent."""
        return (weights * self.variances) @ weights.T

    def adjusted(self, weights: Array) -> Array:
        """Return the weights of the same sums, less what the covariates add to them."""
        covariates = self.samples.design[len(self.weights) :]
        return weights - (weights @ covariates.T) @ self._slopes

    def cluster_robust(self, weights: Array) -> tuple[Array, float]:
        """Return each gene's variance of Wy, as a mean over the k rows, and its degrees of freedom.

            V = Σⱼ ‖Wⱼ Aⱼ eⱼ‖² / k

        eⱼ are the residuals of replicate j, and Aⱼ undoes their shrinkage by the fit. V holds
        however a replicate's samples are correlated. This is CR2 with Satterthwaite's degrees of
        freedom (Bell and McCaffrey 2002), as clubSandwich has it (Pustejovsky and Tipton 2018).
        """
        adjusted = weights @ self._adjustments
        blocks = [adjusted[:, rows] for rows in self._replicates]
        if len(weights) > 1:
            # R of a QR decomposition gives the same lengths, in no more rows than it has samples.
            blocks = [np.asarray(np.linalg.qr(block, mode="r")) for block in blocks]
        order = np.concatenate(self._replicates).argsort()
        scores = sparse.block_diag(list(map(sparse.coo_array, blocks)), format="csr")[:, order]
        products = self.unscaled(scores @ self._annihilator)
        expected = self.unscaled(weights).diagonal().mean()
        # A level with one replicate has no residual, so the other levels must speak for it.
        if products.trace() < _ROUNDING * expected:
            dof = min(self.dof, len(weights) * (len(self._replicates) - 1))
            return expected * self.residual_variance, dof
        variance = np.square(scores @ self.residuals).sum(axis=0) * expected / products.trace()
        return variance, products.trace() ** 2 / np.square(products).sum()

    def sphericity(self, weights: Array) -> Array:
        """Return each gene's ε = (tr S)² / (k tr S²), of Greenhouse and Geisser (1959).

        S = Σⱼ uⱼ uⱼᵀ is the (k, k) CR2 covariance of Wy, with uⱼ = Wⱼ Aⱼ eⱼ.
        """
        adjusted = weights @ self._adjustments
        scores = np.array([adjusted[:, rows] @ self.residuals[rows] for rows in self._replicates])
        covariances = np.einsum("jag,jbg->gab", scores, scores) + 1e-100 * np.eye(len(weights))
        traces = np.trace(covariances, axis1=1, axis2=2)
        return traces**2 / np.square(covariances).sum(axis=(1, 2)) / len(weights)

    def shared_covariance(self, weights: Array, scales: Array) -> Array:
        """Return the (k, k) CR2 covariance of Wy, as a mean over the genes.

        Each gene's is first divided by its entry in `scales`. What no residual can show, as the
        error of a level with one replicate, is filled in as if the samples were independent.
        """
        replicates = self.samples.replicates
        same = replicates[:, None] == replicates
        adjusted = weights @ self._adjustments
        observed = (self.residuals / scales) @ self.residuals.T / len(scales)
        variance = np.mean(self.residual_variance / scales)
        excess = same * (observed - variance * self._annihilator * self.variances)
        return variance * self.unscaled(weights) + adjusted @ excess @ adjusted.T

    @cached_property
    def _replicates(self) -> list[Array]:
        """The samples of each replicate."""
        codes = self.samples.replicates
        return [np.flatnonzero(codes == code) for code in np.unique(codes)]

    @cached_property
    def _adjustments(self) -> Array:
        """The block diagonal of Aⱼ = D (D Rⱼ D)^(−1/2) D.

        Rⱼ is the covariance that the model expects of eⱼ, and D² holds the samples' variances.
        """
        expected = self._annihilator * self.variances
        adjustments = np.zeros(expected.shape)
        for rows in self._replicates:
            block = np.ix_(rows, rows)
            scales = np.sqrt(np.outer(self.variances[rows], self.variances[rows]))
            values, vectors = np.linalg.eigh(expected[block] * scales)
            kept = values > _ROUNDING * scales.max() ** 2
            root = (vectors[:, kept] / np.sqrt(values[kept])) @ vectors[:, kept].T
            adjustments[block] = root * scales
        return adjustments


def moderate(variances: Array, dof: float, means: Array | None) -> tuple[Array, float]:
    """Return each gene's variance drawn towards a prior, and its degrees of freedom.

        s̃² = (d₀ s₀² + d s²) / (d₀ + d),    with d₀ + d degrees of freedom.

    s² are the (n_genes,) `variances`, with d = `dof`. The prior s₀² is a smooth function of
    the genes' `means`, or else a constant. It and d₀ are fitted by the moments of log s², whose
    variance is trigamma(d / 2) + trigamma(d₀ / 2).
    This is limma's `squeezeVar(s², d, covariate=means)` (Smyth 2004; Law et al. 2014).
    """
    n_genes = len(variances)
    if n_genes < _KNOTS_FROM[0]:
        return variances, dof
    least = _LEAST_VARIANCE * (np.median(variances) or 1)
    logs = np.log(np.maximum(variances, least)) - _log_bias(dof)
    basis = np.ones((n_genes, 1)) if means is None else _natural_splines(means)
    slopes, _, rank, _ = np.linalg.lstsq(basis, logs)
    trend = basis @ slopes
    excess = np.square(logs - trend).sum() / (n_genes - rank) - polygamma(1, dof / 2)
    # No estimate can have more degrees of freedom than all genes together.
    pooled = n_genes * dof
    if excess <= 1e-7:
        return np.exp(trend), pooled
    prior_dof = 2 * brentq(lambda half: polygamma(1, half) - excess, 1e-6, 1e8)
    prior = np.exp(trend + _log_bias(prior_dof))
    total = prior_dof + dof
    return (prior_dof * prior + dof * variances) / total, min(total, pooled)


def _log_bias(dof: float) -> float:
    """Return E log(χ² / d) for d degrees of freedom."""
    return float(digamma(dof / 2) - np.log(dof / 2))


def _natural_splines(x: Array) -> Array:
    """Return an (n, n_knots) basis of the natural cubic splines with knots at quantiles of x."""
    n_knots = min(1 + sum(len(x) >= count for count in _KNOTS_FROM), len(np.unique(x)))
    knots = np.unique(np.quantile(x, np.linspace(0, 1, n_knots)))
    if len(knots) < 2:
        return np.ones((len(x), 1))
    return CubicSpline(knots, np.eye(len(knots)), bc_type="natural")(x)
