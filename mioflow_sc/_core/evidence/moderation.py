"""Variances that genes share, as in limma's empirical Bayes with a trend (Smyth 2004)."""

from __future__ import annotations

import numpy as np
from scipy.optimize import minimize
from scipy.special import betaln, digamma

from ..arrays import Array
from .linear import Scatter

_FITTED = 2000
_PER_TERM = 15
"""Features that are needed for each term of the trend."""
_FREEDOM = (0.2, 100.0)


def moderate(scatter: Scatter, sampling: Array, level: Array) -> tuple[Array, float]:
    """Return each feature's variance, drawn towards that of its like, and the degrees of freedom.

    Features are alike in their mean `level`, in the `sampling` variance of their cells, and in
    their other residuals. The better these foretell the variances, the more freedom is gained.
    """
    variance, freedom = scatter.variance, scatter.freedom
    varies = (sampling > 0) & (variance > 0)
    if (count := int(varies.sum())) < 2:
        return variance, freedom
    noise = sampling[varies]
    guess = noise if scatter.elsewhere is None else noise + scatter.elsewhere[varies]
    ranks = level[varies].argsort().argsort() / count
    a, b, c = (_standard(values) for values in (np.log(guess / noise), np.log(noise), ranks))
    terms = np.column_stack([np.ones(count), a, b, c, a * a, c * c, b * b, a * c, b * c])
    terms = terms[:, : 1 + count // _PER_TERM]
    rows = slice(None, None, -(-count // _FITTED))
    ratios = variance[varies] / guess
    trend, prior = _fit(ratios[rows], terms[rows], freedom)
    # Few features tell the prior's worth only roughly, so a standard error is taken off.
    n_fitted = len(ratios[rows])
    error = np.sqrt(2 / (n_fitted * freedom * (freedom + 2))) + terms.shape[1] / n_fitted / freedom
    prior = 1 / (1 / prior + error)
    shared = variance.copy()
    shared[varies] = guess * (prior * np.exp(terms @ trend) + freedom * ratios) / (prior + freedom)
    return shared, prior + freedom


def _standard(values: Array) -> Array:
    return np.asarray(((values - values.mean()) / (values.std() + 1e-6)).clip(-3, 3))


def _fit(ratios: Array, terms: Array, freedom: float) -> tuple[Array, float]:
    """Fit a scaled F distribution by maximum likelihood, which unlike moments suits one freedom."""
    logs = np.log(ratios)

    def loss(parameters: Array) -> tuple[float, Array]:
        prior = np.exp(parameters[-1])
        odds = logs - terms @ parameters[:-1] + np.log(freedom / prior)
        softplus, total = np.logaddexp(0, odds), (prior + freedom) / 2
        value = np.mean(total * softplus - freedom / 2 * odds) + betaln(freedom / 2, prior / 2)
        slopes = freedom / 2 - total * np.exp(odds - softplus)
        by_prior = prior / 2 * (softplus.mean() + digamma(prior / 2) - digamma(total))
        return value, np.r_[slopes @ terms / len(logs), by_prior + slopes.mean()]

    start = np.r_[np.median(logs), np.zeros(terms.shape[1] - 1), np.log(8)]
    bounds = [(None, None)] * terms.shape[1] + [tuple(np.log(_FREEDOM))]
    best = minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds).x
    return best[:-1], float(np.exp(best[-1]))
