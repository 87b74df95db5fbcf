"""Cell groups: cells that a question cannot tell apart, taken together.

The cells of a state share their links. If they also share a label, they have the same fates and the
same weight in every lineage, so the chain is lumpable (Kemeny and Snell 1960). An atlas has
millions of cells, and only thousands of such groups.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from .._utils.arrays import Array, chunks, indicator
from .chain import Chain, Descent


@dataclass(frozen=True, eq=False)
class CellGroups:
    """A partition of all cells, numbered in the order of their first cells."""

    codes: Array
    """The group of each cell."""

    @classmethod
    def from_labels(
        cls, labels: Iterable[Array | None], descent: Descent | None = None
    ) -> CellGroups:
        """Gather the cells that agree in all labels, and in their state in a model of descent."""
        codes = _joint_codes([column for column in labels if column is not None])
        for chain in descent or []:
            for sample in chain.metacells:
                joint = _joint_codes([codes[sample.cells], sample.states])
                codes[sample.cells] = joint + codes.max() + 1
        codes = _joint_codes([codes])
        # Small integers take less memory, and sort in linear time.
        return cls(codes.astype(np.min_scalar_type(-codes.max() - 1)))

    @cached_property
    def sizes(self) -> Array:
        return np.bincount(self.codes)

    @cached_property
    def first_cells(self) -> Array:
        """A cell of each group, to look up what they all have in common."""
        return self._order[self._starts]

    @cached_property
    def _order(self) -> Array:
        return self.codes.argsort(kind="stable")

    @cached_property
    def _starts(self) -> Array:
        return self.sizes.cumsum() - self.sizes

    def sums(self, values: Array) -> Array:
        """Add up rows of the cells, group by group."""
        parts = chunks(len(values), 2**17)
        sums = (indicator(self.codes[rows], len(self.sizes)) @ values[rows] for rows in parts)
        return np.asarray(sum(sums))

    def cells(self, groups: Array) -> Array:
        """Return the cells of some groups, one group after another."""
        sizes = self.sizes[groups]
        offsets = (self._starts[groups] - (sizes.cumsum() - sizes)).repeat(sizes)
        return self._order[offsets + np.arange(sizes.sum())]

    def systematic_sample(self, groups: Array, weights: Array, size: int) -> Array:
        """Return `size` of their cells, each as often as its weight asks. None is random."""
        sizes = self.sizes[groups]
        totals = np.cumsum(weights * sizes, dtype=float)
        marks = (np.arange(size) + 0.5) / size * totals[-1]
        hit = totals.searchsorted(marks)
        within = ((totals[hit] - marks) / weights[hit]).astype(int).clip(0, sizes[hit] - 1)
        return self._order[self._starts[groups[hit]] + within]

    def collapse(self, descent: Descent) -> Descent:
        """Return the descent that these were gathered by, with each group as one heavy cell."""
        return [self._collapse(chain) for chain in descent]

    def _collapse(self, chain: Chain) -> Chain:
        samples = []
        shares = []
        for sample, cell_shares in zip(chain.metacells, chain.shares, strict=True):
            groups, rows = np.unique(self.codes[sample.cells].astype(int), return_index=True)
            labels = {"labels": sample.labels[rows], "states": sample.states[rows]}
            samples.append(replace(sample, cells=groups, counts=self.sizes[groups], **labels))
            shares.append(cell_shares[rows])
        kernels = [
            replace(kernel, earlier=samples[k], later=samples[k + 1])
            for k, kernel in enumerate(chain.kernels)
        ]
        series = replace(chain.series, cells=[sample.cells for sample in samples])
        return Chain(series, samples, kernels, chain.graph, shares)


def _joint_codes(columns: list[Array]) -> Array:
    """Return a code for each distinct row of some columns. Hashing is faster than sorting."""
    codes = pd.factorize(columns[0], use_na_sentinel=False)[0]
    for column in columns[1:]:
        joint, distinct = pd.factorize(column, use_na_sentinel=False)
        if len(distinct) > 1:
            joint += codes * len(distinct)
            codes = pd.factorize(joint)[0]
    return codes
