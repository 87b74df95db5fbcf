"""The way back from the representation to genes."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from ...._core.arrays import Array
from ...._core.runtime import array
from ...inputs.expression import Centred, Expression
from ...inputs.tiles import map_tiles
from ...messages import warn
from ...store.fit import Fit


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
