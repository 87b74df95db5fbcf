"""Logged counts whose mean does not depend on how deeply a sample was sequenced.

The depth of sequencing: the counts behind logged values, and samples of unequal depth.
"""

from __future__ import annotations

import numpy as np
from anndata import AnnData
from scipy import stats

from .._utils.arrays import Array
from .._utils.messages import info
from . import keys
from .expression import PANEL, Expression, row_sums
from .samples import read_profiles
from .slots import layer_names
from .tiles import Tile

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


UNEVEN = 1.6
"""Below this ratio of depths, values are left exactly as scanpy would plot them."""
_FACTOR_STEP, _DEPTH_STEP = 0.3, 0.1
"""Cells share a correction if their logarithms round to the same multiples of these."""
_COMPARED = 64


def as_counts(expression: Expression, adata: AnnData) -> Expression | None:
    """Return the same values as they follow from counts: their own, or `layers["counts"]`."""
    if expression.is_unlogged:
        return expression
    if keys.COUNTS not in layer_names(adata) or not expression.multiplies:
        return None
    counts = Expression(adata.layers[keys.COUNTS], expression.var, "the counts", normalize=False)
    if counts.matrix.shape != expression.matrix.shape or counts.sample.negative:
        return None
    cells = np.unique(np.linspace(0, adata.n_obs - 1, _COMPARED).astype(int))
    logs, own = expression.values(cells), counts.values(cells)
    factors = _ratios(own.sum(axis=1), np.expm1(logs).sum(axis=1))
    if not np.allclose(np.log1p(own / factors[:, None]), logs, rtol=1e-3, atol=1e-4):
        return None
    totals = np.zeros(adata.n_obs)
    for rows, _, part in expression.map(_unlogged_totals, None):
        totals[rows] += part
    factors = _ratios(counts.totals(None), totals)
    return Expression(counts.matrix, expression.var, expression.name, True, known_factors=factors)


def at_one_depth(expression: Expression, adata: AnnData, samples: list[Array]) -> Expression:
    """Return values whose means are those of the median depth, if that differs and has counts."""
    if not expression.is_unlogged:
        # A few cells of each sample show whether the counts are worth a pass.
        if keys.COUNTS not in layer_names(adata):
            return expression
        if np.ptp(np.log(logged_depths(expression, samples))) < np.log(UNEVEN):
            return expression
    counts = as_counts(expression, adata)
    if counts is None or (factors := counts.size_factors) is None or not counts.sample.whole:
        return expression
    depths = np.array([np.median(factors[cells]) for cells in samples])
    if depths.max() < UNEVEN * depths.min():
        return expression
    info(f"    the samples' depths differ {depths.max() / depths.min():.1f}-fold: allowing for it")
    relative = np.ones(len(factors))
    for cells, depth in zip(samples, depths / np.median(factors), strict=True):
        relative[cells] = depth
    steps = np.round(np.log(factors) / _FACTOR_STEP) + 1j * np.round(np.log(relative) / _DEPTH_STEP)
    kinds, rows = np.unique(steps, return_inverse=True)
    pairs = zip(np.exp(kinds.real * _FACTOR_STEP), np.exp(kinds.imag * _DEPTH_STEP), strict=True)
    table = np.array([depth_correction(*pair) for pair in pairs], dtype=np.float32)
    return counts.converted(depth_rows=rows, depth_table=table)


def logged_depths(expression: Expression, samples: list[Array]) -> Array:
    """Return the median counts of each sample's cells, or NaN unless these are logged counts."""
    if not expression.multiplies or len(expression.var) < PANEL:
        return np.full(len(samples), np.nan)
    return np.array([own.depth for own in read_profiles(expression, samples)])


def _ratios(counts: Array, totals: Array) -> Array:
    filled = (counts > 0) & (totals > 0)
    return np.where(filled, counts / np.where(filled, totals, 1), 1)


def _unlogged_totals(tile: Tile) -> Array:
    return row_sums(np.expm1(tile) if isinstance(tile, np.ndarray) else tile.expm1())
