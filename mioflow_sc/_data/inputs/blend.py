"""Many weighted sums over cells, whose weights would be too large to write out cell by cell."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np
from scipy import sparse

from ..._core.arrays import Array, members
from .tiles import Tile, dense


@dataclass(frozen=True)
class Blend:
    """Rows are summed in pools, and the pools of each block are weighted by a table."""

    pools: sparse.csr_array
    """Rows × pools, block after block."""
    tables: list[Array]
    """For each block, its pools × sums."""

    def __getitem__(self, rows: slice | Array) -> Blend:
        return Blend(self.pools[rows], self.tables)

    @property
    def borders(self) -> Array:
        """Where each block's pools begin, and where the last end."""
        return np.cumsum([0, *map(len, self.tables)])

    def of(self, tile: Tile) -> dict[int, Array]:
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
    blend: Blend | None = field(default=None, kw_only=True)

    def __getitem__(self, cells: slice) -> Weights:
        if self.rows is None:
            return self._of_rows(cells)
        present = np.bincount(self.rows[cells]) > 0
        rows = (present.cumsum() - 1)[self.rows[cells]]
        return replace(self._of_rows(np.flatnonzero(present)), rows=rows)

    def _of_rows(self, rows: slice | Array) -> Weights:
        return Weights(self.table[rows], blend=self.blend and self.blend[rows])

    def of(self, tile: Tile) -> tuple[Array, Array, dict[int, Array]]:
        """Return the groups with cells in a tile, their sums and sums of squares, and the blend."""
        if self.rows is not None and sparse.issparse(tile):
            return self._of_rows(self.rows).of(tile)
        values = _with_data(tile, lambda values: values.astype(float))
        parts = [values, _with_data(values, np.square)]
        if self.rows is not None:
            parts = [members(self.rows) @ part for part in parts]
            tile = parts[0]
        groups = np.flatnonzero(np.bincount(self.table.indices))
        across = self.table[:, groups].T.tocsr()
        sums = np.stack([dense(across @ part) for part in parts])
        return groups, sums, self.blend.of(tile) if self.blend else {}


def _with_data(tile: Tile, function: Callable[[Array], Array]) -> Tile:
    """Change the values without copying the indices of a sparse tile."""
    if not sparse.issparse(tile):
        return function(tile)
    return sparse.csr_array((function(tile.data), tile.indices, tile.indptr), tile.shape)
