"""Reading and converting a matrix tile by tile: dense, sparse, on disk or in dask.

A tile is a block of rows, or of columns if the matrix is stored by column. Only a few are in memory
at once. Whatever goes with the cells, such as their weights, is sliced to each tile's rows.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass, replace
from itertools import pairwise, product
from typing import Any

import numpy as np
from scipy import sparse

from .._utils.arrays import Array, chunks
from .._utils.messages import progress
from .._utils.threads import in_threads, n_threads

TILE_ENTRIES = 2**23
"""Entries in a tile, which are 32 MiB as dense float32. Bounds memory."""
_DASK_TILES = 32
"""So many tiles go to dask at once. Bounds the memory that their results take."""
_LARGEST_LOG_SHIFT = 4
"""No cell's covariates scale a gene by more than e to this power, however extreme they are. A rule
of thumb."""

Tile = Any
"""A float32 array or CSR array that is the caller's to change."""


def is_dask(matrix: Any) -> bool:
    """Tell a dask array without importing dask."""
    return hasattr(matrix, "__dask_graph__")


def is_csr(matrix: Any) -> bool:
    """Tell a sparse matrix in memory whose rows can be read in any order."""
    return bool(sparse.issparse(matrix) and matrix.format == "csr")


def map_tiles(
    matrix: Any,
    function: Callable[..., Any],
    *,
    columns: Array | None = None,
    by_row: Sequence[Any] = (),
    by_column: Sequence[Array] = (),
    most: int = _DASK_TILES,
    stays_sparse: bool = False,
    order: Array | None = None,
) -> Iterator[tuple[Any, Array, Any]]:
    """Yield each tile's rows, its places in `columns`, and what `function` makes of it.

    Parameters
    ----------
    matrix
        (n_cells, n_genes), in any storage.
    function
        Called with the tile and the matching slices of `by_row` and `by_column`. For a dask array
        it runs where dask runs, so only its results travel.
    columns
        The columns to read, by default all.
    by_row
        Further arguments with an entry for each row, or None.
    by_column
        Further arguments with an entry for each of `columns`.
    most
        The most tiles that are read at once. With 1, none is read before it is asked for.
    stays_sparse
        Whether `function` never makes a sparse tile dense. The tiles of a sparse matrix are then
        sized by their stored values, and are fewer.
    order
        The rows to read, in this order, if the matrix `is_csr`. A tile's rows are then an array,
        and otherwise a slice.
    """
    wanted = np.arange(matrix.shape[1]) if columns is None else columns
    # Taking a few columns first spares a pass over all the others.
    if sparse.issparse(matrix) and len(wanted) <= matrix.shape[1] / 2:
        matrix = matrix[:, wanted]
        wanted = np.arange(len(wanted))
    entries = TILE_ENTRIES
    if stays_sparse and sparse.issparse(matrix):
        entries = max(entries, int(entries / 4 * np.prod(matrix.shape) / (matrix.nnz + 1)))
    tasks: list[tuple[Any, slice, Array]] = []
    for rows, band in _grid(matrix, entries):
        places = np.flatnonzero((wanted >= band.start) & (wanted < band.stop))
        if len(places) and rows.start < (rows.stop if order is None else len(order)):
            tasks.append((rows if order is None else order[rows], band, places))

    def arguments(rows: Any, band: slice, places: Array) -> tuple[Any, ...]:
        whole_rows = band.stop - band.start == matrix.shape[1]
        # scipy copies an array of rows several times as fast as a slice of them.
        index = np.r_[rows] if is_csr(matrix) else rows
        tile = matrix[index] if whole_rows else matrix[rows, band]
        of_rows = [None if values is None else values[rows] for values in by_row]
        of_columns = [values[places] for values in by_column]
        return function, tile, wanted[places] - band.start, *of_rows, *of_columns

    at_once = most if is_dask(matrix) else min(n_threads(), most)
    with progress(len(tasks), "reading cells", shown=len(tasks) > 1 and most > 1) as advance:
        for batch in chunks(len(tasks), at_once):
            calls = (arguments(*task) for task in tasks[batch])
            if is_dask(matrix):
                import dask

                results = dask.compute(*(dask.delayed(_run)(*call) for call in calls))
            else:
                results = in_threads(lambda call: _run(*call), calls)
            for (rows, _, places), result in zip(tasks[batch], results, strict=True):
                advance()
                yield rows, places, result
            del results, result  # Or they would be held beside those of the next batch.


def _grid(matrix: Any, entries: int) -> list[tuple[slice, slice]]:
    """Return each tile's rows and columns. They follow the storage, so no block is read twice."""
    n_rows, n_columns = matrix.shape
    if is_dask(matrix):
        edges = ([0, *np.cumsum(sizes).tolist()] for sizes in matrix.chunks)
        row_cuts, bands = ([slice(*pair) for pair in pairwise(edge)] for edge in edges)
    elif getattr(matrix, "format", None) == "csc":
        row_cuts = [slice(0, n_rows)]
        bands = list(chunks(n_columns, max(entries // n_rows, 1)))
    else:
        row_cuts = list(chunks(n_rows, max(entries // n_columns, 1)))
        bands = [slice(0, n_columns)]
    return list(product(row_cuts, bands))


def _run(function: Callable[..., Any], tile: Any, columns: Array, *arguments: Any) -> Any:
    """Call a function on some columns of a block, made into a `Tile`."""
    tile = sparse.csr_array(tile) if sparse.issparse(tile) else np.asarray(tile)
    if not np.array_equal(columns, np.arange(tile.shape[1])):
        tile = tile[:, columns]
    # `astype` copies, so the user's matrix is safe from whatever the function does.
    return function(tile.astype(np.float32), *arguments)


def add_by_row(totals: Array, results: Iterable[tuple[slice, Array, Any]]) -> Array:
    """Add the results of `map_tiles` to their rows of `totals`, and return those."""
    for rows, _, result in results:
        totals[rows] += result
    return totals


def dense(tile: Tile) -> Array:
    """Return a tile as an array."""
    return np.asarray(tile.toarray() if sparse.issparse(tile) else tile)


def row_sums(tile: Tile) -> Array:
    """Return the total of each row, in double precision."""
    return np.asarray(tile.sum(axis=1, dtype=float)).ravel()


def stored_values(tile: Tile) -> Array:
    """Return a dense tile itself, and the stored values of a sparse one."""
    return np.asarray(tile.data if sparse.issparse(tile) else tile)


def with_values(tile: Tile, values: Array) -> Tile:
    """Return a tile with other stored values. A sparse one shares its indices with the original."""
    if not sparse.issparse(tile):
        return values
    tile = copy(tile)
    tile.data = values
    return tile


@dataclass(frozen=True, eq=False)
class Conversion:
    """The way from a tile's stored values to those that are analysed. Each step is optional."""

    factors: Array | None = None
    """The size factors, if the values are counts."""
    log: bool = True
    """Whether counts are logged after they were divided by those."""
    depth_rows: Array | None = None
    """Each cell's row in `depth_table`."""
    depth_table: Array | None = None
    """(n_rows, n_counts): what is added to a logged count. Larger ones take the last column."""
    covariates: Array | None = None
    """(n_cells, n_covariates)."""
    effects: Array | None = None
    """(n_covariates, n_genes), for all genes of the matrix."""
    additive: bool = False
    """Whether the effects are subtracted. Otherwise they divide the unlogged values."""

    def __getitem__(self, cells: slice | Array) -> Conversion:
        def of_cells(values: Array | None) -> Array | None:
            return None if values is None else values[cells]

        return replace(
            self,
            factors=of_cells(self.factors),
            depth_rows=of_cells(self.depth_rows),
            covariates=of_cells(self.covariates),
        )

    def __call__(self, tile: Tile, columns: Array) -> Tile:
        """Convert a tile of some columns. A sparse one stays so, unless effects are `additive`."""
        is_sparse = sparse.issparse(tile)

        def by_value(by_cell: Array) -> Array:
            """Give each stored value the entry of its cell."""
            return by_cell.repeat(np.diff(tile.indptr)) if is_sparse else by_cell[:, None]

        # Every step but the additive one takes 0 to 0, so only the stored values are touched.
        values = stored = stored_values(tile)
        if self.factors is not None:
            values = stored / by_value(self.factors.astype(np.float32))
            values = np.log1p(values) if self.log else values
        if self.log and self.depth_table is not None and self.depth_rows is not None:
            counts = np.nan_to_num(stored).clip(0, self.depth_table.shape[1] - 1).astype(np.int16)
            values = values + self.depth_table[by_value(self.depth_rows), counts]
        if self.covariates is not None and self.effects is not None:
            shifts = self.covariates @ self.effects[:, columns]
            if self.additive:
                return dense(with_values(tile, values)) - shifts
            if is_sparse:
                shifts = shifts[by_value(np.arange(len(shifts))), tile.indices]
            scales = np.exp(-shifts.clip(-_LARGEST_LOG_SHIFT, _LARGEST_LOG_SHIFT))
            values = np.log1p(np.expm1(values) * scales) if self.log else values * scales
        return with_values(tile, values)
