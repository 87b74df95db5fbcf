"""Variances that genes share: the empirical Bayes step of limma (Smyth 2004; Law et al. 2014)."""

from __future__ import annotations

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq
from scipy.special import digamma, polygamma

from ..arrays import Array

_KNOTS_FROM = (3, 6, 30)
"""As in limma, the trend gains a knot at each of these numbers of genes."""
_LEAST_VARIANCE = 1e-5
"""Of the median variance. As in limma, smaller ones are raised to it before they are logged."""


def moderate(variances: Array, freedom: float, means: Array | None) -> tuple[Array, float]:
    """Return each gene's variance drawn towards a prior, and its degrees of freedom.

        s̃² = (d₀ s₀² + d s²) / (d₀ + d),    with d₀ + d degrees of freedom.

    s² are the (n_genes,) `variances`, with d = `freedom`. The prior s₀² is a smooth function of
    the genes' `means`, or else a constant. It and d₀ are fitted by the moments of log s², whose
    variance is trigamma(d / 2) + trigamma(d₀ / 2).
    This is `squeezeVar(s², d, covariate=means)`.
    """
    n_genes = len(variances)
    if n_genes < _KNOTS_FROM[0]:
        return variances, freedom
    least = _LEAST_VARIANCE * (np.median(variances) or 1)
    logs = np.log(np.maximum(variances, least)) - _log_bias(freedom)
    basis = np.ones((n_genes, 1)) if means is None else _natural_splines(means)
    slopes, _, rank, _ = np.linalg.lstsq(basis, logs)
    trend = basis @ slopes
    excess = np.square(logs - trend).sum() / (n_genes - rank) - polygamma(1, freedom / 2)
    # No estimate can have more degrees of freedom than all genes together.
    pooled = n_genes * freedom
    if excess <= 1e-7:
        return np.exp(trend), pooled
    prior_freedom = 2 * brentq(lambda half: polygamma(1, half) - excess, 1e-6, 1e8)
    prior = np.exp(trend + _log_bias(prior_freedom))
    total = prior_freedom + freedom
    return (prior_freedom * prior + freedom * variances) / total, min(total, pooled)


def _log_bias(freedom: float) -> float:
    """Return E log(χ² / d) for d degrees of freedom."""
    return float(digamma(freedom / 2) - np.log(freedom / 2))


def _natural_splines(x: Array) -> Array:
    """Return an (n, n_knots) basis of the natural cubic splines with knots at quantiles of x."""
    n_knots = min(1 + sum(len(x) >= count for count in _KNOTS_FROM), len(np.unique(x)))
    knots = np.unique(np.quantile(x, np.linspace(0, 1, n_knots)))
    if len(knots) < 2:
        return np.ones((len(x), 1))
    return np.asarray(CubicSpline(knots, np.eye(len(knots)), bc_type="natural")(x))
