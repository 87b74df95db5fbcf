"""Weighted sums over the cells of a matrix. Several questions can share one pass for them.

A function whose name starts with `ask` says at once which sums it needs. It returns a `Pending`
answer, or an iterator. The matrix is read when the first answer is wanted, for all that were asked
for until then:

    changes = ask_dynamic_genes(genes, ...)
    drivers = ask_drivers(genes, ...)
    changes()  # Reads the matrix.
    drivers()  # Does not.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._utils.arrays import Array, indicator
from .tiles import Conversion, Tile, dense, is_csr, map_tiles, stored_values, with_values

PASS_BYTES = 2**30
"""The sums of one pass take at most so much, unless a single request needs more. Bounds memory."""
_DENSE_WEIGHTS = 0.25
"""From this share of non-zero weights on, their product with a tile is taken densely. It is about
where the two took the same time on one sparse matrix of counts, and changes only the speed."""

Answer = TypeVar("Answer")
Pending = Callable[[], Answer]
"""Gives an answer, and first reads the matrix if that has not been done. Call it only once."""


@dataclass(frozen=True)
class BootstrapWeights:
    """The weights of the cells in many bootstrap draws, stored as a product of two matrices.

    A weight for every cell in every draw would be too large. But the cells of one pool, which is a
    metacell, have the same weight in each draw. So it is enough to know each cell's pool and each
    pool's weights. A block is the pools of one sample, and its draws of the sums of X are

        tables[block]ᵀ (pools[:, the block's columns]ᵀ X), of shape (n_draws, n_genes).
    """

    pools: sparse.csr_array
    """(n_rows, n_pools): 1 where a row is in a pool. The blocks' pools stand side by side."""
    tables: list[Array]
    """For each block, (n_pools of the block, n_draws): the weight of each pool in each draw."""

    def __getitem__(self, rows: slice | Array) -> BootstrapWeights:
        return BootstrapWeights(self.pools[rows], self.tables)

    def sums(self, tile: Tile) -> dict[int, Array]:
        """Return (n_draws, n_columns) for each block that has rows in a tile."""
        sums = {}
        borders = np.cumsum([0, *map(len, self.tables)])
        for block, table in enumerate(self.tables):
            pools = self.pools[:, borders[block] : borders[block + 1]]
            rows = np.flatnonzero(np.diff(pools.indptr))
            if not len(rows):
                continue
            # Pooling first shrinks a dense tile, but hardly a sparse one.
            if sparse.issparse(tile):
                by_gene = tile[rows].T.tocsr()  # So each gene's sums stay in the processor's cache.
                sums[block] = (by_gene @ (pools[rows] @ table).astype(tile.dtype)).T
            else:
                present = np.unique(pools.indices)
                sums[block] = table[present].T @ (pools[:, present].T @ tile)
        return sums


@dataclass(frozen=True)
class Weights:
    """The weight of each cell in some groups, and perhaps in bootstrap draws."""

    table: sparse.csr_array
    """(n_rows, n_groups). Cells with equal weights may share a row."""
    rows: Array | None = None
    """The row of each cell, in `table` and in `bootstrap`. By default cell i has row i."""
    bootstrap: BootstrapWeights | None = field(default=None, kw_only=True)

    @property
    def n_bytes(self) -> int:
        """What one column's sums take."""
        n_draws = sum(table.shape[1] for table in self.bootstrap.tables) if self.bootstrap else 0
        return column_bytes(self.table.shape[1], n_draws)

    def samples(self) -> Array:
        """Return one label for the cells that share groups, and −1 for those without a weight."""
        links = self.table.astype(bool)
        is_used = np.diff(links.indptr) > 0
        if self.bootstrap:
            is_used |= np.diff(self.bootstrap.pools.indptr) > 0
        graph = sparse.block_array([[None, links], [links.T, None]])
        components = connected_components(graph, directed=False)[1][: len(is_used)]
        labels = np.where(is_used, components, -1)
        return labels if self.rows is None else labels[self.rows]

    def __getitem__(self, cells: slice | Array) -> Weights:
        if self.rows is None:
            return self.of_rows(cells)
        # A tile takes along only the rows that its cells use, numbered anew.
        present = np.bincount(self.rows[cells]) > 0
        rows = (present.cumsum() - 1)[self.rows[cells]]
        return replace(self.of_rows(np.flatnonzero(present)), rows=rows)

    def of_rows(self, rows: slice | Array) -> Weights:
        """Return the weights of one cell for each of some rows."""
        return Weights(self.table[rows], bootstrap=self.bootstrap and self.bootstrap[rows])


class Sums(NamedTuple):
    """The weighted sums of some groups of cells."""

    values: Array
    """(n_groups, n_columns), of X."""
    squares: Array
    """Likewise of X²."""
    draws: list[Array]
    """(n_draws, n_columns) for each block of the bootstrap: the draws of the sums of X."""


def column_bytes(n_groups: int, n_draws: int) -> int:
    """Return what one column of `Sums` takes: two doubles for a group, and a single for a draw."""
    return 16 * n_groups + 4 * n_draws


@dataclass(frozen=True, eq=False)
class _Request:
    conversion: Conversion
    weights: Weights
    columns: Array | None


class SharedPass:
    """Gathers requests for sums of one matrix, and serves as many in a pass as memory allows."""

    def __init__(self, matrix: Any) -> None:
        self._matrix = matrix
        self._waiting: list[_Request] = []
        self._served: dict[_Request, Sums] = {}

    def ask(self, conversion: Conversion, weights: Weights, columns: Array | None) -> Pending[Sums]:
        """Ask for the sums of some columns, or of all, after a conversion."""
        request = _Request(conversion, weights, columns)
        self._waiting.append(request)
        return partial(self._answer, request)

    def _answer(self, request: _Request) -> Sums:
        if request not in self._served:
            columns = np.arange(self._matrix.shape[1])
            columns = columns if request.columns is None else request.columns
            others = [r for r in self._waiting if r is not request and r.columns is request.columns]
            sizes = np.cumsum([r.weights.n_bytes for r in (request, *others)]) * len(columns)
            requests = [request, *others[: (sizes[1:] <= PASS_BYTES).sum()]]
            self._served |= _read(self._matrix, columns, requests)
            self._waiting = [r for r in self._waiting if r not in self._served]
        # The sums are handed over, so that their memory is freed when the caller is done.
        return self._served.pop(request)


@dataclass(frozen=True)
class _Scale:
    """The weights of all requests that have one conversion, which a tile then needs only once."""

    conversion: Conversion
    weights: list[Weights]

    def __getitem__(self, cells: slice | Array) -> _Scale:
        return _Scale(self.conversion[cells], [weights[cells] for weights in self.weights])


def _read(matrix: Any, columns: Array, requests: list[_Request]) -> dict[_Request, Sums]:
    """Pass over some columns of a matrix, and return the sums of each request."""
    by_conversion: dict[Conversion, list[_Request]] = {}
    for request in requests:
        by_conversion.setdefault(request.conversion, []).append(request)
    scales = [_Scale(key, [r.weights for r in alike]) for key, alike in by_conversion.items()]
    totals = {r: _zeros(r.weights, len(columns)) for alike in by_conversion.values() for r in alike}
    tiles = map_tiles(
        matrix,
        _tile_sums,
        columns=columns,
        by_row=scales,
        by_column=[columns],
        # The effects of covariates are a dense array of the tile's shape.
        stays_sparse=all(conversion.effects is None for conversion in by_conversion),
        order=_cells_by_sample(requests) if is_csr(matrix) else None,
    )
    for _, places, parts in tiles:
        band = slice(None) if len(places) == len(columns) else places  # A slice adds in place.
        for total, (groups, values, squares, draws) in zip(totals.values(), parts, strict=True):
            for position, group in enumerate(groups):
                total.values[group, band] += values[position]
                total.squares[group, band] += squares[position]
            for block, block_draws in draws.items():
                total.draws[block][:, band] += block_draws
    return totals


def _zeros(weights: Weights, n_columns: int) -> Sums:
    shape = (weights.table.shape[1], n_columns)
    tables = weights.bootstrap.tables if weights.bootstrap else []
    draws = [np.zeros((table.shape[1], n_columns), np.float32, "F") for table in tables]
    return Sums(np.zeros(shape), np.zeros(shape), draws)


def _cells_by_sample(requests: list[_Request]) -> Array:
    """Return the cells that have any weight, with those that share groups next to each other.

    A tile of such cells adds to a few groups only, where one of mixed cells adds to all.
    """
    samples = [request.weights.samples() for request in requests]
    # `lexsort` goes by its last key first, which should be the coarsest, such as the times.
    samples.sort(key=lambda labels: len(np.unique(labels)), reverse=True)
    cells = np.flatnonzero(np.max(samples, axis=0) >= 0)
    return cells[np.lexsort([labels[cells] for labels in samples])]


_TileSums = tuple[Array, Array, Array, dict[int, Array]]
"""The groups that have cells in a tile, their sums of X and of X², and the draws of its blocks."""


def _tile_sums(tile: Tile, *arguments: Any) -> list[_TileSums]:
    """Serve all weights of some scales. `map_tiles` appends the tile's columns to those."""
    *scales, columns = arguments
    parts = []
    for scale in scales:
        converted = scale.conversion(tile, columns)
        values = stored_values(converted).astype(float)
        powers = [with_values(converted, values), with_values(converted, np.square(values))]
        parts += [_weighted_sums(converted, powers, weights) for weights in scale.weights]
    return parts


def _weighted_sums(tile: Tile, powers: list[Tile], weights: Weights) -> _TileSums:
    """Sum a tile, whose X and X² in double precision are the `powers`."""
    if weights.rows is not None and sparse.issparse(tile):
        # Adding up the cells of a row first would hardly shrink a sparse tile.
        weights = weights.of_rows(weights.rows)
    if weights.rows is not None:
        powers = [indicator(weights.rows) @ power for power in powers]
        tile = powers[0]
    groups = np.flatnonzero(np.bincount(weights.table.indices))
    by_group = weights.table[:, groups].T.tocsr()
    # A cell without a weight may hold NaN, which a stored weight of 0 would let in.
    is_full = np.diff(weights.table.indptr).all()
    if is_full and by_group.nnz >= _DENSE_WEIGHTS * np.prod(by_group.shape):
        by_group = by_group.toarray()
    values, squares = (dense(by_group @ power) for power in powers)
    return groups, values, squares, weights.bootstrap.sums(tile) if weights.bootstrap else {}
