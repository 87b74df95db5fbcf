"""The way back from the representation to genes.

A linear map between two descriptions of the same cells.

The way from a new sample's genes into a fit's representation.
"""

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
from .._anndata.tiles import Weights, map_tiles
from .._store.fit import Fit
from .._utils.arrays import Array, at_most
from .._utils.messages import info, listing, warn
from .._utils.tensors import array


@dataclass(frozen=True)
class Decoder:
    """The least-squares map from the representation to expression.

    For principal components these are their loadings. As a regression it also serves the genes
    that the PCA left out, and representations that have no loadings.
    """

    centre: Array
    mean: Array
    loadings: Array
    """Dimensions × genes."""
    explained: Array
    """The share of each gene's variance that the map carries, less what chance would give."""
    variance: Array
    ranges: Array
    """2 × genes: the least and the greatest value of any cell."""

    @property
    def floors(self) -> Array:
        """The least value that each gene can take: 0 if no cell has less, or −inf."""
        return np.where(self.ranges[0] < 0, -np.inf, 0)

    def __call__(self, points: Array, genes: slice = slice(None)) -> Array:
        return np.asarray((points - self.centre) @ self.loadings[:, genes] + self.mean[genes])


def _gram(centre: Array, points: Array, used: Array) -> Array:
    design = Centred(points, centre).design(used)
    return design.T @ design


def learn_decoder(fit: Fit, expression: Expression, columns: Array | None) -> Decoder:
    """Regress genes on the representation, in one pass over the matrix."""
    points, used = fit.source, fit.timed
    n_cells, n_dims = int(used.sum()), points.shape[1]
    if fit.n_gone > 0:
        if n_cells < min(2 * n_dims + 2, fit.n_gone):
            raise ValueError(
                f"Genes are decoded from the fitted cells, and all but {n_cells} of those are "
                "gone. Call this on the whole AnnData, and choose cells with cells= or groups=."
            )
        warn(f"{fit.n_gone} of the fitted cells are gone, so genes are decoded from the rest.")
    # The products are corrected for whatever the fit's centre misses of these cells' mean.
    centred = Centred(points, array(fit.flow.space.scaler.centre).astype(float))
    tiles = map_tiles(points, partial(_gram, centred.centre), by_row=[used])
    gram = np.sum([part for _, _, part in tiles], axis=0)
    products, squares, ranges = expression.moments(centred, used, columns)
    offset = gram[1:, 0] / n_cells
    scatter = gram[1:, 1:] - n_cells * np.outer(offset, offset)
    # Directions in which cells do not vary hold rounding errors, and must not be decoded.
    inverse = np.linalg.pinv(scatter, rcond=1e-9, hermitian=True)
    mean = products[0] / n_cells
    covariance = products[1:] - gram[1:, :1] * mean
    loadings = inverse @ covariance
    total = squares - n_cells * mean**2
    varies = total > 1e-10 * squares
    left = 1 - (loadings * covariance).sum(axis=0) / np.where(varies, total, 1)
    rank = round(np.trace(inverse @ scatter))
    explained = 1 - left * (n_cells - 1) / max(n_cells - 1 - rank, 1)
    return Decoder(
        centred.centre + offset,
        mean,
        loadings,
        np.where(varies, explained.clip(0, 1), 0),
        total.clip(0) / n_cells,
        ranges,
    )


_PENALTIES = np.logspace(-7, 1, 9)
"""Relative to the mean eigenvalue."""


def best_ridge(values: Array, targets: Array) -> tuple[Array, float]:
    """Regress centred targets on centred values; return the weights, and R² in unseen cells.

    Leaving out one cell at a time chooses the penalty, and whether values are standardised: with
    fewer cells than genes, components are found again only on the scale that they were computed on.
    """
    from sklearn.linear_model import RidgeCV

    spreads, best = values.std(axis=0), (np.zeros((values.shape[1], targets.shape[1])), 0.0)
    for scales in (np.ones(len(spreads)), np.where(spreads > 0, spreads, 1)):
        scaled = values / scales
        unit = np.square(scaled).sum() / min(scaled.shape) or 1.0
        model = RidgeCV(unit * _PENALTIES).fit(scaled, targets)
        explained = float(1 + model.best_score_ / (np.square(targets).mean() or 1.0))
        if explained > best[1]:
            best = np.atleast_2d(model.coef_).T / scales[:, None], explained
        if explained > 0.999:
            break
    return best


_FEWEST_GENES = 0.3
"""The share of the needed genes that a query must have."""
_MOST_GENES = 5000
_FAITHFUL = 0.7
"""The share of the representation's variance that genes should account for."""
_CENTRED = 0.6
"""The upper quartile of the genes' t statistics. Cells of the whole course would have 1.15."""
_FLOOR = 0.01
"""What genes leave of the representation counts once it reaches this share of their variance."""


@dataclass(frozen=True)
class Encoded:
    """New cells in the representation."""

    points: Array
    left: Array
    """The squared length of what the points leave of each cell's expression."""
    usual: Array
    """The same for some cells of the fit."""


def encode(query: AnnData, fit: Fit, layer: str | None) -> Encoded:
    """Regress the representation on the genes that both have, and apply that to the query.

    Principal components are linear in their genes, so this gives them back. It also serves other
    representations, and makes up for missing genes with those that go with them.
    """
    known, new = _matrices(query, fit, layer)
    cells = at_most(np.flatnonzero(fit.timed), PCA_CELLS, np.random.default_rng(0))
    sample, places = known.sparse_values(cells), counterparts(known.var, new.var)
    columns = _shared(_needed(fit, known, sample), places, known.var)
    new = _in_units_of(known, sample, new, places)
    _warn_if_centred(new, places[columns])
    values, points = sample[:, columns].toarray().astype(float), fit.points[cells].astype(float)
    mean, centre = values.mean(axis=0), points.mean(axis=0)
    values, points = values - mean, points - centre
    weights, explained = best_ridge(values, points)
    info(f"    {len(columns):,} genes account for {explained:.0%} of {fit.use_rep!r}")
    if explained < _FAITHFUL:
        warn(
            f"The genes account for only {explained:.0%} of {fit.use_rep!r}, so the query's "
            "positions are rough. A reference that is fitted on 'X_pca' serves best."
        )

    loadings = np.linalg.lstsq(points, values, rcond=1e-6)[0]
    maps = np.c_[weights, loadings.T]
    found = new.project(places[columns], maps) - (mean @ maps).astype(np.float32)
    if broken := int((~np.isfinite(found).all(axis=1)).sum()):
        raise ValueError(
            f"{broken} cells of the query have NaN or infinite values in {new.name}. Remove these "
            "cells, or fill the values in."
        )

    def left(squares: Array, mapped: Array) -> Array:
        """Return the squared distances of cells from what their positions decode to."""
        positions, seen = np.split(mapped, 2, axis=1)
        lost = (positions * (positions @ (loadings @ loadings.T) - 2 * seen)).sum(axis=1)
        return np.asarray((squares + lost).clip(0))

    squares = np.square(values).sum(axis=1)
    return Encoded(
        found[:, : len(centre)] + centre.astype(np.float32),
        left(new.distances(places[columns], mean), found),
        left(squares, values @ maps) + _FLOOR * squares.mean(),
    )


def _warn_if_centred(new: Expression, columns: Array) -> None:
    """Warn if the genes' means are far nearer to 0 than a sample of any cells would have them."""
    if not new.sample.negative or (n_cells := new.matrix.shape[0]) < 3:
        return
    weights = Weights(sparse.csr_array(np.full((n_cells, 1), 1 / n_cells)))
    (means,), (squares,), _ = new.sums(weights, columns)
    t = np.abs(means[squares > 0]) * (n_cells / squares[squares > 0]) ** 0.5
    if len(t) > 1 and np.quantile(t, 0.75) < _CENTRED:
        warn(
            f"Every gene has a mean of about 0 in the query's {new.name}, so it seems to have been "
            "centred or scaled by itself. Its cells then look like the middle of the course, "
            "whatever their time. Pass counts or logged values of both, in .raw or with layer=."
        )


def _matrices(query: AnnData, fit: Fit, layer: str | None) -> tuple[Expression, Expression]:
    """Return the fitted matrix, and the query's. Values that were scaled give way to `raw`."""
    known = fit.expression(use_raw=False)
    use_raw = known.sample.negative and fit.adata.raw is not None and fit.use_rep != "X"
    if use_raw:
        known = fit.expression(use_raw=True)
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
        if not has_raw or known.sample.negative or not new.sample.negative:
            return known, new
    return known, Expression.from_adata(query, use_raw=True)


def _needed(fit: Fit, known: Expression, sample: sparse.csr_matrix) -> Array:
    """Return the columns that the representation was most likely computed from."""
    if fit.use_rep == "X":
        return np.arange(sample.shape[1])
    if (loadings := keys.LOADINGS.get(fit.use_rep)) and loadings in fit.adata.varm:
        used = np.asarray(in_memory(fit.adata.varm[loadings])).any(axis=1)
        columns = np.flatnonzero(known.var.index.isin(fit.adata.var_names[used]))
        if 0 < len(columns) <= _MOST_GENES:
            return columns
    return variable_genes(known, sample)


def _shared(needed: Array, places: Array, var: pd.DataFrame) -> Array:
    missing = needed[places[needed] < 0]
    counted = f"{len(missing):,} of the {len(needed):,} genes by which cells are placed"
    if len(missing) > (1 - _FEWEST_GENES) * len(needed):
        raise ValueError(
            f"The query lacks {counted}, such as {listing(var.index[missing], 5)}. Too few are "
            "left. Give both the same kind of gene names, or fit the reference on the shared genes."
        )
    if len(missing):
        warn(f"The query lacks {counted}: {listing(var.index[missing], 5)}. The others are used.")
    return np.asarray(needed[places[needed] >= 0])


def _in_units_of(
    known: Expression, sample: sparse.csr_matrix, new: Expression, places: Array
) -> Expression:
    """Return the query's expression, with any counts normalised to the reference's depth."""
    if known.normalize is False or not (known.is_unlogged or new.is_unlogged):
        return replace(new, normalize=False)
    logs = known.is_unlogged or not (known.sample.negative or known.transformed or known.log_base)
    # Fractions that the user called counts cannot be told from logged values, so the word holds.
    declared = known.normalize and not known.sample.whole
    counts = new.is_unlogged or (declared and not new.sample.negative)
    if not (logs and counts):
        ours, theirs = ("counts", "transformed values")[:: 1 if known.is_unlogged else -1]
        raise ValueError(
            f"The reference's {known.name} holds {ours}, and the query's {new.name} {theirs}. "
            "Preprocess both alike, or name the query's matching layer with layer=."
        )
    shared = np.flatnonzero(places >= 0)
    shared = shared if known.rna is None else np.intersect1d(shared, known.rna)
    depth = np.median(sample[:, shared].expm1().sum(axis=1).A1)
    totals = new.totals(places[shared])
    return replace(
        new, normalize=True, known_factors=np.where(totals > 0, totals / (depth or 1), 1)
    )
