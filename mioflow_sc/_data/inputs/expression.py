"""Expression in the units that the user sees, read without ever holding a dense matrix."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from ..._core.arrays import Array
from .. import keys
from ..messages import NotFoundError, info, suggest
from .tiles import Tile, dense, map_tiles

_LARGEST_LOG = 50
"""No logarithm of expression, and no cycle number of a qPCR, is larger."""
_FEWEST_GENES = 10
"""Fewer columns of fractions are coordinates, and not a library to normalise."""


@dataclass
class Expression:
    """One of an AnnData's matrices. Counts are log-normalised as they are read."""

    matrix: Any
    var: pd.DataFrame
    name: str
    transformed: bool = False
    known_factors: Array | None = None
    final: bool = False
    """Whether the values are to be taken as they are."""

    @classmethod
    def of(cls, adata: AnnData, *, layer: str | None = None, use_raw: bool = False) -> Expression:
        if use_raw:
            if adata.raw is None:
                raise ValueError("use_raw=True needs adata.raw, which is not set.")
            var = adata.raw.var
            if var.index.is_unique and adata.var_names.is_unique:
                var = var.join(adata.var[adata.var.columns.difference(var.columns)])
            return cls(adata.raw.X, var, "adata.raw.X", keys.SQUARE_ROOT in adata.uns)
        if layer is not None:
            if layer not in adata.layers:
                raise NotFoundError(f"adata has no layer {layer!r}. {suggest(layer, adata.layers)}")
            return cls(adata.layers[layer], adata.var, f"adata.layers[{layer!r}]")
        if not has_matrix(adata):
            raise ValueError(
                "adata.X is None or empty, so there is no expression to read. Set adata.X; "
                "to fit without it, name an entry of adata.obsm in use_rep=."
            )
        return cls(adata.X, adata.var, "adata.X", keys.SQUARE_ROOT in adata.uns)

    @cached_property
    def is_unlogged(self) -> bool:
        """Whether the matrix holds counts, or other values that were never logged."""
        if self.final:
            return False
        ((_, places, (values, totals)),) = map_tiles(self.matrix, _peek, first_only=True)
        if values.min(initial=0) < 0 or np.isnan(values).any():
            return False
        if np.array_equal(values, np.round(values)):
            return True
        if self.transformed or self.matrix.shape[1] < _FEWEST_GENES:
            return False
        totals = totals[totals > 0]
        whole_rows = len(places) == self.matrix.shape[1] and len(totals) > 1
        normalised = whole_rows and np.ptp(totals) < 1e-4 * totals[0]
        return bool(values.max() > _LARGEST_LOG or normalised)

    @cached_property
    def size_factors(self) -> Array | None:
        """Each cell's total over the median total, or None if the values are used as they are."""
        if not self.is_unlogged:
            return None
        if self.known_factors is not None:
            return self.known_factors
        info(f"    {self.name} holds raw counts or unlogged values: normalising and logging them")
        totals = np.zeros(self.matrix.shape[0])
        for rows, _, part in map_tiles(self.matrix, _row_sums):
            totals[rows] += part
        filled = totals > 0
        totals[filled] /= np.median(totals[filled]) if filled.any() else 1
        return np.where(filled, totals, 1)

    def values(self, cells: Array, columns: Array | None = None) -> Array:
        """Return the dense values of some cells, given in rising order."""
        n_columns = self.matrix.shape[1] if columns is None else len(columns)
        result = np.empty((len(cells), n_columns), dtype=np.float32)
        for rows, places, part in self._map(_dense_rows, columns, self._mask(cells)):
            first = np.searchsorted(cells, rows.start)
            result[first : first + len(part), places] = part
        return result

    def sparse_values(self, cells: Array) -> sparse.csr_matrix:
        """Return all genes of some cells, given in rising order."""
        bands: dict[int, list[Any]] = {}
        for rows, _, part in self._map(_sparse_rows, None, self._mask(cells)):
            bands.setdefault(rows.start, []).append(part)
        return sparse.csr_matrix(sparse.vstack([sparse.hstack(band) for band in bands.values()]))

    def project(self, columns: Array, weights: Array) -> Array:
        """Return the product of these columns with `weights`, for all cells."""
        result = np.zeros((self.matrix.shape[0], weights.shape[1]), dtype=np.float32)
        for rows, _, part in self._map(_product, columns, by_column=[weights]):
            result[rows] += part
        return result

    def moments(self, design: Array, used: Array, columns: Array | None) -> tuple[Array, Array]:
        """Return designᵀ X and each gene's sum of squares, both over the `used` cells."""
        n_columns = self.matrix.shape[1] if columns is None else len(columns)
        products, squares = np.zeros((design.shape[1], n_columns)), np.zeros(n_columns)
        for _, places, (product, square) in self._map(_moments, columns, used, design):
            products[:, places] += product
            squares[places] += square
        if broken := int((~np.isfinite(squares)).sum()):
            raise ValueError(
                f"{self.name} holds NaN or infinite values in {broken} of the genes that are "
                "needed. Fill them in, or remove those genes or cells."
            )
        return products, squares

    def sums(self, weights: sparse.csr_array, columns: Array | None) -> tuple[Array, Array]:
        """Return weightsᵀ X and weightsᵀ X², for cells × groups `weights`."""
        n_columns = self.matrix.shape[1] if columns is None else len(columns)
        sums = np.zeros((2, weights.shape[1], n_columns))
        for _, places, part in self._map(_sums, columns, weights):
            sums[:, :, places] += part
        return sums[0], sums[1]

    def floors(self, used: Array, columns: Array | None) -> Array:
        """Return the least value that each gene can take: 0 if no used cell has less, or −inf."""
        floors = np.zeros(self.matrix.shape[1] if columns is None else len(columns))
        if not self.is_unlogged:
            for _, places, negative in self._map(_any_negative, columns, used):
                floors[places[negative]] = -np.inf
        return floors

    def loaded(self, columns: Array) -> Expression:
        """Return some genes in memory and in their final units, for several passes over them."""
        values = self.values(np.arange(self.matrix.shape[0]), columns)
        return Expression(values, self.var.iloc[columns], self.name, final=True)

    def _mask(self, cells: Array) -> Array:
        mask = np.zeros(self.matrix.shape[0], dtype=bool)
        mask[cells] = True
        return mask

    def _map(self, function: Any, columns: Array | None, *by_row: Array, **options: Any) -> Any:
        parts = [self.size_factors, *by_row]
        return map_tiles(self.matrix, function, columns=columns, by_row=parts, **options)


def has_matrix(adata: AnnData) -> bool:
    """Whether `X` holds anything."""
    if adata.isbacked and "X" not in adata.file:
        return False
    return adata.n_vars > 0 and adata.X is not None


def _row_sums(tile: Tile) -> Array:
    return np.asarray(tile.sum(axis=1, dtype=float))


def _peek(tile: Tile) -> tuple[Array, Array]:
    return tile.data if sparse.issparse(tile) else tile[tile != 0], _row_sums(tile)


def _normalised(tile: Tile, factors: Array | None, chosen: Array | None = None) -> Tile:
    if factors is not None:
        factors = factors.astype(np.float32)
        if sparse.issparse(tile):
            tile.data = np.log1p(tile.data / np.repeat(factors, np.diff(tile.indptr)))
        else:
            tile = np.log1p(tile / factors[:, None])
    return tile if chosen is None or chosen.all() else tile[chosen]


def _dense_rows(tile: Tile, factors: Array | None, chosen: Array) -> Array:
    return dense(_normalised(tile, factors, chosen))


def _sparse_rows(tile: Tile, factors: Array | None, chosen: Array) -> Tile:
    return sparse.csr_array(_normalised(tile, factors, chosen))


def _product(tile: Tile, factors: Array | None, weights: Array) -> Array:
    return np.asarray(_normalised(tile, factors).astype(float) @ weights)


def _sums(tile: Tile, factors: Array | None, weights: sparse.csr_array) -> Array:
    tile = _normalised(tile, factors).astype(float)
    return np.stack([dense(weights.T @ tile), dense(weights.T @ (tile * tile))])


def _any_negative(tile: Tile, factors: Array | None, used: Array) -> Array:
    return np.asarray((tile[used] < 0).sum(axis=0) > 0)


def _moments(tile: Tile, factors: Array | None, used: Array, design: Array) -> tuple[Array, Array]:
    tile = _normalised(tile, factors, used).astype(float)
    return (tile.T @ design[used].astype(float)).T, (tile * tile).sum(axis=0)
