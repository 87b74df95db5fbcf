"""Walking a matrix tile by tile, whether it is dense, sparse, on disk or in dask.

Many weighted sums over cells, whose weights would be too large to write out cell by cell.

The way from a tile's stored values to those that are analysed.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise, product
from typing import Any

import numpy as np
from scipy import sparse

from .._utils.arrays import Array, chunks, indicator
from .._utils.messages import progress
from .._utils.threads import in_threads, n_threads

TILE_ENTRIES = 2**23
_DASK_TILES = 32

Tile = Any
"""A float32 array or CSR array that is the caller's to change."""


def is_dask(matrix: Any) -> bool:
    """Tell a dask array without importing dask."""
    return hasattr(matrix, "__dask_graph__")


def map_tiles(
    matrix: Any,
    function: Callable[..., Any],
    *,
    columns: Array | None = None,
    by_row: Sequence[Any] = (),
    by_column: Sequence[Array] = (),
    most: int = _DASK_TILES,
    stays_sparse: bool = False,
) -> Iterator[tuple[slice, Array, Any]]:
    """Yield each tile's rows, its places in `columns`, and what `function` makes of it.

    The function gets the tile and the matching parts of `by_row` and `by_column`. For a dask
    array it runs where dask runs, so only its results travel. If it `stays_sparse`, the tiles of a
    sparse matrix are sized by their stored values, and are fewer. At `most` so many tiles are read
    at once, and with 1 none before it is asked for.
    """
    wanted = np.arange(matrix.shape[1]) if columns is None else columns
    # Taking a few columns first spares a pass over all the others.
    if sparse.issparse(matrix) and len(wanted) <= matrix.shape[1] / 2:
        matrix, wanted = matrix[:, wanted], np.arange(len(wanted))
    entries = TILE_ENTRIES
    if stays_sparse and sparse.issparse(matrix):
        entries = max(entries, int(entries / 4 * np.prod(matrix.shape) / (matrix.nnz + 1)))
    tasks = [
        (rows, band, places)
        for rows, band in _grid(matrix, entries)
        if len(places := np.flatnonzero((wanted >= band.start) & (wanted < band.stop)))
        and rows.stop > rows.start
    ]

    def arguments(rows: slice, band: slice, places: Array) -> tuple[Any, ...]:
        whole = band.stop - band.start == matrix.shape[1]
        tile = matrix[rows] if whole else matrix[rows, band]
        parts = [None if a is None else a[rows] for a in by_row] + [a[places] for a in by_column]
        return function, tile, wanted[places] - band.start, *parts

    size = most if is_dask(matrix) else min(n_threads(), most)
    with progress(len(tasks), "reading cells", shown=len(tasks) > 1 and most > 1) as advance:
        for wave in chunks(len(tasks), size):
            calls = (arguments(*task) for task in tasks[wave])
            if is_dask(matrix):
                import dask

                results = dask.compute(*(dask.delayed(_run)(*call) for call in calls))
            else:
                results = in_threads(lambda call: _run(*call), calls)
            for (rows, _, places), result in zip(tasks[wave], results, strict=True):
                advance()
                yield rows, places, result


def _grid(matrix: Any, entries: int) -> list[tuple[slice, slice]]:
    """Cut along the matrix's own layout, so that no stored block is read twice."""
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


def _run(function: Callable[..., Any], tile: Any, columns: Array, *parts: Any) -> Any:
    tile = sparse.csr_array(tile) if sparse.issparse(tile) else np.asarray(tile)
    if not np.array_equal(columns, np.arange(tile.shape[1])):
        tile = tile[:, columns]
    return function(tile.astype(np.float32), *parts)


def dense(tile: Tile) -> Array:
    """Return a tile as an array."""
    return np.asarray(tile.toarray() if sparse.issparse(tile) else tile)


@dataclass(frozen=True)
class BootstrapWeights:
    """Rows are summed in pools, and the pools of each block are weighted by a table."""

    pools: sparse.csr_array
    """Rows × pools, block after block."""
    tables: list[Array]
    """For each block, its pools × sums."""

    def __getitem__(self, rows: slice | Array) -> BootstrapWeights:
        return BootstrapWeights(self.pools[rows], self.tables)

    @property
    def borders(self) -> Array:
        """Where each block's pools begin, and where the last end."""
        return np.cumsum([0, *map(len, self.tables)])

    def weighted_sums(self, tile: Tile) -> dict[int, Array]:
        """Return sums × columns, for each block that has rows in a tile."""
        found = {}
        for block, (start, end) in enumerate(pairwise(self.borders)):
            pools, table = self.pools[:, start:end], self.tables[block]
            if not len(cells := np.flatnonzero(np.diff(pools.indptr))):
                continue
            # Pooling first shrinks a dense tile, but hardly a sparse one.
            if sparse.issparse(tile):
                found[block] = (tile[cells].T @ (pools[cells] @ table).astype(tile.dtype)).T
            else:
                present = np.unique(pools.indices)
                found[block] = table[present].T @ (pools[:, present].T @ tile)
        return found


@dataclass(frozen=True)
class Weights:
    """The weight of each cell in some groups, and in the sums of a blend."""

    table: sparse.csr_array
    """Rows × groups."""
    rows: Array | None = None
    """The row of each cell, here and in the blend. By default each has its own."""
    bootstrap: BootstrapWeights | None = field(default=None, kw_only=True)

    def __getitem__(self, cells: slice) -> Weights:
        if self.rows is None:
            return self._of_rows(cells)
        present = np.bincount(self.rows[cells]) > 0
        rows = (present.cumsum() - 1)[self.rows[cells]]
        return replace(self._of_rows(np.flatnonzero(present)), rows=rows)

    def _of_rows(self, rows: slice | Array) -> Weights:
        return Weights(self.table[rows], bootstrap=self.bootstrap and self.bootstrap[rows])

    def weighted_sums(self, tile: Tile) -> tuple[Array, Array, dict[int, Array]]:
        """Return the groups with cells in a tile, their sums and sums of squares, and the blend."""
        if self.rows is not None and sparse.issparse(tile):
            return self._of_rows(self.rows).weighted_sums(tile)
        values = _with_data(tile, lambda values: values.astype(float))
        parts = [values, _with_data(values, np.square)]
        if self.rows is not None:
            parts = [indicator(self.rows) @ part for part in parts]
            tile = parts[0]
        groups = np.flatnonzero(np.bincount(self.table.indices))
        across = self.table[:, groups].T.tocsr()
        sums = np.stack([dense(across @ part) for part in parts])
        return groups, sums, self.bootstrap.weighted_sums(tile) if self.bootstrap else {}


def _with_data(tile: Tile, function: Callable[[Array], Array]) -> Tile:
    """Change the values without copying the indices of a sparse tile."""
    if not sparse.issparse(tile):
        return function(tile)
    return sparse.csr_array((function(tile.data), tile.indices, tile.indptr), tile.shape)


_LARGEST_SHIFT = 4
"""No cell's covariates scale a gene by more than e to this power, however extreme they are."""


@dataclass(frozen=True)
class Conversion:
    """What is done to each cell's values. Each part is optional."""

    factors: Array | None = None
    """The size factors, if the values are counts."""
    log: bool = True
    """Whether counts are logged after they were divided by those."""
    depth_rows: Array | None = None
    """Each cell's row in `depth_table`."""
    depth_table: Array | None = None
    """Rows × counts: what is added to a logged count. Larger counts take the last column."""
    covariates: Array | None = None
    """Cells × covariates."""
    effects: Array | None = None
    """Covariates × all genes."""
    additive: bool = False
    """Whether the effects are subtracted. Otherwise they divide the unlogged values."""

    def __getitem__(self, cells: slice | Array) -> Conversion:
        by_cell = {name: getattr(self, name) for name in ("factors", "depth_rows", "covariates")}
        return replace(self, **{n: own[cells] for n, own in by_cell.items() if own is not None})

    def __call__(self, tile: Tile, columns: Array) -> Tile:
        """Convert a tile of some columns. A sparse one stays so, unless effects are `additive`."""
        is_sparse = sparse.issparse(tile)

        def by_value(of_cells: Array) -> Array:
            return of_cells.repeat(np.diff(tile.indptr)) if is_sparse else of_cells[:, None]

        values = stored = tile.data if is_sparse else tile
        if self.factors is not None:
            values = stored / by_value(self.factors.astype(np.float32))
            values = np.log1p(values) if self.log else values
        if self.log and self.depth_table is not None and self.depth_rows is not None:
            counts = np.nan_to_num(stored).clip(0, self.depth_table.shape[1] - 1).astype(np.int16)
            values = values + self.depth_table[by_value(self.depth_rows), counts]
        if self.covariates is not None and self.effects is not None:
            shifts = self.covariates @ self.effects[:, columns]
            if self.additive:
                return dense(_holding(tile, values)) - shifts
            if is_sparse:
                shifts = shifts[by_value(np.arange(len(shifts))), tile.indices]
            scales = np.exp(-shifts.clip(-_LARGEST_SHIFT, _LARGEST_SHIFT))
            values = np.log1p(np.expm1(values) * scales) if self.log else values * scales
        return _holding(tile, values)

    def slopes(self, tile: Tile) -> Tile:
        """Return how fast each value of a converted tile falls as its covariates' effect grows."""
        if self.additive:
            return np.ones(tile.shape, dtype=np.float32)
        if not self.log:
            return tile
        return -((-tile).expm1() if sparse.issparse(tile) else np.expm1(-tile))


def _holding(tile: Tile, values: Array) -> Tile:
    if not sparse.issparse(tile):
        return values
    tile.data = values
    return tile
