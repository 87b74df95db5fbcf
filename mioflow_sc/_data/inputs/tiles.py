"""Walking a matrix tile by tile, whether it is dense, sparse, on disk or in dask."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise, product
from typing import Any

import numpy as np
from scipy import sparse

from ..._core.arrays import Array, chunks
from ..._core.threads import in_threads, n_threads
from ..messages import progress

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
