"""The way back from the representation to genes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._core.arrays import Array, by_weight, chunks
from ..._core.threads import in_threads
from ..inputs.expression import Centred, Expression
from ..messages import warn
from ..store.fit import Fit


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
    floors: Array
    """The least value that each gene can take: 0 if no cell has less, or −inf."""

    def __call__(self, points: Array, genes: slice = slice(None)) -> Array:
        return np.asarray((points - self.centre) @ self.loadings[:, genes] + self.mean[genes])


def learn_decoder(fit: Fit, expression: Expression, columns: Array | None) -> Decoder:
    """Regress genes on the representation, in one pass over the matrix."""
    points, used = fit.points, fit.timed
    n_cells, n_dims = int(used.sum()), points.shape[1]
    if fit.n_gone > 0:
        if n_cells < min(2 * n_dims + 2, fit.n_gone):
            raise ValueError(
                f"Genes are decoded from the fitted cells, and all but {n_cells} of those are "
                "gone. Call this on the whole AnnData, and choose cells with cells= or groups=."
            )
        warn(f"{fit.n_gone} of the fitted cells are gone, so genes are decoded from the rest.")
    # The products are corrected for whatever a sample's mean misses of the true one.
    centred = Centred(points, points[by_weight(used, 1000)].mean(axis=0, dtype=float))

    def squared(rows: slice) -> Array:
        design = centred[rows].design(used[rows])
        return design.T @ design

    gram = np.sum(in_threads(squared, chunks(len(points))), axis=0)
    products, squares, negative = expression.moments(centred, used, columns)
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
        np.where(negative, -np.inf, 0),
    )
