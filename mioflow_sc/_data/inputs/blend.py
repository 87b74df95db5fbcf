"""Many weighted sums over cells, whose weights would be too large to write out cell by cell."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..._core.arrays import Array
from .tiles import Tile, dense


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
        present = np.unique(self.pools.indices)
        pooled, borders = self.pools[:, present].T.tocsr() @ tile, self.borders
        cuts, found = present.searchsorted(borders), {}
        for block in np.flatnonzero(np.diff(cuts)).tolist():
            rows = slice(cuts[block], cuts[block + 1])
            table = self.tables[block][present[rows] - borders[block]]
            found[block] = dense(pooled[rows].T @ table).T
        return found
