"""95% confidence intervals of weighted sums of the samples."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import stats

from ..arrays import Array, members
from .contrasts import LEVEL
from .linear import LinearModel

_UPPER = 1 - LEVEL / 2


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
        cells = np.sqrt(samples.sampling(weights[None]))
        freedom, doubt = (
            samples.cell_freedom(weights[None]),
            np.sqrt(samples.doubted(weights[None])),
        )
        if not model.freedom:
            return cls(cells, freedom, None, freedom, doubt)
        variance, among_replicates = model.cluster_robust(weights[None])
        # Two replicates give one degree of freedom and t = 12.7, and one gives none. All times
        # together then say more, though no more than there are replicates.
        pooled = min(model.freedom, len(np.unique(samples.replicates)) - 1)
        if len(np.unique(samples.replicates[np.abs(weights) > 1e-9])) <= min(2, pooled):
            # Where a gene is off, its replicates agree as its cells do.
            usual = samples.usual_variance * (weights @ samples.overlaps @ weights)
            relative = np.divide(cells**2, usual, out=np.ones(len(usual)), where=usual > 0)
            variance = model.residual_variance * model.unscaled(weights) * relative
            among_replicates = pooled
        return cls(cells, freedom, np.sqrt(variance), among_replicates, doubt)

    @property
    def margin(self) -> Array:
        """Half the interval's width. Replicates that agree by chance leave the cells' error."""
        errors = self.cells if self.replicates is None else self.replicates
        margin = np.maximum(stats.t.ppf(_UPPER, self.freedom) * errors, self.cells)
        return np.asarray(np.hypot(margin, stats.norm.ppf(_UPPER) * self.doubt))


def clustered_margin(values: Array, shares: Array, units: Array) -> Array:
    """Return the margin of the mean of things × features, for things that come in `units`."""
    count = len(np.unique(units[shares > 0]))
    if count < 2:
        return np.full(values.shape[1], np.nan)
    scores = members(units) @ (shares[:, None] * (values - shares @ values))
    variance = np.square(scores).sum(axis=0) * count / (count - 1)
    return np.asarray(stats.t.ppf(_UPPER, count - 1) * np.sqrt(variance))
