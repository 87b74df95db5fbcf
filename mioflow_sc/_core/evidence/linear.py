"""One linear model for all features, whose errors are judged replicate by replicate.

A working covariance of the samples only chooses good weights. The variance of a weighted sum comes
from how the replicates disagree about that very sum, so it holds however a replicate's samples are
correlated. This is the cluster-robust variance with the corrections of Bell and McCaffrey (2002).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import nnls

from ..arrays import Array, members
from .samples import Samples

_PRIOR_FEATURES = 2
"""Equal parts of all sources of variance count as so many features."""
_LEAST_NOISE = 0.02


@dataclass(frozen=True)
class Scatter:
    """How far replicates disagree about a weighted sum of the samples."""

    variance: Array
    freedom: float
    elsewhere: Array | None
    """What the rest of each feature's residuals suggest for that variance, if there is a rest."""


class LinearModel:
    """A mean for each level and a slope for each covariate, by generalised least squares."""

    def __init__(
        self, samples: Samples, covariance: Array, kernels: Sequence[Array] | None = None
    ) -> None:
        """`kernels` are the sources of variance that the covariance is a sum of, if known."""
        self.samples, self.covariance, self.kernels = samples, covariance, kernels
        design, n_levels = samples.design, len(samples.members)
        self._precision = precision = np.linalg.inv(covariance)
        errors = np.linalg.inv(design @ precision @ design.T)
        estimates = errors @ design @ precision
        self.weights, self._slopes = estimates[:n_levels], estimates[n_levels:]
        self.information = np.linalg.inv(errors[:n_levels, :n_levels])
        self.annihilator = np.eye(len(covariance)) - design.T @ estimates
        self.residuals = self.annihilator @ samples.means
        self.squares = np.einsum("sg,sg->g", self.residuals, precision @ self.residuals)
        self.freedom = len(covariance) - len(design)
        self._clusters = members(np.unique(samples.replicates, return_inverse=True)[1]).tocsr()

    @classmethod
    def plain(cls, samples: Samples) -> LinearModel:
        """Return the model in which no feature has a say in the weights of another."""
        return cls(samples, np.diag(1 + np.median(samples.sizes) / samples.sizes))

    @classmethod
    def learned(cls, samples: Samples, series: Array, places: Array) -> LinearModel:
        """Return the model whose covariance the features share.

        Each level has a place in time, and belongs to a series such as a condition. A replicate may
        have an offset, a slope and a wandering course, in all series alike or in each by itself.
        """
        start = cls.plain(samples)
        if not start.freedom:
            return start
        same = samples.replicates[:, None] == samples.replicates
        times, own = places[samples.levels] / max(places.max(), 1), series[samples.levels]
        courses = [1, np.outer(times, times), np.minimum.outer(times, times)]
        kernels = [np.eye(len(same)), samples.overlaps * np.median(samples.sizes)]
        kernels += [same * course for course in (*courses, times[:, None] == times)]
        kernels += [same * (own[:, None] == own) * course for course in courses]
        seen = np.array([(start.annihilator @ k @ start.annihilator.T).ravel() for k in kernels])
        lengths = np.linalg.norm(start.residuals, axis=0)
        varies = lengths > 1e-6 * np.abs(samples.means).max(axis=0)
        directions = start.residuals[:, varies] / lengths[varies]
        even = seen.sum(axis=0) / seen.sum(axis=0).reshape(same.shape).trace()
        observed = (directions @ directions.T).ravel() + _PRIOR_FEATURES * even
        # The ridge shares a variance out among the sources that a design cannot tell apart.
        ridge = 1e-3 * np.linalg.norm(seen[0]) * np.eye(len(kernels))
        parts = nnls(np.r_[seen.T, ridge], np.r_[observed, np.zeros(len(kernels))])[0]
        covariance = np.tensordot(parts / parts.sum(), np.array(kernels), 1)
        return cls(samples, covariance + _LEAST_NOISE * kernels[0], kernels)

    def adjusted(self, weights: Array) -> Array:
        """Return the weights of the same sum, less what the covariates add to it."""
        covariates = self.samples.design[len(self.weights) :]
        return np.asarray(weights - (covariates @ weights) @ self._slopes)

    def best_weights(self, shapes: Array, alike: Array) -> Array:
        """Return shapes × samples: the estimates of how much of each shape the levels hold.

        `shapes` is shapes × levels. Levels with the same code in `alike` share an unknown baseline.
        """
        baselines = members(alike).toarray()
        known = baselines @ self.information
        free = self.information - known.T @ np.linalg.solve(known @ baselines.T, known)
        contrasts = shapes @ free
        sizes = (contrasts * shapes).sum(axis=1)
        kept = sizes > 1e-9 * np.abs(self.information).max()
        contrasts = contrasts[kept] / sizes[kept, None]
        unit = contrasts / np.linalg.norm(contrasts, axis=1, keepdims=True)
        repeated = np.triu(np.abs(unit @ unit.T) > 1 - 1e-9, 1).any(axis=0)
        return np.asarray(contrasts[~repeated] @ self.weights)

    def uncorrelated(self, weights: Array) -> Array:
        """Take from each weighted sum what those before it say. Drop any that adds nothing."""
        kept = np.empty((0, weights.shape[1]))
        for row in weights:
            rest = row - (kept @ self.covariance @ row) @ kept
            if (size := rest @ self.covariance @ rest) > 1e-9 * (row @ self.covariance @ row):
                kept = np.r_[kept, [rest / size**0.5]]
        return kept

    def scatter(self, weights: Array) -> Scatter:
        """Estimate the variance of a weighted sum. The model must have residuals."""
        parts = (self._clusters * weights).tocsr()
        visible = parts @ self.annihilator
        products = visible @ self.covariance @ visible.T
        whole = ((parts @ self.covariance) * parts.toarray()).sum(axis=1)
        expected, shown = whole.sum(), products.diagonal() > 1e-9 * whole.sum()
        if not shown.any():  # These levels have one replicate each, so others must speak for them.
            freedom = min(self.freedom, len(whole) - 1)
            return Scatter(expected * self.squares / self.freedom, freedom, None)
        scales = whole[shown] / products.diagonal()[shown]
        scales = np.sqrt(scales * expected / whole[shown].sum())
        scores = scales[:, None] * (parts[shown] @ self.residuals)
        values, vectors = np.linalg.eigh(products[np.ix_(shown, shown)] * np.outer(scales, scales))
        used = values > 1e-9 * values[-1]
        own = np.square((vectors[:, used] / np.sqrt(values[used])).T @ scores).sum(axis=0)
        rest = self.freedom - used.sum()
        return Scatter(
            np.square(scores).sum(axis=0),
            values.sum() ** 2 / np.square(values).sum(),
            expected * (self.squares - own).clip(0) / rest if rest > 0 else None,
        )

    def pooled(self, weights: Array) -> Scatter:
        """Estimate that variance from all residuals, by the sources that the `kernels` describe.

        This is Rao's MINQUE (1971). With P = V⁻¹A for the annihilator A, a feature y gives
        q_k = yᵀ P K_k P y for each kernel. The estimate is λᵀq, where F λ = (wᵀ K_k w) and
        F_kl = tr(P K_k P K_l). It has (wᵀ V w)² / λᵀFλ degrees of freedom (Satterthwaite 1946):
        many for a pulse among many times, and few for a difference that lasts.
        """
        assert self.kernels is not None
        information, forms = self._components
        parts = np.array([weights @ kernel @ weights for kernel in self.kernels])
        shares = np.linalg.solve(information, parts)
        freedom = (weights @ self.covariance @ weights) ** 2 / (shares @ parts)
        return Scatter(shares @ forms, min(freedom, self.freedom), None)

    @cached_property
    def _components(self) -> tuple[Array, Array]:
        kernels, scaled = self.kernels or [], self._precision @ self.residuals
        projection = self._precision @ self.annihilator
        seen = [projection @ kernel for kernel in kernels]
        information = np.array([[np.vdot(a, b.T) for a in seen] for b in seen])
        # A source that the residuals cannot show leaves no freedom to a sum that has it.
        information += 1e-9 * information[0, 0] * np.eye(len(seen))
        return information, np.array([(scaled * (k @ scaled)).sum(axis=0) for k in kernels])
