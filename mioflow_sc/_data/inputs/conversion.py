"""The way from a tile's stored values to those that are analysed."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ..._core.arrays import Array
from .tiles import Tile, dense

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
