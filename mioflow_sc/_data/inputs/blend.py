"""Many weighted sums over cells, whose weights would be too large to write out cell by cell."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse

from ..._core.arrays import Array
from .tiles import Tile


@dataclass(frozen=True)
class Blend:
    """Cells are summed in pools, and the pools of each block are weighted by a table."""

    pools: sparse.csr_array
    """Cells × pools, block after block."""
    tables: list[Array]
    """For each block, its pools × sums."""

    def __getitem__(self, cells: slice) -> Blend:
        return Blend(self.pools[cells], self.tables)

    @property
    def borders(self) -> Array:
        """Where each block's pools begin, and where the last end."""
        return np.cumsum([0, *map(len, self.tables)])

    def of(self, tile: Tile) -> dict[int, Array]:
        """Return sums × columns, for each block that has cells in a tile."""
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
