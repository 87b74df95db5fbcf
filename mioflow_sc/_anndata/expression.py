"""The guess whether a matrix holds counts, and the reasons to doubt it.

Expression in the units that the user sees, read without ever holding a dense matrix.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._utils.arrays import Array
from .._utils.messages import NotFoundError, info, listing, suggest, warn
from . import keys
from .genes import are_peaks, feature_table, other_kinds
from .slots import layer_names, matrix_of
from .tiles import Conversion, Tile, Weights, dense, map_tiles

LARGEST_LOG = 50
"""No logarithm of expression, and no cycle number of a qPCR, is larger."""
FEWEST_GENES = 10
"""Fewer columns of fractions are coordinates, and not a library to normalise."""
PANEL = 100
"""The total of fewer genes follows their biology as much as the depth of sequencing."""


@dataclass(frozen=True)
class FirstTile:
    """What the first tile of a matrix shows."""

    values: Array
    """Those that are not 0."""
    totals: Array
    rows: slice
    n_read: int
    n_columns: int

    @classmethod
    def from_matrix(cls, matrix: Any, columns: Array | None) -> FirstTile:
        n_columns = matrix.shape[1] if columns is None else len(columns)
        # A matrix may start with cells or genes that are empty.
        for rows, places, (values, totals) in map_tiles(matrix, _peek, columns=columns, most=1):
            if len(values):
                return cls(values, totals, rows, len(places), n_columns)
        return cls(np.zeros(0), np.zeros(0), slice(0), n_columns, n_columns)

    @property
    def negative(self) -> bool:
        return bool((self.values < 0).any())

    @property
    def zeros(self) -> float:
        """The share of the values that are 0."""
        return 1 - len(self.values) / max(len(self.totals) * self.n_read, 1)

    @property
    def whole(self) -> bool:
        return np.array_equal(self.values, np.round(self.values))

    @property
    def one_total(self) -> bool:
        totals = self.totals[self.totals > 0]
        whole_rows = self.n_read == self.n_columns and len(totals) > 1
        return bool(whole_rows and np.ptp(totals) < 1e-4 * totals[0])

    def looks_unlogged(self, *, transformed: bool, subset: bool) -> bool:
        """Guess. `subset` says that the columns may be what is left of a library."""
        if self.negative or np.isnan(self.values).any():
            return False
        if self.whole:
            return True
        if transformed or (self.n_columns < FEWEST_GENES and not subset):
            return False
        return bool(self.values.max() > LARGEST_LOG or self.one_total)

    @property
    def doubt(self) -> str | None:
        """Why values that look unlogged may not be a library of RNA counts."""
        if self.one_total:
            return None
        if self.zeros < 0.1 and (not self.whole or np.median(self.values) > LARGEST_LOG):
            return "it has hardly any zeros, like intensities from cytometry or imaging"
        if self.n_columns < PANEL:
            return f"it has only {self.n_columns} features, so one that changes shifts all others"
        return None


def row_sums(tile: Tile) -> Array:
    """Return the total of each row."""
    return np.asarray(tile.sum(axis=1, dtype=float))


def _peek(tile: Tile) -> tuple[Array, Array]:
    values = tile.data if sparse.issparse(tile) else tile
    return values[values != 0], row_sums(tile)


@dataclass(frozen=True)
class Centred:
    """Points whose centre is taken off tile by tile, so that they are never copied whole."""

    points: Any
    """An array, or a dask array."""
    centre: Array

    def __getitem__(self, cells: slice) -> Centred:
        return Centred(self.points[cells], self.centre)

    def design(self, used: Array) -> Array:
        """Return the `used` points, behind a column of ones."""
        design, points = np.ones((used.sum(), len(self.centre) + 1)), np.asarray(self.points)
        np.subtract(points if used.all() else points[used], self.centre, design[:, 1:])
        return design


@dataclass
class Expression:
    """One of an AnnData's matrices. Counts are log-normalised as they are read."""

    matrix: Any
    var: pd.DataFrame
    name: str
    normalize: bool | None = None
    """Whether the values are counts, if the user said so."""
    transformed: bool = False
    log_base: float | None = None
    known_factors: Array | None = None
    is_table: bool = False
    """Whether it holds scores of the user's, of which nothing is assumed."""

    @classmethod
    def from_adata(
        cls,
        adata: AnnData,
        *,
        layer: str | None = None,
        use_raw: bool = False,
        normalize: bool | None = None,
    ) -> Expression:
        layers = layer_names(adata)
        if use_raw:
            if adata.raw is None:
                raise ValueError("use_raw=True needs adata.raw, which is not set.")
            matrix, name, layer = matrix_of(adata, use_raw=True), "adata.raw.X", None
        elif layer is not None:
            if layer not in layers:
                raise NotFoundError(f"adata has no layer {layer!r}. {suggest(layer, layers)}")
            matrix, name = adata.layers[layer], f"adata.layers[{layer!r}]"
        elif has_matrix(adata):
            matrix, name = matrix_of(adata), "adata.X"
        else:
            other = f", or fit with layer= one of {listing(layers)}" if layers else ""
            raise ValueError(
                f"adata.X is None or empty, so there is no expression to read. Set adata.X"
                f"{other}; to fit without it, name an entry of adata.obsm in use_rep=."
            )
        transformed = layer is None and keys.SQUARE_ROOT in adata.uns
        logged = adata.uns.get(keys.LOG)
        base = logged.get("base") if isinstance(logged, Mapping) else None
        return cls(
            matrix, feature_table(adata, use_raw=use_raw), name, normalize, transformed, base
        )

    @cached_property
    def rna(self) -> Array | None:
        """The columns that are RNA, or None if no others are marked."""
        others = other_kinds(self.var).index
        return np.setdiff1d(np.arange(len(self.var)), others) if len(others) else None

    @cached_property
    def sample(self) -> FirstTile:
        return FirstTile.from_matrix(self.matrix, self.rna)

    @cached_property
    def is_unlogged(self) -> bool:
        """Whether the matrix holds counts, or other values that were never logged."""
        if self.normalize is not None:
            return bool(self.normalize) and not self.sample.negative
        subset = self.known_factors is not None
        return self.sample.looks_unlogged(transformed=self.transformed, subset=subset)

    @cached_property
    def multiplies(self) -> bool:
        """Whether the values are counts or their logarithms, which nuisances scale."""
        if self.is_table or self.is_unlogged:
            return not self.is_table
        sample = self.sample
        logs = not (self.transformed or sample.negative) and sample.zeros > 0.02
        return bool(logs and sample.values.max(initial=0) < LARGEST_LOG)

    def announce(self) -> None:
        """Log how the values are read, and warn where that is a doubtful guess."""
        guessed = self.normalize is None
        if not self.is_unlogged:
            hint = " (a guess; normalize=True treats it as counts)" if guessed else ""
            info(f"    taking {self.name} as it is{hint}")
            return
        hint = " (a guess; normalize=False keeps them)" if guessed else ""
        info(f"    {self.name} holds counts or unlogged values: normalising and logging them{hint}")
        if len(kinds := other_kinds(self.var)):
            warn(
                f"{len(kinds):,} features of {self.name} are no RNA ({listing(kinds.unique())}). "
                "They are left out of the size factors, and of any PCA that is computed."
            )
        if guessed and (doubt := self.sample.doubt) and not are_peaks(self.var):
            warn(
                f"{self.name} is taken for RNA counts, and divided by each cell's total, but "
                f"{doubt}. Pass normalize=False to keep the values, or normalize=True to confirm."
            )

    @cached_property
    def size_factors(self) -> Array | None:
        """Each cell's total RNA over the median, or None if the values are used as they are."""
        if not self.is_unlogged:
            return None
        if self.known_factors is not None:
            return self.known_factors
        totals = self.totals(self.rna)
        filled = totals > 0
        totals[filled] /= np.median(totals[filled]) if filled.any() else 1
        return np.where(filled, totals, 1)

    @cached_property
    def conversion(self) -> Conversion:
        return Conversion(self.size_factors)

    def converted(self, **changes: Any) -> Expression:
        """Return the same matrix, with some parts of its `conversion` changed."""
        conversion, other = replace(self.conversion, **changes), copy(self)
        other.conversion = conversion
        return other

    def totals(self, columns: Array | None) -> Array:
        """Return each cell's sum over some columns, as they are stored."""
        totals = np.zeros(self.matrix.shape[0])
        for rows, _, part in map_tiles(self.matrix, row_sums, columns=columns):
            totals[rows] += part
        return totals

    def greatest(self, columns: Array | None) -> Array:
        """Return the greatest value in each of some columns."""
        result = np.full(self.matrix.shape[1] if columns is None else len(columns), -np.inf)
        for _, places, (_, greatest) in self.map(_ranges, columns):
            result[places] = np.maximum(result[places], greatest)
        return result

    def distances(self, columns: Array, centre: Array) -> Array:
        """Return each cell's squared distance from a point in the space of some columns."""
        result = np.full(self.matrix.shape[0], centre @ centre)
        for rows, _, part in self.map(_beyond, columns, by_column=[centre]):
            result[rows] += part
        return result

    def values(self, cells: Array, columns: Array | None = None) -> Array:
        """Return the dense values of some cells, given in rising order."""
        n_columns = self.matrix.shape[1] if columns is None else len(columns)
        result = np.empty((len(cells), n_columns), dtype=np.float32)
        for rows, places, part in self.map(dense, columns, chosen=self._mask(cells)):
            first = np.searchsorted(cells, rows.start)
            result[first : first + len(part), places] = part
        return result

    def sparse_values(self, cells: Array) -> sparse.csr_matrix:
        """Return all columns of some cells, given in rising order."""
        bands: dict[int, list[Any]] = {}
        for rows, _, part in self.map(sparse.csr_array, None, chosen=self._mask(cells)):
            bands.setdefault(rows.start, []).append(part)
        return sparse.csr_matrix(sparse.vstack([sparse.hstack(band) for band in bands.values()]))

    def project(self, columns: Array, weights: Array) -> Array:
        """Return the product of these columns with `weights`, for all cells."""
        result = np.zeros((self.matrix.shape[0], weights.shape[1]), dtype=np.float32)
        for rows, _, part in self.map(_product, columns, by_column=[weights]):
            result[rows] += part
        return result

    def moments(
        self, points: Centred, used: Array, columns: Array | None
    ) -> tuple[Array, Array, Array]:
        """Return designᵀ X, each gene's sum of squares, and its least and greatest value.

        All three are over the `used` cells.
        """
        n_columns = self.matrix.shape[1] if columns is None else len(columns)
        products, squares = np.zeros((len(points.centre) + 1, n_columns)), np.zeros(n_columns)
        ranges = np.full((2, n_columns), [[np.inf], [-np.inf]])
        tiles = self.map(_moments, columns, used, points, chosen=used)
        for _, places, (product, square, least, greatest) in tiles:
            products[:, places] += product
            squares[places] += square
            ranges[0, places] = np.minimum(ranges[0, places], least)
            ranges[1, places] = np.maximum(ranges[1, places], greatest)
        self.require_finite(squares)
        return products, squares, ranges

    def require_finite(self, by_gene: Array) -> None:
        """Refuse the genes for which a sum is no number."""
        if broken := int((~np.isfinite(by_gene)).sum()):
            raise ValueError(
                f"{self.name} holds NaN or infinite values in {broken} of the genes that are "
                "needed. Fill them in, or remove those genes or cells."
            )

    def sums(self, weights: Weights, columns: Array | None) -> tuple[Array, Array, list[Array]]:
        """Return each group's weighted sums of X and X², and those of each block of a blend."""
        n_columns = self.matrix.shape[1] if columns is None else len(columns)
        sums = np.zeros((2, weights.table.shape[1], n_columns))
        tables = weights.bootstrap.tables if weights.bootstrap else []
        blended = [np.zeros((table.shape[1], n_columns), order="F") for table in tables]
        tiles = self.map(_sums, columns, weights, stays_sparse=self.conversion.effects is None)
        for _, places, (groups, part, blocks) in tiles:
            band = slice(None) if len(places) == n_columns else places
            for group, own in zip(groups, part.swapaxes(0, 1), strict=True):
                sums[:, group, band] += own
            for block, own in blocks.items():
                blended[block][:, band] += own
        return sums[0], sums[1], blended

    def loaded(self, columns: Array) -> Expression:
        """Return some genes in memory and in their final units, for several passes over them."""
        values = self.values(np.arange(self.matrix.shape[0]), columns)
        return Expression(values, self.var.iloc[columns], self.name, normalize=False)

    def _mask(self, cells: Array) -> Array:
        mask = np.zeros(self.matrix.shape[0], dtype=bool)
        mask[cells] = True
        return mask

    def map(
        self,
        function: Callable[..., Any],
        columns: Array | None,
        *by_row: Any,
        by_column: Sequence[Array] = (),
        chosen: Array | None = None,
        stays_sparse: bool = False,
    ) -> Iterator[tuple[slice, Array, Any]]:
        """As `map_tiles`, on converted tiles that hold only the cells of the mask `chosen`."""
        wanted = np.arange(self.matrix.shape[1]) if columns is None else columns
        return map_tiles(
            self.matrix,
            partial(_converted, function),
            columns=columns,
            by_row=[self.conversion, chosen, *by_row],
            by_column=[*by_column, wanted],
            stays_sparse=stays_sparse,
        )


def has_matrix(adata: AnnData) -> bool:
    """Whether `X` holds anything."""
    return adata.n_vars > 0 and matrix_of(adata) is not None


def matrices(adata: AnnData, layer: str | None, normalize: bool | None) -> list[Expression]:
    """Return the matrix to fit, if there is one, and then `raw` if trends are read from it."""
    read = []
    if layer is not None or has_matrix(adata):
        read.append(Expression.from_adata(adata, layer=layer, normalize=normalize))
    if layer is None and adata.raw is not None:
        read.append(Expression.from_adata(adata, use_raw=True, normalize=normalize))
    return read


def read_expression(adata: AnnData, layer: str | None, normalize: bool | None) -> Expression | None:
    """Return the matrix to fit, if any, and say how it is read. So too `raw`, if trends use it."""
    return read_matrices(adata, layer, normalize)[0]


def read_matrices(
    adata: AnnData, layer: str | None, normalize: bool | None
) -> tuple[Expression | None, list[Expression]]:
    """Say how each of the `matrices` is read. Return the one to fit, if any, and them all."""
    if normalize is not None and not isinstance(normalize, bool | np.bool_):
        raise TypeError(f"normalize must be True, False or None, not {normalize!r}.")
    read = matrices(adata, layer, normalize)
    if normalize and read and not any(expression.is_unlogged for expression in read):
        raise ValueError(
            f"normalize=True needs counts, and {read[0].name} has negative values. Leave it out, "
            "or name the counts with layer=."
        )
    for expression in read:
        expression.announce()
    return (read[0] if layer is not None or has_matrix(adata) else None), read


def _converted(
    function: Callable[..., Any],
    tile: Tile,
    conversion: Conversion,
    chosen: Array | None,
    *parts: Any,
) -> Any:
    """Call a function on a converted tile. The last of the `parts` is the tile's columns."""
    if chosen is not None and not chosen.all():
        tile, conversion = tile[chosen], conversion[chosen]
    return function(conversion(tile, parts[-1]), *parts[:-1])


def _product(tile: Tile, weights: Array) -> Array:
    return np.asarray(tile.astype(float) @ weights)


def _beyond(tile: Tile, centre: Array) -> Array:
    tile = tile.astype(float)
    return np.asarray((tile * tile).sum(axis=1) - 2 * (tile @ centre))


def _sums(tile: Tile, weights: Weights) -> tuple[Array, Array, dict[int, Array]]:
    return weights.weighted_sums(tile)


def _moments(tile: Tile, used: Array, points: Centred) -> tuple[Array, ...]:
    tile = tile.astype(float)
    return (tile.T @ points.design(used)).T, (tile * tile).sum(axis=0), *_ranges(tile)


def _ranges(tile: Tile) -> tuple[Array, Array]:
    if not tile.shape[0]:
        return np.full(tile.shape[1], np.inf), np.full(tile.shape[1], -np.inf)
    return dense(tile.min(axis=0)).ravel(), dense(tile.max(axis=0)).ravel()
