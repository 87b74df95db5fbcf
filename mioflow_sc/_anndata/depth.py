"""Logged counts whose mean does not depend on how deeply a sample was sequenced."""

from __future__ import annotations

import numpy as np
from anndata import AnnData
from scipy import stats

from .._utils.arrays import Array
from .._utils.messages import info
from . import keys
from .expression import PANEL_GENES, Expression
from .samples import read_profiles
from .slots import layer_names
from .tiles import Tile, add_by_row, row_sums

UNEVEN_DEPTH_RATIO = 1.6
"""Below this ratio of depths, values are left as scanpy would plot them. A rule of thumb."""
_CORRECTED_COUNTS = np.arange(64)
"""The logarithm of a larger count has hardly any bias."""
_POISSON_MEANS = np.geomspace(0.02, 36, 48)
"""The mean counts over which a correction is fitted. Their draws stay within those corrected."""
_CORRECTION_RIDGE = 0.02
"""Keeps the corrections small, as they would add noise where they swing. Set by hand."""
_LOG_FACTOR_STEP = 0.3
"""Natural logarithms of size factors are rounded to this, so that cells share a correction. Set by
hand."""
_LOG_DEPTH_STEP = 0.1
"""The same for the samples' relative depths. Set by hand."""
_COMPARED_CELLS = 64
"""So many cells show whether logged values came from `layers["counts"]`. Bounds the time."""


def at_one_depth(expression: Expression, adata: AnnData, samples: list[Array]) -> Expression:
    """Return values whose means are those that all `samples` would have at the median depth.

    Without counts, or if the depths are even, the expression is returned as it is.
    """
    if not expression.is_unlogged:
        if keys.COUNTS not in layer_names(adata):
            return expression
        # A few cells of each sample show whether the counts are worth a pass.
        if np.ptp(np.log(logged_depths(expression, samples))) < np.log(UNEVEN_DEPTH_RATIO):
            return expression
    counts = as_counts(expression, adata)
    if counts is None or counts.size_factors is None or not counts.first_tile.whole:
        return expression
    factors = counts.size_factors
    depths = np.array([np.median(factors[cells]) for cells in samples])
    if depths.max() < UNEVEN_DEPTH_RATIO * depths.min():
        return expression
    info(f"    the samples' depths differ {depths.max() / depths.min():.1f}-fold: allowing for it")
    relative_depths = np.ones(len(factors))
    for cells, depth in zip(samples, depths / np.median(factors), strict=True):
        relative_depths[cells] = depth
    factor_steps = np.round(np.log(factors) / _LOG_FACTOR_STEP)
    depth_steps = np.round(np.log(relative_depths) / _LOG_DEPTH_STEP)
    # A complex number holds a pair, which `unique` sorts faster than it does rows.
    pairs, rows = np.unique(factor_steps + 1j * depth_steps, return_inverse=True)
    corrections = map(
        _correction, np.exp(pairs.real * _LOG_FACTOR_STEP), np.exp(pairs.imag * _LOG_DEPTH_STEP)
    )
    table = np.array(list(corrections), dtype=np.float32)
    return counts.converted(depth_rows=rows, depth_table=table)


def _correction(factor: float, depth: float) -> Array:
    """Return c(x) for x = 0, 1, ...: what to add to log(1 + x / s) in a cell of size factor s.

    The mean of a logarithm falls with depth, as the counts get noisier. In a sample of relative
    `depth` p, a gene's count is x ~ Poisson(m), and at the usual depth it would have been
    y ~ Poisson(m / p). So c is the ridge regression, over a range of m and with c(0) = 0, for

        E[log(1 + x / s) + c(x)] = E[log(1 + y p / s)].
    """
    bias = _mean_log(_POISSON_MEANS / depth, factor / depth) - _mean_log(_POISSON_MEANS, factor)
    # With c(0) = 0, a sparse matrix stays sparse.
    design = stats.poisson.pmf(_CORRECTED_COUNTS, _POISSON_MEANS[:, None])[:, 1:]
    # Weak genes have small means, so their errors are taken relative to those.
    weights = 1 / np.minimum(_POISSON_MEANS, 1)
    gram = design.T * weights @ design + _CORRECTION_RIDGE * np.eye(design.shape[1])
    correction = np.r_[0, np.linalg.solve(gram, design.T @ (weights * bias))]
    correction[-1] = 0  # All larger counts take this entry.
    return correction


def _mean_log(means: Array, factor: float) -> Array:
    """Return E[log(1 + x / factor)] for Poisson counts of some means."""
    # Six standard deviations past the largest mean, hardly any probability is left.
    counts = np.arange(int(means.max() + 6 * means.max() ** 0.5) + 10)
    return np.asarray(stats.poisson.pmf(counts, means[:, None]) @ np.log1p(counts / factor))


def logged_depths(expression: Expression, samples: list[Array]) -> Array:
    """Return the median counts of each sample's cells, or NaN unless these are logged counts."""
    if not expression.is_multiplicative or len(expression.var) < PANEL_GENES:
        return np.full(len(samples), np.nan)
    return np.array([profile.depth for profile in read_profiles(expression, samples)])


def as_counts(expression: Expression, adata: AnnData) -> Expression | None:
    """Return an expression with the same values whose matrix holds counts, if there is one.

    For logged values that is `layers["counts"]`, if they are log(1 + count / size factor).
    """
    if expression.is_unlogged:
        return expression
    if keys.COUNTS not in layer_names(adata) or not expression.is_multiplicative:
        return None
    counts = Expression(adata.layers[keys.COUNTS], expression.var, "the counts", normalize=False)
    if counts.matrix.shape != expression.matrix.shape or counts.first_tile.negative:
        return None
    cells = np.unique(np.linspace(0, adata.n_obs - 1, _COMPARED_CELLS).astype(int))
    logs = expression.values(cells)
    raw = counts.values(cells)
    factors = _size_factors(raw.sum(axis=1), np.expm1(logs).sum(axis=1))
    if not np.allclose(np.log1p(raw / factors[:, None]), logs, rtol=1e-3, atol=1e-4):
        return None
    totals = add_by_row(np.zeros(adata.n_obs), expression.map(_unlogged_totals, None))
    factors = _size_factors(counts.totals(None), totals)
    return Expression(
        counts.matrix, expression.var, expression.name, normalize=True, known_factors=factors
    )


def _size_factors(before: Array, after: Array) -> Array:
    """Return each cell's total before normalising over that after, and 1 for an empty cell."""
    filled = (before > 0) & (after > 0)
    return np.where(filled, before / np.where(filled, after, 1), 1)


def _unlogged_totals(tile: Tile) -> Array:
    return row_sums(np.expm1(tile) if isinstance(tile, np.ndarray) else tile.expm1())
