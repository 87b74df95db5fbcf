"""The guess whether a matrix holds counts, and the reasons to doubt it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ..._core.arrays import Array
from .tiles import Tile, map_tiles

LARGEST_LOG = 50
"""No logarithm of expression, and no cycle number of a qPCR, is larger."""
FEWEST_GENES = 10
"""Fewer columns of fractions are coordinates, and not a library to normalise."""
PANEL = 100
"""The total of fewer genes follows their biology as much as the depth of sequencing."""


@dataclass(frozen=True)
class Sample:
    """What the first tile of a matrix shows."""

    values: Array
    """Those that are not 0."""
    totals: Array
    rows: slice
    n_read: int
    n_columns: int

    @classmethod
    def of(cls, matrix: Any, columns: Array | None) -> Sample:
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
