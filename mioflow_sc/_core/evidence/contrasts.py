"""Tests of whether features follow one time course or another."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import stats

from ..arrays import Array, members
from .linear import LinearModel
from .moderation import moderate
from .samples import Samples

_KNOTS = 8
"""Shapes turn at so many of the times at most."""
_ANY_SHAPE = 1 / 3
"""The weight of the test for a change of any shape, among those for particular ones."""
_LASTING = 0.2
"""The weight that is set aside for a difference between two sides that is there throughout."""
_LEAST_FREEDOM = 4
_LENT = 0.5
"""The share of their degrees of freedom that other times lend to a contrast."""
_TINY = 1e-300


@dataclass(frozen=True)
class Estimates:
    """Contrasts × features."""

    values: Array
    pvalues: Array
    freedom: Array
    """Of each contrast."""


class Contrasts:
    """Questions to one set of samples, under the null hypothesis that `alike` levels are equal.

    Each level is of one of the `series`, at one of the `places` in time. Unless `replicated`, the
    cells are the units.
    """

    def __init__(
        self, samples: Samples, alike: Array, series: Array, places: Array, *, replicated: bool
    ) -> None:
        self.samples, self.alike, self.replicated = samples, alike, replicated
        self.places = places
        if replicated:
            self.model = LinearModel.learned(samples, series, places)
        else:
            covariance = samples.overlaps + 1e-3 * np.diag(1 / samples.sizes)
            self.model = LinearModel(samples, covariance)
        # A few cells that all lack a gene do not show that it has no variance.
        sizes, own = members(alike) * samples.freedom, samples.cell_variances
        self._variances = np.maximum(own, ((sizes @ own) / sizes.sum(axis=1)[:, None])[alike])

    def of_course(self, signs: Array) -> Array:
        """Return each feature's p-value of the hypothesis.

        The alternative is a change over time, which each level has by its entry in `signs`.
        """
        places, n_times, model = self.places, self.places.max() + 1, self.model
        known = self._judge(model.best_weights(_shapes(n_times)[:, places] * signs, self.alike))
        if len(known.pvalues) == 1:
            return np.asarray(known.pvalues[0])
        # Smooth curves come first, as a replicate's own course is mostly smooth too.
        waves = np.cos(np.pi * np.outer(np.arange(n_times), (places + 0.5) / n_times))
        weights = model.best_weights(waves * signs, self.alike)
        parts = self._judge(model.uncorrelated(weights))
        freedom = max(parts.freedom.mean(), _LEAST_FREEDOM)
        ratios = np.square(stats.t.isf(parts.pvalues.clip(1e-100) / 2, freedom)).mean(axis=0)
        pvalues = np.r_[known.pvalues, [stats.f.sf(ratios, len(parts.pvalues), freedom)]]
        shares = np.full(len(known.pvalues), (1 - _ANY_SHAPE) / len(known.pvalues))
        shares = np.r_[shares, _ANY_SHAPE]
        if (signs != signs[0]).any():
            shares *= 1 - _LASTING
            shares[0] += _LASTING
        return _harmonic(pvalues, shares)

    def of_levels(self, contrasts: Array) -> Estimates:
        """Ask for contrasts × levels of the means."""
        return self._judge(contrasts @ self.model.weights)

    def margins(self, weights: Array) -> Array:
        """Return half the width of each feature's 95% interval, for a weighted sum of samples."""
        return np.asarray(
            np.max([stats.t.isf(0.025, df) * e for e, df in self._errors(weights)], 0)
        )

    def _judge(self, weights: Array) -> Estimates:
        values = weights @ self.samples.means
        pvalues, freedoms = np.empty(values.shape), np.empty(len(weights))
        for row, own in enumerate(weights):
            errors = self._errors(own)
            pvalues[row] = np.max([two_sided(values[row] / e, df) for e, df in errors], axis=0)
            freedoms[row] = np.mean(errors[-1][1])
        return Estimates(values, pvalues, freedoms)

    def _errors(self, weights: Array) -> list[tuple[Array, float | Array]]:
        """Return standard errors with their freedom: by the cells, and then by any replicates.

        Both count, as replicates that happen to agree cannot be surer than their cells.
        """
        samples = self.samples
        # What single precision cannot resolve is no difference.
        least = np.square(1e-6 * np.abs(samples.means).max(axis=0)) + 1e-100
        sampling, doubt = samples.sampling(weights, self._variances), samples.doubted(weights)
        found: list[tuple[Array, float | Array]] = [(sampling, samples.cell_freedom(weights))]
        if self.replicated:
            found.append(self._among_replicates(weights, sampling, samples.means.mean(axis=0)))
        return [(np.sqrt(variance + doubt + least), freedom) for variance, freedom in found]

    def _among_replicates(
        self, weights: Array, sampling: Array, level: Array
    ) -> tuple[Array, float | Array]:
        """Borrow degrees of freedom from the other features or the other times, whichever has more.

        The noise may differ from time to time. So the times lend only part of theirs, and where the
        replicates disagree more about this very sum, that excess keeps its own few (Satterthwaite).
        """
        own, pooled = self.model.scatter(weights), self.model.pooled(weights)
        variance, freedom = moderate(own, sampling, level)
        if (lent := _LENT * pooled.freedom) <= freedom:
            return variance, freedom
        variance = np.maximum(pooled.variance, own.variance)
        share = pooled.variance.clip(0) / (variance + _TINY)
        return variance, 1 / (share**2 / lent + (1 - share) ** 2 / own.freedom)


def two_sided(statistics: Array, freedom: float | Array) -> Array:
    """Return the p-values of t statistics."""
    return np.asarray(2 * stats.t.sf(np.abs(statistics), freedom))


def skewed(sums: Array, unlinked: Array, observed: Array) -> Array:
    """Return the standard scores of sums that may be made of a few large terms.

    Their variance is taken to grow linearly, from the `unlinked` one at 0 to the `observed` one, as
    that of a count does. The score is the root of the deviance.
    """
    growth = np.maximum(observed / unlinked - 1, 1e-4)
    deviance = 2 * ((1 + growth) * np.log1p(growth) - growth) / growth**2
    return np.asarray(sums * np.sqrt(deviance / unlinked))


def _harmonic(pvalues: Array, shares: Array) -> Array:
    """Combine dependent tests by their harmonic mean, calibrated as by Wilson (2019)."""
    centre = stats.entropy(shares) + 1 - np.euler_gamma + np.log(np.pi / 2)
    inverse = shares @ (1 / pvalues.clip(_TINY))
    return np.asarray(stats.landau.sf(inverse, centre, np.pi / 2))


def _shapes(n_times: int) -> Array:
    """Return shapes × times: changes that set in, grow, fade or pass, at different times."""
    times = np.arange(n_times)
    knots = np.unique(np.linspace(0, n_times - 1, _KNOTS).round())[:, None]
    width = max((n_times - 1) / (_KNOTS - 1), 1)
    steps, ramps = times >= knots, (times - knots + 1).clip(0)
    pulses = [(1 - np.abs(times - knots) / (reach * width)).clip(0) for reach in (1, 2)]
    return np.vstack([steps, ramps, *pulses])


def onsets(differences: Estimates) -> Array:
    """Return the place at which each feature's differences, one for each time, begin.

    That is the start of the run of clear differences that leads up to the first large one.
    """
    sizes = np.abs(differences.values)
    largest, places = sizes.max(axis=0), np.arange(len(sizes))[:, None]
    clear = (differences.pvalues < 0.05) & (sizes > largest / 10)
    first = ((clear & (sizes > largest / 2)) | (sizes == largest)).argmax(axis=0)
    return np.asarray(np.where(~clear & (places < first), places + 1, 0).max(axis=0))
