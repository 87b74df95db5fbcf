"""Two-dimensional embeddings, and how points and velocities get into them."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ...._core.arrays import Array, at_most, chunks
from ... import keys
from ...inputs.representation import stored
from ...messages import NotFoundError, suggest
from ...store.fit import Fit

_PREFERRED = (
    *("X_umap", "umap", keys.PHATE, "X_tsne", "tsne", "X_draw_graph_fa", "draw_graph_fa"),
    *("graph_fa", "UMAP", "TSNE"),
)
_REFERENCE_CELLS = 10_000
_NEIGHBOURS = 20


def _spellings(basis: str) -> list[str]:
    """Return the names to look for: scanpy 1 puts "X_" before its own, and scanpy 2 does not."""
    bare = basis.removeprefix("X_")
    return [basis, bare, f"X_{bare}"]


class Embedding:
    """An entry of `obsm` to draw on. By default the best one that is present."""

    def __init__(self, fit: Fit, basis: str | None) -> None:
        self.fit = fit
        known = [*fit.adata.obsm, fit.use_rep]
        names = [*_PREFERRED, fit.use_rep] if basis is None else _spellings(basis)
        if basis in ("gae", keys.GAE):
            names = [fit.keys.embedding[1]]
        found = next((name for name in names if name in known), None)
        if found is None:
            hint = "Run mf.tl.phate(adata)." if keys.PHATE in names else suggest(names[-1], known)
            raise NotFoundError(f"adata.obsm has no embedding {names[-1]!r}. {hint}")
        self.key, self.name = found, found.removeprefix("X_")
        self.cells = fit.points if found == fit.use_rep else stored(fit.adata, found)
        if self.cells.shape[1] < 2:
            raise ValueError(f"{found!r} has one dimension. Pass a basis= that has two or more.")

    @cached_property
    def _reference(self) -> tuple[Array, Any]:
        from sklearn.neighbors import NearestNeighbors

        usable = np.flatnonzero(self.fit.timed & np.isfinite(self.cells).all(axis=1))
        cells = at_most(usable, _REFERENCE_CELLS, np.random.default_rng(0))
        index = NearestNeighbors(n_neighbors=min(_NEIGHBOURS, len(cells)))
        return cells, index.fit(self.fit.points[cells])

    def paths(self, paths: Array) -> Array:
        """Place paths × times × dimensions.

        The representation and the autoencoder's space have exact maps. In any other embedding a
        point goes where its nearest cells are, and the path is smoothed.
        """
        flat, autoencoder = paths.reshape(-1, paths.shape[2]), self.fit.flow.space.autoencoder
        if self.key == self.fit.use_rep:
            return paths
        if self.key == self.fit.keys.embedding[1] and autoencoder is not None:
            return autoencoder.embed(flat).reshape(*paths.shape[:2], -1)
        cells, index = self._reference
        near = cells[index.kneighbors(flat, return_distance=False)]
        placed = np.median(self.cells[:, :2][near], axis=1).reshape(*paths.shape[:2], 2)
        return np.asarray(gaussian_filter1d(placed, paths.shape[1] / 50, axis=1, mode="nearest"))

    def velocities(self, velocity: Array) -> Array:
        """Project each cell's velocity, by the embedding's slope along it among its neighbours."""
        if self.key == self.fit.use_rep:
            return velocity
        (cells, index), points = self._reference, self.fit.points
        result = np.full(self.cells.shape, np.nan, dtype=np.float32)
        timed = np.flatnonzero(self.fit.timed)
        for rows in (timed[chunk] for chunk in chunks(len(timed), 4096)):
            near = cells[index.kneighbors(points[rows], return_distance=False)]
            along = np.einsum("cnd,cd->cn", points[near], velocity[rows], dtype=float)
            along -= along.mean(axis=1, keepdims=True)
            scale = np.square(velocity[rows]).sum(axis=1) / (np.square(along).sum(axis=1) + 1e-30)
            result[rows] = np.einsum("cn,cne->ce", along, self.cells[near]) * scale[:, None]
        return result
