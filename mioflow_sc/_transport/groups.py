"""Lumped states: cells that a question cannot tell apart, taken together.

The cells of a state share their links. If they also share a label, they have the same fates and the
same weight in every lineage, so the chain is lumpable (Kemeny and Snell 1960). An atlas has
millions of cells, and only thousands of such lumps.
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

    @classmethod
    def from_labels(
        cls, labels: Iterable[Array | None], descent: Descent | None = None
    ) -> CellGroups:
        """Gather the cells that agree in all labels, and in their place in a model of descent."""
        given = [label for label in labels if label is not None]
        codes = _codes(given)
        for chain in descent or []:
            for sample in chain.metacells:
                codes[sample.cells] = _codes([codes[sample.cells], sample.states]) + codes.max() + 1
        codes = _codes([codes])
        return cls(codes.astype(np.min_scalar_type(-codes.max() - 1)))

    @cached_property
    def sizes(self) -> Array:
        return np.bincount(self.codes)

    @cached_property
    def first_cells(self) -> Array:
        """A cell of each lump, to look up what they all have in common."""
        return np.asarray(self._order[self._starts])

    @cached_property
    def _order(self) -> Array:
        return self.codes.argsort(kind="stable")

    @cached_property
    def _starts(self) -> Array:
        return np.asarray(self.sizes.cumsum() - self.sizes)

    def among(self, cells: Array) -> Array:
        """Return the lumps that some cells fill."""
        return np.flatnonzero(np.bincount(self.codes[cells]))

    def sums(self, values: Array) -> Array:
        """Add up rows of the cells, lump by lump."""
        parts = chunks(len(values), 2**17)
        return np.asarray(sum(indicator(self.codes[p], len(self.sizes)) @ values[p] for p in parts))

    def cells(self, cell_groups: Array) -> Array:
        """Return the cells of some lumps, lump after lump."""
        sizes = self.sizes[cell_groups]
        offsets = (self._starts[cell_groups] - (sizes.cumsum() - sizes)).repeat(sizes)
        return np.asarray(self._order[offsets + np.arange(sizes.sum())])

    def typical(self, cell_groups: Array, weights: Array, size: int) -> Array:
        """Return `size` of their cells, each as often as its lump's weight asks. None is random."""
        sizes = self.sizes[cell_groups]
        totals = np.cumsum(weights * sizes, dtype=float)
        marks = (np.arange(size) + 0.5) / size * totals[-1]
        found = totals.searchsorted(marks)
        behind = ((totals[found] - marks) / weights[found]).astype(int)
        return np.asarray(
            self._order[self._starts[cell_groups[found]] + behind.clip(0, sizes[found] - 1)]
        )

    def lump(self, descent: Descent) -> Descent:
        """Return the descent that these were gathered by, with each lump as one heavy cell."""
        return [self._lumped(chain) for chain in descent]

    def _lumped(self, chain: Chain) -> Chain:
        samples, shares = [], []
        for sample, own in zip(chain.metacells, chain.shares, strict=True):
            cell_groups, places = np.unique(self.codes[sample.cells].astype(int), return_index=True)
            kept = {"labels": sample.labels[places], "states": sample.states[places]}
            samples.append(
                replace(sample, cells=cell_groups, counts=self.sizes[cell_groups], **kept)
            )
            shares.append(own[places])
        kernels = [
            replace(kernel, earlier=samples[k], later=samples[k + 1])
            for k, kernel in enumerate(chain.kernels)
        ]
        series = replace(chain.series, cells=[sample.cells for sample in samples])
        return Chain(series, samples, kernels, chain.graph, shares)


def _codes(labels: list[Array]) -> Array:
    """Return a code for each distinct row of some columns."""
    codes = pd.factorize(labels[0], use_na_sentinel=False)[0]
    for label in labels[1:]:
        own, distinct = pd.factorize(label, use_na_sentinel=False)
        if len(distinct) > 1:
            own += codes * len(distinct)
            codes = pd.factorize(own)[0]
    return np.asarray(codes)
