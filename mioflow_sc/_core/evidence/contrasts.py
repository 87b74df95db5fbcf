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
_LEAST_FREEDOM = 4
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
        return _harmonic(pvalues, np.r_[shares, _ANY_SHAPE])

    def of_levels(self, contrasts: Array) -> Estimates:
        """Ask for contrasts × levels of the means."""
        return self._judge(contrasts @ self.model.weights)

    def _judge(self, weights: Array) -> Estimates:
        samples, level = self.samples, self.samples.means.mean(axis=0)
        values = weights @ samples.means
        # What single precision cannot resolve is no difference.
        least = np.square(1e-6 * np.abs(samples.means).max(axis=0)) + 1e-100
        pvalues, freedoms = np.empty(values.shape), np.empty(len(weights))
        for row, own in enumerate(weights):
            sampling, doubt = samples.sampling(own, self._variances), samples.doubted(own)
            freedom = samples.cell_freedom(own)
            pvalues[row] = two_sided(values[row] / np.sqrt(sampling + doubt + least), freedom)
            if self.replicated:
                variance, freedom = moderate(self.model.scatter(own), sampling, level)
                # Replicates that happen to agree cannot be surer than their cells.
                among = two_sided(values[row] / np.sqrt(variance + doubt + least), freedom)
                pvalues[row] = np.maximum(pvalues[row], among)
            freedoms[row] = freedom
        return Estimates(values, pvalues, freedoms)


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
