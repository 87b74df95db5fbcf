"""Logged counts whose mean does not depend on how deeply a sample was sequenced."""

from __future__ import annotations

import numpy as np
from scipy import stats

from ..arrays import Array

_COUNTS = np.arange(64)
"""The logarithm of a larger count has hardly any bias."""
_MEANS = np.geomspace(0.02, 36, 48)
_RIDGE = 0.02
"""Keeps the corrections small, as they would add noise where they swing."""


def depth_correction(factor: float, depth: float) -> Array:
    """Return c(x) for x = 0, 1, ...: what to add to log(1 + x / s) in a cell of size factor s.

    The mean of a logarithm falls with depth, as the counts get noisier. In a sample of relative
    `depth` p, a gene's count is x ~ Poisson(m), and at the usual depth it would have been
    y ~ Poisson(m / p). So c is the ridge regression, over a range of m and with c(0) = 0, for

        E[log(1 + x / s) + c(x)] = E[log(1 + y p / s)].
    """
    probabilities = stats.poisson.pmf(_COUNTS, _MEANS[:, None])
    bias = _mean_log(_MEANS / depth, factor / depth) - _mean_log(_MEANS, factor)
    # Weak genes have small means, so their errors are taken relative to those.
    weights = 1 / np.minimum(_MEANS, 1)
    seen = probabilities[:, 1:]
    gram = seen.T * weights @ seen + _RIDGE * np.eye(seen.shape[1])
    correction = np.r_[0, np.linalg.solve(gram, seen.T @ (weights * bias))]
    correction[-1] = 0
    return correction


def _mean_log(means: Array, factor: float) -> Array:
    """Return E[log(1 + x / factor)] for Poisson counts of some means."""
    counts = np.arange(int(means.max() + 6 * means.max() ** 0.5) + 10)
    return np.asarray(stats.poisson.pmf(counts, means[:, None]) @ np.log1p(counts / factor))
