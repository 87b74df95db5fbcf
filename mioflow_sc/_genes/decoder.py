"""Linear maps from the representation to genes, and from a new sample's genes back to it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._anndata import keys
from .._anndata.expression import Centred, Expression, has_matrix
from .._anndata.genes import counterparts
from .._anndata.representation import PCA_CELLS, variable_genes
from .._anndata.slots import in_memory, layer_names
from .._anndata.sums import Weights
from .._anndata.tiles import map_tiles
from .._store.fit import Fit
from .._utils.arrays import Array, at_most
from .._utils.messages import info, listing, warn
from .._utils.tensors import array

_FEWEST_SHARED_GENES = 0.3
"""The share of the needed genes that a query must have. A rule of thumb."""
_MOST_PCA_GENES = 5000
"""A PCA of more genes is stood in for by the variable ones. It bounds the time."""
_FAITHFUL = 0.7
"""The share of the representation's variance that genes should account for, or the user is told. A
rule of thumb."""
_CENTRED_T = 0.6
"""The upper quartile of the genes' t statistics. Cells of the whole course would have 1.15. A rule
of thumb."""
_LEAST_RESIDUAL = 0.01
"""A cell's residual counts once it reaches this share of the genes' variance. A rule of thumb."""
_PENALTIES = np.logspace(-7, 1, 9)
"""Of the ridge regression, relative to the mean eigenvalue. Cross-validation picks one."""


@dataclass(frozen=True)
class Decoder:
    """The least-squares map y = (x − centre) L + mean, from the representation to expression.

    For principal components, L are their loadings. As a regression it also serves the genes that
    the PCA left out, and representations that have no loadings.
    """

    centre: Array
    mean: Array
    loadings: Array
    """(n_dims, n_genes)."""
    explained: Array
    """The share of each gene's variance that the map carries: the adjusted R²."""
    variance: Array
    ranges: Array
    """(2, n_genes): the least and the greatest value of any cell."""

    @property
    def floors(self) -> Array:
        """The least value that each gene can take: 0 if no cell has less, or −inf."""
        return np.where(self.ranges[0] < 0, -np.inf, 0)

    def __call__(self, points: Array, genes: slice = slice(None)) -> Array:
        return (points - self.centre) @ self.loadings[:, genes] + self.mean[genes]


def learn_decoder(fit: Fit, expression: Expression, columns: Array | None) -> Decoder:
    """Regress genes on the representation by the normal equations, in one pass over the matrix."""
    n_cells = int(fit.timed.sum())
    if fit.n_gone > 0:
        if n_cells < min(2 * fit.source.shape[1] + 2, fit.n_gone):
            raise ValueError(
                f"Genes are decoded from the fitted cells, and all but {n_cells} of those are "
                "gone. Call this on the whole AnnData, and choose cells with cells= or groups=."
            )
        warn(f"{fit.n_gone} of the fitted cells are gone, so genes are decoded from the rest.")
    centred = Centred(fit.source, array(fit.flow.space.scaler.centre).astype(float))
    tiles = map_tiles(fit.source, partial(_gram, centred.centre), by_row=[fit.timed])
    # Both have a first row for the intercept.
    gram = np.sum([part for _, _, part in tiles], axis=0)
    products, squares, ranges = expression.moments(centred, fit.timed, columns)

    # The fit's centre is that of a sample, and misses the mean of these cells by this offset.
    offset = gram[1:, 0] / n_cells
    scatter = gram[1:, 1:] - n_cells * np.outer(offset, offset)
    # Directions in which cells do not vary hold rounding errors, and must not be decoded.
    inverse = np.linalg.pinv(scatter, rcond=1e-9, hermitian=True)
    mean = products[0] / n_cells
    covariance = products[1:] - gram[1:, :1] * mean
    loadings = inverse @ covariance

    total = squares - n_cells * mean**2
    varies = total > 1e-10 * squares
    unexplained = 1 - (loadings * covariance).sum(axis=0) / np.where(varies, total, 1)
    rank = round(np.trace(inverse @ scatter))
    explained = 1 - unexplained * (n_cells - 1) / max(n_cells - 1 - rank, 1)
    explained = np.where(varies, explained.clip(0, 1), 0)
    variance = total.clip(0) / n_cells
    return Decoder(centred.centre + offset, mean, loadings, explained, variance, ranges)


def _gram(centre: Array, points: Array, used: Array) -> Array:
    design = Centred(points, centre).design(used)
    return design.T @ design


def encode(query: AnnData, fit: Fit, layer: str | None) -> tuple[Array, Array, Array]:
    """Regress the representation on the genes that both have, and apply that to the query.

    Principal components are linear in their genes, so this gives them back. It also serves other
    representations, and makes up for missing genes with those that go with them.

    Returns the query's points, the squared length of what those leave of each cell's expression,
    and the same lengths for some cells of the fit.
    """
    fitted, new = _matrices(query, fit, layer)
    cells = at_most(np.flatnonzero(fit.timed), PCA_CELLS, np.random.default_rng(0))
    sample = fitted.sparse_values(cells)
    in_query = counterparts(fitted.var, new.var)
    columns = _shared_genes(_needed_genes(fit, fitted, sample), in_query, fitted.var)
    new = _in_units_of(fitted, sample, new, in_query)
    _warn_if_centred(new, in_query[columns])

    values = sample[:, columns].toarray().astype(float)
    mean = values.mean(axis=0)
    values = values - mean
    points = fit.points[cells].astype(float)
    centre = points.mean(axis=0)
    points = points - centre
    weights, explained = _best_ridge(values, points)
    info(f"    {len(columns):,} genes account for {explained:.0%} of {fit.use_rep!r}")
    if explained < _FAITHFUL:
        warn(
            f"The genes account for only {explained:.0%} of {fit.use_rep!r}, so the query's "
            "positions are rough. A reference that is fitted on 'X_pca' serves best."
        )
    # One pass over the query gives each cell's position x = y W, and y Lᵀ for its residual.
    loadings = np.linalg.lstsq(points, values, rcond=1e-6)[0]
    maps = np.c_[weights, loadings.T]
    mapped = new.project(in_query[columns], maps) - (mean @ maps).astype(np.float32)
    if broken := int((~np.isfinite(mapped).all(axis=1)).sum()):
        raise ValueError(
            f"{broken} cells of the query have NaN or infinite values in {new.name}. Remove these "
            "cells, or fill the values in."
        )

    def residuals(squares: Array, mapped: Array) -> Array:
        """Return ‖y − x L‖² = ‖y‖² + x · (x L Lᵀ − 2 y Lᵀ)."""
        x, projected = np.split(mapped, 2, axis=1)
        return (squares + (x * (x @ (loadings @ loadings.T) - 2 * projected)).sum(axis=1)).clip(0)

    squares = np.square(values).sum(axis=1)
    return (
        mapped[:, : len(centre)] + centre.astype(np.float32),
        residuals(new.distances(in_query[columns], mean), mapped),
        residuals(squares, values @ maps) + _LEAST_RESIDUAL * squares.mean(),
    )


def _best_ridge(values: Array, targets: Array) -> tuple[Array, float]:
    """Regress centred targets on centred values; return the weights, and R² in unseen cells.

    Leaving out one cell at a time chooses the penalty, and whether values are standardised: with
    fewer cells than genes, components are found again only on the scale that they were computed on.
    """
    from sklearn.linear_model import RidgeCV

    deviations = values.std(axis=0)
    best = np.zeros((values.shape[1], targets.shape[1])), 0.0
    for scales in (np.ones(len(deviations)), np.where(deviations > 0, deviations, 1)):
        scaled = values / scales
        mean_eigenvalue = np.square(scaled).sum() / min(scaled.shape) or 1.0
        model = RidgeCV(mean_eigenvalue * _PENALTIES).fit(scaled, targets)
        explained = float(1 + model.best_score_ / (np.square(targets).mean() or 1.0))
        if explained > best[1]:
            best = np.atleast_2d(model.coef_).T / scales[:, None], explained
        if explained > 0.999:
            break
    return best


def _matrices(query: AnnData, fit: Fit, layer: str | None) -> tuple[Expression, Expression]:
    """Return the fitted matrix, and the query's. Values that were scaled give way to `raw`."""
    fitted = fit.expression(use_raw=False)
    use_raw = fitted.first_tile.negative and fit.adata.raw is not None and fit.use_rep != "X"
    if use_raw:
        fitted = fit.expression(use_raw=True)
    if layer is None and not use_raw and fit.params.get("layer") in layer_names(query):
        layer = fit.params["layer"]
    has_raw = layer is None and query.raw is not None
    if layer is None and not has_matrix(query) and not has_raw:
        raise ValueError(
            "The query has no expression in X, and cells are placed by their genes. Set query.X, "
            "or name a layer with layer=."
        )
    if not (has_raw and (use_raw or not has_matrix(query))):
        new = Expression.from_adata(query, layer=layer)
        if not has_raw or fitted.first_tile.negative or not new.first_tile.negative:
            return fitted, new
    return fitted, Expression.from_adata(query, use_raw=True)


def _needed_genes(fit: Fit, fitted: Expression, sample: sparse.csr_matrix) -> Array:
    """Return the columns that the representation was most likely computed from."""
    if fit.use_rep == "X":
        return np.arange(sample.shape[1])
    loadings = keys.LOADINGS.get(fit.use_rep)
    if loadings and loadings in fit.adata.varm:
        used = np.asarray(in_memory(fit.adata.varm[loadings])).any(axis=1)
        columns = np.flatnonzero(fitted.var.index.isin(fit.adata.var_names[used]))
        if 0 < len(columns) <= _MOST_PCA_GENES:
            return columns
    return variable_genes(fitted, sample)


def _shared_genes(needed: Array, in_query: Array, var: pd.DataFrame) -> Array:
    missing = needed[in_query[needed] < 0]
    counted = f"{len(missing):,} of the {len(needed):,} genes by which cells are placed"
    if len(missing) > (1 - _FEWEST_SHARED_GENES) * len(needed):
        raise ValueError(
            f"The query lacks {counted}, such as {listing(var.index[missing], 5)}. Too few are "
            "left. Give both the same kind of gene names, or fit the reference on the shared genes."
        )
    if len(missing):
        warn(f"The query lacks {counted}: {listing(var.index[missing], 5)}. The others are used.")
    return needed[in_query[needed] >= 0]


def _in_units_of(
    fitted: Expression, sample: sparse.csr_matrix, new: Expression, in_query: Array
) -> Expression:
    """Return the query's expression, with any counts normalised to the reference's depth."""
    if fitted.normalize is False or not (fitted.is_unlogged or new.is_unlogged):
        return replace(new, normalize=False)
    transformed = fitted.first_tile.negative or fitted.transformed or fitted.log_base
    # Fractions that the user called counts cannot be told from logged values, so the word holds.
    declared = fitted.normalize and not fitted.first_tile.whole
    has_counts = new.is_unlogged or (declared and not new.first_tile.negative)
    if not has_counts or (transformed and not fitted.is_unlogged):
        ours, theirs = ("counts", "transformed values")[:: 1 if fitted.is_unlogged else -1]
        raise ValueError(
            f"The reference's {fitted.name} holds {ours}, and the query's {new.name} {theirs}. "
            "Preprocess both alike, or name the query's matching layer with layer=."
        )
    shared = np.flatnonzero(in_query >= 0)
    if fitted.rna is not None:
        shared = np.intersect1d(shared, fitted.rna)
    depth = np.median(sample[:, shared].expm1().sum(axis=1).A1)
    totals = new.totals(in_query[shared])
    factors = np.where(totals > 0, totals / (depth or 1), 1)
    return replace(new, normalize=True, known_factors=factors)


def _warn_if_centred(new: Expression, columns: Array) -> None:
    """Warn if the genes' means are far nearer to 0 than a sample of any cells would have them."""
    n_cells = new.matrix.shape[0]
    if not new.first_tile.negative or n_cells < 3:
        return
    weights = Weights(sparse.csr_array(np.full((n_cells, 1), 1 / n_cells)))
    (means,), (squares,), _ = new.sums(weights, columns)
    t = np.abs(means[squares > 0]) * (n_cells / squares[squares > 0]) ** 0.5
    if len(t) > 1 and np.quantile(t, 0.75) < _CENTRED_T:
        warn(
            f"Every gene has a mean of about 0 in the query's {new.name}, so it seems to have been "
            "centred or scaled by itself. Its cells then look like the middle of the course, "
            "whatever their time. Pass counts or logged values of both, in .raw or with layer=."
        )
