"""Cells that a question cannot tell apart, taken together.

The cells of a state share their links. If they also share a label, they have the same fates and the
same weight in every lineage. An atlas has millions of cells, and only thousands of such lots.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ..arrays import Array, chunks, members
from ..geometry.census import Census
from .chain import Chain, Descent
from .clones import Pools
from .hop import Hop


@dataclass(frozen=True, eq=False)
class Lots:
    """A partition of all cells, numbered in the order of their first cells."""

    of_cells: Array

    @classmethod
    def by(cls, labels: Iterable[Array | None], descent: Descent | None = None) -> Lots:
        """Gather the cells that agree in all labels, and in their place in a model of descent."""
        given = [label for label in labels if label is not None]
        codes = _codes(given)
        for chain in descent or []:
            for k, census in enumerate(chain.censuses):
                pools = [hop.kin.earlier for hop in chain.hops[k : k + 1] if hop.kin]
                pools += [hop.kin.later for hop in chain.hops[k - 1 : k] if hop.kin]
                parts = [codes[census.cells], census.states, *(own.of_cells for own in pools)]
                codes[census.cells] = _codes(parts) + codes.max() + 1
        codes = _codes([codes])
        return cls(codes.astype(np.min_scalar_type(-codes.max() - 1)))

    @cached_property
    def sizes(self) -> Array:
        return np.bincount(self.of_cells)

    @cached_property
    def firsts(self) -> Array:
        """A cell of each lot, to look up what they all have in common."""
        return np.asarray(self._order[self._starts])

    @cached_property
    def _order(self) -> Array:
        return self.of_cells.argsort(kind="stable")

    @cached_property
    def _starts(self) -> Array:
        return np.asarray(self.sizes.cumsum() - self.sizes)

    def among(self, cells: Array) -> Array:
        """Return the lots that some cells fill."""
        return np.flatnonzero(np.bincount(self.of_cells[cells]))

    def sums(self, values: Array) -> Array:
        """Add up rows of the cells, lot by lot."""
        parts = chunks(len(values), 2**17)
        return np.asarray(
            sum(members(self.of_cells[p], len(self.sizes)) @ values[p] for p in parts)
        )

    def cells(self, lots: Array) -> Array:
        """Return the cells of some lots, lot after lot."""
        sizes = self.sizes[lots]
        offsets = (self._starts[lots] - (sizes.cumsum() - sizes)).repeat(sizes)
        return np.asarray(self._order[offsets + np.arange(sizes.sum())])

    def typical(self, lots: Array, weights: Array, size: int) -> Array:
        """Return `size` of their cells, each as often as its lot's weight asks. None is random."""
        sizes = self.sizes[lots]
        totals = np.cumsum(weights * sizes, dtype=float)
        marks = (np.arange(size) + 0.5) / size * totals[-1]
        found = totals.searchsorted(marks)
        behind = ((totals[found] - marks) / weights[found]).astype(int)
        return np.asarray(self._order[self._starts[lots[found]] + behind.clip(0, sizes[found] - 1)])

    def lump(self, descent: Descent) -> Descent:
        """Return the descent that these lots were gathered by, with each lot as one heavy cell."""
        return [self._lumped(chain) for chain in descent]

    def _lumped(self, chain: Chain) -> Chain:
        places = [
            np.unique(self.of_cells[census.cells], return_index=True)[1]
            for census in chain.censuses
        ]
        censuses = [self._census(*pair) for pair in zip(chain.censuses, places, strict=True)]
        course = replace(chain.course, cells=[census.cells for census in censuses])
        return Chain(
            replace(chain.survey, course=course, censuses=censuses),
            [_hop(hop, censuses[k : k + 2], places[k : k + 2]) for k, hop in enumerate(chain.hops)],
            [shares[own] for shares, own in zip(chain.shares, places, strict=True)],
        )

    def _census(self, census: Census, places: Array) -> Census:
        lots = self.of_cells[census.cells[places]].astype(int)
        return replace(census, cells=lots, states=census.states[places], counts=self.sizes[lots])


def _hop(hop: Hop, censuses: list[Census], places: list[Array]) -> Hop:
    def kept(pools: Pools, side: int) -> Pools:
        return replace(pools, of_cells=pools.of_cells[places[side]])

    kin = hop.kin and replace(
        hop.kin, earlier=kept(hop.kin.earlier, 0), later=kept(hop.kin.later, 1)
    )
    return replace(hop, earlier=censuses[0], later=censuses[1], kin=kin)


def _codes(labels: list[Array]) -> Array:
    """Return a code for each distinct row of some columns."""
    codes = pd.factorize(labels[0], use_na_sentinel=False)[0]
    for label in labels[1:]:
        own, distinct = pd.factorize(label, use_na_sentinel=False)
        if len(distinct) > 1:
            own += codes * len(distinct)
            codes = pd.factorize(own)[0]
    return np.asarray(codes)
