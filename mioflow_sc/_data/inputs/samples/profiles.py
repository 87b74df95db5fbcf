"""What some cells of one sample show of how its values were made."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ...._core.arrays import Array, at_most
from ..expression import Expression
from ..units import LARGEST_LOG

_CELLS = (32, 128)
"""Of each sample, this many at least and at most are read."""
_ALL_CELLS = 2048
_BASES = {"e": np.e, "2": 2, "10": 10}
_CONSTANT = 0.01
"""Totals whose logarithms have a smaller interquartile range were made equal."""


@dataclass(frozen=True)
class Profile:
    """Cells × genes of stored values, without any features that are no RNA."""

    values: sparse.csr_array

    @property
    def n_cells(self) -> int:
        return int(self.values.shape[0])

    @property
    def zeros(self) -> float:
        """The share of the values that are 0."""
        return float(1 - self.values.nnz / np.prod(self.values.shape))

    @cached_property
    def kind(self) -> str | None:
        """What the values are, where that is clear."""
        data = self.values.data
        if not len(data) or not np.isfinite(data).all():
            return None
        if (negative := np.count_nonzero(data < 0)) > 0:
            return "scaled values" if negative > len(data) / 4 else None
        if data.max() > LARGEST_LOG or np.array_equal(data, data.round()):
            return "counts"
        return "logarithms" if data.max() < LARGEST_LOG / 2 else None

    def _by_gene(self, data: Array | None) -> Array:
        return np.bincount(self.values.indices, data, self.values.shape[1]) / self.n_cells

    def _by_cell(self, operation: np.ufunc, data: Array) -> Array:
        """Reduce the values of each cell that has any."""
        starts = self.values.indptr
        return np.asarray(operation.reduceat(data, starts[:-1][np.diff(starts) > 0]))

    @cached_property
    def detected(self) -> Array:
        """The share of the cells in which each gene is not 0."""
        return self._by_gene(None)

    @cached_property
    def t_statistics(self) -> Array:
        """The mean of each gene that varies, over its standard error."""
        means, squares = self._by_gene(self.values.data), self._by_gene(self.values.data**2)
        varies = squares - means**2 > 1e-6 * squares
        return np.asarray(means[varies] * (self.n_cells / (squares - means**2)[varies]) ** 0.5)

    @cached_property
    def _unlogged(self) -> Array:
        return np.asarray(np.expm1(self.values.data, dtype=float))

    @property
    def unlogged_means(self) -> Array:
        """Each gene's mean, if the values are natural logarithms."""
        return self._by_gene(self._unlogged)

    def spread(self, base: float = np.e) -> tuple[float, float]:
        """Undo logarithms, and return the cells' median total and the IQR of its logarithm."""
        data = self._unlogged if base == np.e else np.expm1(self.values.data * np.log(base))
        low, middle, high = np.quantile(self._by_cell(np.add, data), [0.25, 0.5, 0.75])
        return float(middle), float(np.log(high / low))

    @cached_property
    def normalisation(self) -> tuple[str, float] | None:
        """The base of the logarithms and the total of each cell, if all have the same total."""
        for name, base in _BASES.items() if self.kind == "logarithms" else ():
            total, spread = self.spread(base)
            if spread < _CONSTANT:
                return name, total
        return None

    @property
    def depth(self) -> float:
        """The cells' median counts. In normalised values, a cell's least value was one count."""
        if self.kind == "counts":
            return float(np.median(self.values.sum(axis=1)))
        if self.kind != "logarithms" or (self.normalisation is None and not self._has_ones):
            return np.nan
        base, total = self.normalisation or ("e", self.spread()[0])
        least = np.median(self._by_cell(np.minimum, self.values.data))
        return float(total / np.expm1(least * np.log(_BASES[base])))

    @property
    def _has_ones(self) -> bool:
        """Whether many genes share a cell's least value, as those with one count do."""
        data, sizes = self.values.data, np.diff(self.values.indptr)
        return bool(np.mean(data == self._by_cell(np.minimum, data).repeat(sizes[sizes > 0])) > 0.1)

    @property
    def nearly_whole(self) -> bool:
        """Whether most values lie just below a whole number, without the ties of logged counts."""
        data, first = self.values.data, self.values[:16].data
        distinct = len(np.unique(first)) > len(first) / 2
        return bool(distinct and np.mean(np.ceil(data) - data < 0.3) > 0.6)


def read_profiles(expression: Expression, samples: list[Array]) -> list[Profile]:
    """Read some cells of each sample. A matrix on disk is passed over once, in tiles."""
    size, rng = int(np.clip(_ALL_CELLS // len(samples), *_CELLS)), np.random.default_rng(0)
    chosen = [at_most(cells, size, rng) for cells in samples]
    cells, matrix = np.sort(np.concatenate(chosen)), expression.matrix
    if sparse.issparse(matrix) or isinstance(matrix, np.ndarray):
        rows = matrix[cells].astype(np.float32)
    else:
        rows = replace(expression, normalize=False).sparse_values(cells)
    rows = sparse.csr_array(rows if expression.rna is None else rows[:, expression.rna])
    rows.eliminate_zeros()
    return [Profile(rows[cells.searchsorted(own)]) for own in chosen]
