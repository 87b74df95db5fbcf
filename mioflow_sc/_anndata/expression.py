"""Expression in the units that the user sees, read without ever holding a dense matrix.

Whether a matrix holds counts is guessed from its first tile. Counts are then normalised and logged
as they are read, so the user's matrix is never changed or copied.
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
from .genes import are_peaks, feature_table, non_rna_features
from .slots import layer_names, matrix_of
from .sums import Pending, SharedPass, Sums, Weights
from .tiles import (
    Conversion,
    Tile,
    add_by_row,
    dense,
    map_tiles,
    row_sums,
    stored_values,
)

LARGEST_LOG = 50
"""No logarithm of expression, and no cycle number of a qPCR, is larger. A rule of thumb."""
FEWEST_GENES = 10
"""Fewer columns of fractions are coordinates, and not a library to normalise. A rule of thumb."""
PANEL_GENES = 100
"""The total of fewer genes follows their biology as much as the depth. A rule of thumb."""
LEAST_ZEROS = 0.02
"""Logged counts have a larger share of zeros than this. A rule of thumb."""


@dataclass(frozen=True)
class FirstTile:
    """What the first tile of a matrix shows of how its values were made."""

    values: Array
    """The values that are not 0."""
    totals: Array
    """The sum of each of the tile's rows."""
    rows: slice
    n_read: int
    """The columns in the tile. They are fewer than `n_columns` if it does not hold whole rows."""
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
        """Whether any value is negative."""
        return bool((self.values < 0).any())

    @property
    def zeros(self) -> float:
        """The share of the values that are 0."""
        return 1 - len(self.values) / max(len(self.totals) * self.n_read, 1)

    @property
    def whole(self) -> bool:
        """Whether all values are whole numbers."""
        return np.array_equal(self.values, np.round(self.values))

    @property
    def one_total(self) -> bool:
        """Whether all cells have the same total, as after normalising and before logging."""
        totals = self.totals[self.totals > 0]
        whole_rows = self.n_read == self.n_columns and len(totals) > 1
        return bool(whole_rows and np.ptp(totals) < 1e-4 * totals[0])

    def looks_unlogged(self, *, transformed: bool, subset: bool) -> bool:
        """Guess whether these are counts, raw or normalised.

        `transformed` says that square roots were taken, and `subset` that the columns may be what
        is left of a larger library.
        """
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
        if self.n_columns < PANEL_GENES:
            return f"it has only {self.n_columns} features, so one that changes shifts all others"
        return None


def _peek(tile: Tile) -> tuple[Array, Array]:
    values = stored_values(tile)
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
        """Return the design matrix [1, points − centre], of shape (n_used, 1 + n_dims)."""
        points = np.asarray(self.points)
        design = np.ones((used.sum(), len(self.centre) + 1))
        np.subtract(points if used.all() else points[used], self.centre, out=design[:, 1:])
        return design


@dataclass
class Expression:
    """One of an AnnData's matrices. Counts are log-normalised as they are read."""

    matrix: Any
    var: pd.DataFrame
    name: str
    """What messages call the matrix, such as "adata.X"."""
    normalize: bool | None = None
    """Whether the values are counts, if the user said so."""
    transformed: bool = False
    """Whether the values are the square roots that `pp.recipe_moon19` leaves."""
    log_base: float | None = None
    """The base that scanpy noted when it took logarithms. None is e."""
    known_factors: Array | None = None
    """Size factors from elsewhere, such as a fit that saw genes which are now gone."""
    is_table: bool = False
    """Whether it holds scores of the user's, of which nothing is assumed."""

    def __post_init__(self) -> None:
        self.shared_pass = SharedPass(self.matrix)

    @classmethod
    def from_adata(
        cls,
        adata: AnnData,
        *,
        layer: str | None = None,
        use_raw: bool = False,
        normalize: bool | None = None,
    ) -> Expression:
        """Open `raw.X` if `use_raw`, else the layer if one is named, else `X`."""
        layers = layer_names(adata)
        if use_raw:
            if adata.raw is None:
                raise ValueError("use_raw=True needs adata.raw, which is not set.")
            matrix = matrix_of(adata, use_raw=True)
            name = "adata.raw.X"
        elif layer is not None:
            if layer not in layers:
                raise NotFoundError(f"adata has no layer {layer!r}. {suggest(layer, layers)}")
            matrix = adata.layers[layer]
            name = f"adata.layers[{layer!r}]"
        elif has_matrix(adata):
            matrix = matrix_of(adata)
            name = "adata.X"
        else:
            other = f", or fit with layer= one of {listing(layers)}" if layers else ""
            raise ValueError(
                f"adata.X is None or empty, so there is no expression to read. Set adata.X"
                f"{other}; to fit without it, name an entry of adata.obsm in use_rep=."
            )
        # The recipe leaves counts in a layer, so its note says nothing of the layers.
        transformed = (use_raw or layer is None) and keys.SQUARE_ROOT in adata.uns
        logged = adata.uns.get(keys.LOG)
        base = logged.get("base") if isinstance(logged, Mapping) else None
        var = feature_table(adata, use_raw=use_raw)
        return cls(matrix, var, name, normalize, transformed, base)

    @cached_property
    def rna(self) -> Array | None:
        """The columns that are RNA, or None if no others are marked."""
        others = non_rna_features(self.var).index
        return np.setdiff1d(np.arange(len(self.var)), others) if len(others) else None

    @cached_property
    def first_tile(self) -> FirstTile:
        """The first tile of the RNA."""
        return FirstTile.from_matrix(self.matrix, self.rna)

    @cached_property
    def is_unlogged(self) -> bool:
        """Whether the matrix holds counts, or other values that were never logged."""
        if self.normalize is not None:
            return bool(self.normalize) and not self.first_tile.negative
        subset = self.known_factors is not None
        return self.first_tile.looks_unlogged(transformed=self.transformed, subset=subset)

    @cached_property
    def is_multiplicative(self) -> bool:
        """Whether the values are counts or their logarithms, which depth and covariates scale."""
        if self.is_table:
            return False
        if self.is_unlogged:
            return True
        tile = self.first_tile
        if self.transformed or tile.negative:
            return False
        return bool(tile.zeros > LEAST_ZEROS and tile.values.max(initial=0) < LARGEST_LOG)

    def announce(self) -> None:
        """Log how the values are read, and warn where that is a doubtful guess."""
        guessed = self.normalize is None
        if not self.is_unlogged:
            hint = " (a guess; normalize=True treats it as counts)" if guessed else ""
            info(f"    taking {self.name} as it is{hint}")
            return
        hint = " (a guess; normalize=False keeps them)" if guessed else ""
        info(f"    {self.name} holds counts or unlogged values: normalising and logging them{hint}")
        types = non_rna_features(self.var)
        if len(types):
            warn(
                f"{len(types):,} features of {self.name} are no RNA ({listing(types.unique())}). "
                "They are left out of the size factors, and of any PCA that is computed."
            )
        if guessed and (doubt := self.first_tile.doubt) and not are_peaks(self.var):
            warn(
                f"{self.name} is taken for RNA counts, and divided by each cell's total, but "
                f"{doubt}. Pass normalize=False to keep the values, or normalize=True to confirm."
            )

    @cached_property
    def rna_totals(self) -> Array:
        """Each cell's sum over the RNA, as it is stored."""
        return self.totals(self.rna)

    @cached_property
    def size_factors(self) -> Array | None:
        """Each cell's total RNA over the median, or None if the values are used as they are."""
        if not self.is_unlogged:
            return None
        if self.known_factors is not None:
            return self.known_factors
        filled = self.rna_totals > 0
        usual = np.median(self.rna_totals[filled]) if filled.any() else 1
        return np.where(filled, self.rna_totals / usual, 1)

    @cached_property
    def conversion(self) -> Conversion:
        """What is done to the stored values as they are read."""
        return Conversion(self.size_factors)

    def converted(self, **changes: Any) -> Expression:
        """Return the same matrix, with some parts of its `conversion` changed."""
        conversion = replace(self.conversion, **changes)
        other = copy(self)  # Unlike `replace`, this keeps what was cached, such as size factors.
        other.conversion = conversion
        return other

    def totals(self, columns: Array | None) -> Array:
        """Return each cell's sum over some columns, as they are stored."""
        sums = map_tiles(self.matrix, row_sums, columns=columns)
        return add_by_row(np.zeros(self.matrix.shape[0]), sums)

    def greatest(self, columns: Array | None) -> Array:
        """Return the greatest value in each of some columns."""
        result = np.full(self._width(columns), -np.inf)
        for _, places, (_, greatest) in self.map(_ranges, columns):
            result[places] = np.maximum(result[places], greatest)
        return result

    def distances(self, columns: Array, centre: Array) -> Array:
        """Return each cell's squared distance from a point in the space of some columns."""
        # ‖x − c‖² = ‖c‖² + (‖x‖² − 2 x·c), in which a sparse x stays sparse.
        terms = self.map(_distance_terms, columns, by_column=[centre])
        return add_by_row(np.full(self.matrix.shape[0], centre @ centre), terms)

    def values(self, cells: Array, columns: Array | None = None) -> Array:
        """Return the dense values of some cells, given in rising order."""
        result = np.empty((len(cells), self._width(columns)), dtype=np.float32)
        for rows, places, tile in self.map(dense, columns, chosen=self._mask(cells)):
            first = np.searchsorted(cells, rows.start)
            result[first : first + len(tile), places] = tile
        return result

    def sparse_values(self, cells: Array) -> sparse.csr_matrix:
        """Return all columns of some cells, given in rising order."""
        bands: dict[int, list[Tile]] = {}
        for rows, _, tile in self.map(sparse.csr_array, None, chosen=self._mask(cells)):
            bands.setdefault(rows.start, []).append(tile)
        return sparse.csr_matrix(sparse.vstack([sparse.hstack(band) for band in bands.values()]))

    def project(self, columns: Array, weights: Array) -> Array:
        """Return X[:, columns] @ weights, of shape (n_cells, n_outputs)."""
        result = np.zeros((self.matrix.shape[0], weights.shape[1]), dtype=np.float32)
        return add_by_row(result, self.map(_product, columns, by_column=[weights]))

    def moments(
        self, points: Centred, used: Array, columns: Array | None
    ) -> tuple[Array, Array, Array]:
        """Return what a regression of genes on points needs, over the `used` cells.

        That is Dᵀ X for the design matrix D, (1 + n_dims, n_genes); each gene's sum of squares,
        (n_genes,); and its least and greatest value, (2, n_genes).
        """
        n_columns = self._width(columns)
        products = np.zeros((len(points.centre) + 1, n_columns))
        squares = np.zeros(n_columns)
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

    def ask_sums(self, weights: Weights, columns: Array | None) -> Pending[Sums]:
        """Ask for weighted sums. All conversions of this expression share a pass for them."""
        return self.shared_pass.ask(self.conversion, weights, columns)

    def sums(self, weights: Weights, columns: Array | None) -> Sums:
        """Return weighted sums at once."""
        return self.ask_sums(weights, columns)()

    def loaded(self, columns: Array) -> Expression:
        """Return some genes in memory and in their final units, for several passes over them."""
        values = self.values(np.arange(self.matrix.shape[0]), columns)
        return Expression(values, self.var.iloc[columns], self.name, normalize=False)

    def _width(self, columns: Array | None) -> int:
        return int(self.matrix.shape[1]) if columns is None else len(columns)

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
    ) -> Iterator[tuple[slice, Array, Any]]:
        """As `map_tiles`, on converted tiles that hold only the cells of the mask `chosen`."""
        wanted = np.arange(self.matrix.shape[1]) if columns is None else columns
        return map_tiles(
            self.matrix,
            partial(_converted, function),
            columns=columns,
            by_row=[self.conversion, chosen, *by_row],
            by_column=[*by_column, wanted],
        )


def has_matrix(adata: AnnData) -> bool:
    """Whether `X` holds anything."""
    return adata.n_vars > 0 and matrix_of(adata) is not None


def reads_raw(adata: AnnData, layer: str | None) -> bool:
    """Whether trends read `raw`. As in scanpy's plots they do, unless a layer is named."""
    return layer is None and adata.raw is not None


def plotted(
    adata: AnnData,
    layer: str | None,
    normalize: bool | None = None,
    size_factors: pd.Series | None = None,
    use_raw: bool | None = None,
) -> Expression:
    """Return the values that trends show. `size_factors` are those of the fitted matrix."""
    if use_raw is None:
        use_raw = reads_raw(adata, layer)
    expression = Expression.from_adata(adata, layer=layer, use_raw=use_raw, normalize=normalize)
    if size_factors is not None and not use_raw:
        expression.known_factors = size_factors.to_numpy(float)
    return expression


def matrices(adata: AnnData, layer: str | None, normalize: bool | None) -> list[Expression]:
    """Return the matrix to fit, if there is one, and then `raw` if trends are read from it."""
    expressions = []
    if layer is not None or has_matrix(adata):
        expressions.append(Expression.from_adata(adata, layer=layer, normalize=normalize))
    if reads_raw(adata, layer):
        expressions.append(Expression.from_adata(adata, use_raw=True, normalize=normalize))
    return expressions


def read_expression(adata: AnnData, layer: str | None, normalize: bool | None) -> Expression | None:
    """As `read_matrices`, but return only the matrix to fit."""
    return read_matrices(adata, layer, normalize)[0]


def read_matrices(
    adata: AnnData, layer: str | None, normalize: bool | None
) -> tuple[Expression | None, list[Expression]]:
    """Log how each of the `matrices` is read. Return the one to fit, if any, and them all."""
    if normalize is not None and not isinstance(normalize, bool | np.bool_):
        raise TypeError(f"normalize must be True, False or None, not {normalize!r}.")
    expressions = matrices(adata, layer, normalize)
    if normalize and expressions and not any(expression.is_unlogged for expression in expressions):
        raise ValueError(
            f"normalize=True needs counts, and {expressions[0].name} has negative values. Leave it "
            "out, or name the counts with layer=."
        )
    for expression in expressions:
        expression.announce()
    to_fit = expressions[0] if layer is not None or has_matrix(adata) else None
    return to_fit, expressions


def _converted(
    function: Callable[..., Any],
    tile: Tile,
    conversion: Conversion,
    chosen: Array | None,
    *arguments: Any,
) -> Any:
    """Call a function on a converted tile. `Expression.map` appends the tile's columns."""
    *passed_on, columns = arguments
    if chosen is not None and not chosen.all():
        tile = tile[chosen]
        conversion = conversion[chosen]
    return function(conversion(tile, columns), *passed_on)


def _product(tile: Tile, weights: Array) -> Array:
    return np.asarray(tile.astype(float) @ weights)


def _distance_terms(tile: Tile, centre: Array) -> Array:
    tile = tile.astype(float)
    return np.asarray((tile * tile).sum(axis=1) - 2 * (tile @ centre))


def _moments(tile: Tile, used: Array, points: Centred) -> tuple[Array, ...]:
    tile = tile.astype(float)
    return (tile.T @ points.design(used)).T, (tile * tile).sum(axis=0), *_ranges(tile)


def _ranges(tile: Tile) -> tuple[Array, Array]:
    if not tile.shape[0]:  # None of its cells was chosen.
        return np.full(tile.shape[1], np.inf), np.full(tile.shape[1], -np.inf)
    return dense(tile.min(axis=0)).ravel(), dense(tile.max(axis=0)).ravel()
