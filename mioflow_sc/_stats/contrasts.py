"""F tests of whether some contrasts of the levels are zero, and 95% intervals, for each gene.

Many genes with independent samples get limma-trend's moderated F. Other designs get the same test
with a variance that holds for them. The manual's method has the formulas and their sources.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from .._anndata.keys import SIGNIFICANCE_LEVEL
from .._utils.arrays import TINY, Array, indicator
from .linear import LinearModel, moderate
from .pseudobulk import Pseudobulk

_MANY_GENES = 30
"""From so many on, limma fits its full trend. Fewer genes are moderated without a trend."""
_GENES_PER_CONTRAST = 20
"""A covariance that is learned from fewer genes fits their noise, and p-values get too small. A
rule of thumb."""
_WHITENING_ROUNDS = 3
"""Of learning that covariance. More change no p-value in its first digits."""


@dataclass(frozen=True)
class _Variance:
    """Each gene's mean variance of some weighted sums of the samples."""

    values: Array
    dof: float
    prior_dof: float = 0
    """The degrees of freedom that the other genes add."""


class Contrasts:
    """Tests on one set of samples. Unless they are `replicated`, the cells are the units.

    Contrasts are given as (n_rows, n_levels). Inside, they become (k, n_samples) weights.
    """

    def __init__(self, samples: Pseudobulk, *, replicated: bool) -> None:
        self._samples = samples
        self._model = LinearModel(samples) if replicated else None
        # What single precision cannot resolve is no difference.
        self._rounding = np.square(1e-6 * np.abs(samples.means).max(axis=0)) + 1e-100
        self._varies = np.ptp(samples.means, axis=0) ** 2 > self._rounding
        self._many_genes = self._varies.sum() >= _MANY_GENES

    def over_time(self, contrasts: Array, series: Array, times: Array, *, lasting: bool) -> Array:
        """Return each gene's p-value for the hypothesis that no contrast changes over time.

        Rows with one code in `series` are the same contrast at different `times`. With `lasting`, a
        contrast that is steady but not zero counts against the hypothesis too.
        """
        model = self._model
        rows = self._weights(contrasts)
        means = indicator(series, weights=1 / np.bincount(series)[series]) @ rows
        centred = rows - means[series]
        changes = self._orthonormal(centred)
        basis = np.r_[changes, self._orthonormal(means, changes)] if lasting else changes
        if model and model.independent and self._many_genes:
            return self._f_test(basis, self._variance(basis))

        # An F test is blind to the order of the times, and most responses set in and stay.
        steps = 1.0 * (times[:, None] >= np.unique(times)[0 if lasting else 1 :])
        # A replicate's own level adds to the error of a lasting difference, and not to that of a
        # change. In a gene such as XIST it outweighs all else, so the two are told apart below.
        n_changes = [len(changes)]
        if model and self._varies.sum() >= max(_MANY_GENES, _GENES_PER_CONTRAST * len(basis)):
            return self._whitened_test(model, rows, basis, n_changes, steps)

        variance = self._variance(basis)
        by_part = self._sphericity(np.split(basis, n_changes))
        by_time = self._sphericity(np.split(centred, len(centred)))
        sphericity = np.minimum(by_part, by_time)
        if not model:
            return self._f_test(basis, variance, sphericity)
        # A few genes cannot lend each other the correlations between times. A gene's own are used
        # instead, unless they rest on one pair of replicates and so are always perfect. One pair
        # gives each contrast one degree of freedom, and the next design two.
        if not self._many_genes and variance.dof > 1.5 * len(basis):
            sphericity = np.minimum(sphericity, model.sphericity(basis))
        of_steps = self._t_tests(steps.T @ (rows if lasting else centred))
        return _cauchy(self._f_test(basis, variance, sphericity), of_steps)

    def one_by_one(self, contrasts: Array) -> Array:
        """Return the (n_rows, n_genes) p-values of a t-test of each contrast."""
        return self._t_tests(self._weights(contrasts))

    def margins(self, weights: Array) -> Array:
        """Return half the width of each gene's 95% interval, for (n_samples,) weights.

        It is the wider of those that the cells and the replicates give.
        """
        row = weights[None]
        variances = [self._among_cells(row)]
        if self._model:
            variances.append(self._among_replicates(self._model, row, row))
        margins = [
            stats.t.isf(SIGNIFICANCE_LEVEL / 2, variance.dof + variance.prior_dof)
            * np.sqrt(variance.values)
            for variance in variances
        ]
        return np.max(margins, axis=0)

    def _whitened_test(
        self, model: LinearModel, rows: Array, basis: Array, n_changes: list[int], steps: Array
    ) -> Array:
        """Test the `basis` of some `rows`, and each step, under the covariance that genes share."""
        whitened = self._whitened(model, basis)
        variance = self._variance(basis, whitened)
        sphericity = self._sphericity(np.split(whitened, n_changes))
        directions = np.linalg.lstsq(rows.T, whitened.T)[0].T @ steps
        estimates = (directions / np.linalg.norm(directions, axis=0)).T @ whitened
        of_steps = [self._f_test(row[None], variance, sphericity) for row in estimates]
        return _cauchy(self._f_test(whitened, variance, sphericity), np.array(of_steps))

    def _t_tests(self, weights: Array) -> Array:
        return np.array([self._f_test(row, self._variance(row)) for row in weights[:, None]])

    def _weights(self, contrasts: Array) -> Array:
        return np.asarray(
            contrasts @ (self._model.weights if self._model else self._samples.shares)
        )

    def _orthonormal(self, weights: Array, others: Array | None = None) -> Array:
        """Return uncorrelated sums of unit variance that say what `weights` add to `others`."""
        samples = self._samples
        if self._model:
            covariance = np.diag(self._model.variances)
        else:
            # Lineages share cells. The second term stands in where they share all.
            covariance = samples.overlaps + 1e-3 * np.diag(1 / samples.sizes)
        if others is not None:
            weights = weights - weights @ covariance @ others.T @ others
        values, vectors = np.linalg.eigh(weights @ covariance @ weights.T)
        kept = values > 1e-12 * covariance.max()
        return (vectors[:, kept] / np.sqrt(values[kept])).T @ weights

    def _whitened(self, model: LinearModel, basis: Array) -> Array:
        """Return L⁻¹ `basis`, where L Lᵀ is the covariance that its sums have in the typical gene.

        As with limma's `duplicateCorrelation`, all genes share that covariance up to a factor, and
        the two are fitted in turn (Tyler 1987). L is triangular, so a row depends on those above
        it alone. That keeps the lasting differences, which come last, out of the changes.
        """
        whitened = basis
        for _ in range(_WHITENING_ROUNDS):
            scales = model.cluster_robust(whitened)[0] + self._rounding
            values, vectors = np.linalg.eigh(model.shared_covariance(basis, scales))
            # Lineages that share all their early cells have no variance there.
            covariance = (vectors * values.clip(1e-4 * values[-1])) @ vectors.T
            whitened = np.linalg.solve(np.linalg.cholesky(covariance), basis)
        return whitened

    def _sphericity(self, parts: list[Array]) -> Array | float:
        """Return ε = mean(v)² / mean(v²), where v is a gene's variance in each row's part.

        It is 1 if all rows are equally noisy, and 1 / n_rows if one has all the noise (Box 1954;
        Greenhouse and Geisser 1959).
        """
        parts = [part for part in parts if len(part)]
        if len(parts) < 2:
            return 1
        if self._model:
            variances = [self._model.cluster_robust(part)[0] for part in parts]
        else:
            variances = [self._samples.sampling_variance(part) for part in parts]
        variances = np.repeat(variances, list(map(len, parts)), axis=0) + self._rounding
        return variances.mean(axis=0) ** 2 / np.square(variances).mean(axis=0)

    def _variance(self, basis: Array, whitened: Array | None = None) -> _Variance:
        """Return the variance of some sums, or of their `whitened` form, that tests divide by."""
        samples = self._samples
        weights = basis if whitened is None else whitened
        if self._model is None:
            variance = self._among_cells(weights)
            values = variance.values
        else:
            variance = self._among_replicates(self._model, basis, weights)
            # Replicates that happen to agree cannot be surer than their cells. The cells of all
            # levels say how far, as those of a small sample often miss a rare gene.
            drawn = ((weights @ samples.overlaps) * weights).sum(axis=1).mean()
            values = np.maximum(variance.values, drawn * samples.usual_variance)
        return replace(variance, values=values + samples.shared_variance(weights))

    def _among_cells(self, weights: Array) -> _Variance:
        return _Variance(self._samples.sampling_variance(weights), self._samples.cell_dof(weights))

    def _among_replicates(self, model: LinearModel, basis: Array, weights: Array) -> _Variance:
        """Return the moderated variance of `weights`, with the degrees of freedom of `basis`."""
        if model.independent and self._many_genes:
            values = model.residual_variance * model.unscaled(weights).diagonal().mean()
            dof: float = model.dof
        else:
            values, dof = model.cluster_robust(basis)
            if weights is not basis:
                values = model.cluster_robust(weights)[0]
        varies = self._varies
        means = self._samples.means[:, varies].mean(axis=0) if self._many_genes else None
        values[varies], total = moderate(values[varies], dof, means)
        if not self._many_genes:
            total = min(total, dof + _largest_prior_df(varies.sum()))
        return _Variance(values, dof, total - dof)

    def _f_test(self, weights: Array, variance: _Variance, sphericity: Array | float = 1) -> Array:
        """Refer the mean square of k sums over their variance to F(εk, εd + d₀).

        One sum by itself may have all the noise of 1 / ε, so its variance is raised by that.
        """
        squares = np.square(weights @ self._samples.means).mean(axis=0)
        rounding = self._rounding * np.square(weights).sum(axis=1).mean()
        n_effective = sphericity * len(weights)
        ratios = np.minimum(n_effective, 1) * squares / (variance.values + rounding)
        dof = sphericity * variance.dof + variance.prior_dof
        return stats.f.sf(ratios, np.maximum(n_effective, 1), dof)


def _largest_prior_df(n_genes: int) -> float:
    """Let each other gene lend one degree of freedom, as a few often agree by chance."""
    return max(n_genes - 1, 0)


def _cauchy(overall: Array, others: Array) -> Array:
    """Combine dependent p-values by the mean of their Cauchy quantiles (Liu and Xie 2020).

    The (n_genes,) `overall` ones have half the weight, and the rows of `others` share the rest.
    """
    # A p-value of 1 has an infinite quantile, which would overrule all others.
    quantiles = [stats.cauchy.isf(pvalues.clip(TINY, 0.99)) for pvalues in (overall, others)]
    return stats.cauchy.sf((quantiles[0] + quantiles[1].mean(axis=0)) / 2)


def t_quantile(dof: Array | float) -> Array:
    """Return how many standard errors a 95% interval reaches to either side."""
    return stats.t.ppf(1 - SIGNIFICANCE_LEVEL / 2, dof)


@dataclass(frozen=True)
class Errors:
    """The standard errors of one weighted sum, for each feature."""

    cells: Array
    """From drawing other cells."""
    cell_dof: float
    replicates: Array | None
    """From the spread between the replicates, if there is any to see."""
    dof: float
    shared: Array
    """From what all replicates have in common: see `Pseudobulk.shared_variance`."""

    @classmethod
    def from_model(cls, model: LinearModel, weights: Array) -> Errors:
        samples = model.samples
        weights = model.adjusted(weights)
        cells = np.sqrt(samples.sampling_variance(weights[None]))
        dof = samples.cell_dof(weights[None])
        shared = np.sqrt(samples.shared_variance(weights[None]))
        if not model.dof:
            return cls(cells, dof, None, dof, shared)
        variance, among_replicates = model.cluster_robust(weights[None])
        # Two replicates give one degree of freedom and t = 12.7, and one gives none. All times
        # together then say more, though no more than there are replicates.
        pooled = min(model.dof, len(np.unique(samples.replicates)) - 1)
        if len(np.unique(samples.replicates[np.abs(weights) > 1e-9])) <= min(2, pooled):
            # Where a gene is off, its replicates agree as its cells do.
            usual = samples.usual_variance * (weights @ samples.overlaps @ weights)
            relative = np.divide(cells**2, usual, out=np.ones(len(usual)), where=usual > 0)
            variance = model.residual_variance * model.unscaled(weights) * relative
            among_replicates = pooled
        return cls(cells, dof, np.sqrt(variance), among_replicates, shared)

    @property
    def margin(self) -> Array:
        """Half the interval's width. Replicates that agree by chance leave the cells' error."""
        errors = self.cells if self.replicates is None else self.replicates
        margin = np.maximum(t_quantile(self.dof) * errors, self.cells)
        return np.hypot(margin, stats.norm.ppf(1 - SIGNIFICANCE_LEVEL / 2) * self.shared)


def clustered_margin(values: Array, shares: Array, units: Array) -> Array:
    """Return the margin of the weighted mean of (n, n_features) rows that come in `units`."""
    count = len(np.unique(units[shares > 0]))
    if count < 2:
        return np.full(values.shape[1], np.nan)
    scores = indicator(units) @ (shares[:, None] * (values - shares @ values))
    variance = np.square(scores).sum(axis=0) * count / (count - 1)
    return t_quantile(count - 1) * np.sqrt(variance)
