"""Genes along the cells' own times, in which every cell of a lineage counts by its fate."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse, stats

from ...._core.arrays import Array, members
from ...._core.descent.chain import cell_times
from ...._core.descent.lumps import Lumps
from ...inputs.blend import Weights
from ...inputs.expression import Expression
from ...store.fit import Fit
from ..descent.lineages import Lineage

_BINS = 50
_WIDTH = 0.06
"""Of the Gaussian kernel, as a share of a lineage's cells. Narrower ones show noise as peaks."""


@dataclass(frozen=True)
class Ordered:
    """A lineage, cut by cell time into bins of equal weight, and a kernel that smooths those."""

    lumps: Lumps
    members: Array
    """The lumps that have a part in it."""
    bins: Array
    """The bin of each."""
    weights: Array
    """Of each of their cells."""
    times: Array
    """The mean cell time of each bin."""
    kernel: Array
    """Bins × bins. With the cells' weights, each row gives a weighted mean of all cells."""

    @classmethod
    def of(cls, lumps: Lumps, times: Array, weights: Array) -> Ordered:
        """Take the cell time of each lump, and the weight of its cells."""
        kept = np.flatnonzero(weights)
        masses = weights[kept] * lumps.sizes[kept]
        # Cells of one time share a rank, so no two bins have the same time.
        ties = np.unique(times[kept], return_inverse=True)[1]
        shares = np.bincount(ties, masses) / masses.sum()
        ranks = (shares.cumsum() - shares / 2)[ties]
        bins = np.unique((_BINS * ranks).astype(int).clip(max=_BINS - 1), return_inverse=True)[1]
        totals = np.bincount(bins, masses)
        middles = np.bincount(bins, masses * ranks) / totals
        kernel = stats.norm.pdf(middles[:, None], middles, _WIDTH)
        kernel /= (kernel @ totals)[:, None]
        means = np.bincount(bins, masses * times[kept]) / totals
        return cls(lumps, kept, bins, weights[kept], means, kernel)

    @property
    def table(self) -> sparse.csr_array:
        """All lumps × bins: the weight of each of their cells."""
        entries = (self.weights, (self.members, self.bins))
        return sparse.csr_array(entries, (len(self.lumps.sizes), len(self.times)))

    def typical(self, size: int) -> Array:
        """Return times × `size` cells, each as often as its weight at that time asks."""
        return np.array(
            [
                self.lumps.typical(self.members, row[self.bins] * self.weights, size)
                for row in self.kernel
            ]
        )

    def margin(self, variances: Array) -> Array:
        """Return half of the 95% interval of each mean, for cells with times × genes variances.

        Cells with weights w that sum to 1 count as n = 1 / Σ w² equal ones (Kish 1965).
        """
        squares = members(self.bins) @ (self.weights**2 * self.lumps.sizes[self.members])
        freedom = np.maximum(1 / (self.kernel**2 @ squares) - 1, 1)[:, None]
        return np.asarray(stats.t.ppf(0.975, freedom) * np.sqrt(variances / freedom))


def order(fit: Fit, lineages: list[Lineage]) -> list[Ordered]:
    """Order the cells of lineages, which must be on the same lumps, whenever they were sampled."""
    coarse = lineages[0][0].lumps
    lumps = Lumps.by([coarse.of_cells], fit.descent)
    times = cell_times(fit.descent, fit.adata.n_obs)[lumps.firsts]
    found = []
    for lineage in lineages:
        weights = np.zeros(len(coarse.sizes))
        for strand in lineage:
            for rows, probabilities in zip(strand.members, strand.probabilities, strict=True):
                # A cell that conditions share counts once.
                weights[rows] = np.maximum(weights[rows], probabilities)
        found.append(Ordered.of(lumps, times, weights[coarse.of_cells[lumps.firsts]]))
    return found


def smooth(
    expression: Expression, columns: Array | None, lineages: list[Ordered]
) -> list[tuple[Array, Array]]:
    """Return each lineage's times × genes means and variances, in one pass over the matrix."""
    table = sparse.hstack([lineage.table for lineage in lineages], "csr")
    sums, squares, _ = expression.sums(Weights(table, lineages[0].lumps.of_cells), columns)
    found, start = [], 0
    for lineage in lineages:
        bins = slice(start, start + len(lineage.times))
        means = lineage.kernel @ sums[bins]
        found.append((means, (lineage.kernel @ squares[bins] - means**2).clip(0)))
        start = bins.stop
    return found
