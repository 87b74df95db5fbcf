"""95% confidence intervals of weighted sums of the samples."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import stats

from ..arrays import Array, members
from .linear import LinearModel

_UPPER = 0.975
_UNSEEN = 0.25
"""Midway between two samples, a curve may be off by this share of its change between them."""


@dataclass(frozen=True)
class Errors:
    """The standard errors of one weighted sum, for each feature."""

    cells: Array
    cell_freedom: float
    replicates: Array | None
    freedom: float
    doubt: Array

    @classmethod
    def of(cls, model: LinearModel, weights: Array) -> Errors:
        samples, weights = model.samples, model.adjusted(weights)
        cells = np.sqrt(samples.sampling(weights, samples.cell_variances))
        freedom, doubt = samples.cell_freedom(weights), np.sqrt(samples.doubted(weights))
        if not model.freedom:
            return cls(cells, freedom, None, freedom, doubt)
        scatter = model.scatter(weights)
        return cls(cells, freedom, np.sqrt(scatter.variance), scatter.freedom, doubt)

    @property
    def margin(self) -> Array:
        """Half the interval's width. Replicates that agree by chance leave the cells' error."""
        errors = self.cells if self.replicates is None else self.replicates
        margin = np.maximum(stats.t.ppf(_UPPER, self.freedom) * errors, self.cells)
        return np.asarray(np.hypot(margin, stats.norm.ppf(_UPPER) * self.doubt))


def unseen(knots: Array, places: Array, curve: Array) -> Array:
    """Return the margin for what a places × features curve does where nothing was sampled."""
    margins = np.zeros(curve.shape)
    for start, end in pairwise(knots):
        if (inside := (places >= start) & (places <= end)).any():
            along = (places[inside, None] - start) / (end - start)
            margins[inside] = 4 * along * (1 - along) * _UNSEEN * np.ptp(curve[inside], axis=0)
    return margins


def clustered_margin(values: Array, shares: Array, units: Array) -> Array:
    """Return the margin of the mean of things × features, for things that come in `units`."""
    count = len(np.unique(units[shares > 0]))
    if count < 2:
        return np.full(values.shape[1], np.nan)
    scores = members(units) @ (shares[:, None] * (values - shares @ values))
    variance = np.square(scores).sum(axis=0) * count / (count - 1)
    return np.asarray(stats.t.ppf(_UPPER, count - 1) * np.sqrt(variance))
