"""The model of descent, summed by cell type."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...._core.arrays import Array, members
from ...._core.descent.chain import Chain

_NEW = 0.25


@dataclass(frozen=True)
class TransitionTable:
    """One interval of one course, as types × types. The last type is that of unlabelled cells."""

    start: float
    end: float
    sent: Array
    """The earlier cells, by their probabilities."""
    grown: Array
    """The same, each with the mass that it reaches."""
    sampled: Array
    """The later cells, by where their ancestors were."""

    @property
    def before(self) -> Array:
        """Each type's share of the earlier cells."""
        return np.asarray(self.sent.sum(axis=1) / self.sent.sum())

    @property
    def after(self) -> Array:
        """Each type's share of the later cells."""
        return np.asarray(self.sampled.sum(axis=0) / self.sampled.sum())

    @property
    def new(self) -> Array:
        """The types that appear, or become several times as common."""
        return np.append((self.before < _NEW * self.after)[:-1], False)


def transition_tables(
    chain: Chain, codes: Array, n_types: int, stopped: Array | None = None, *, pooled: bool = False
) -> list[TransitionTable]:
    """Sum a chain by each cell's type. Cells of the mask `stopped` stay as they are.

    If courses are to be `pooled`, a cell that they share counts by its share.
    """
    found = []
    for k, kernel in enumerate(chain.kernels):
        cells, shares = kernel.earlier.cells, chain.shares[k] if pooled else 1
        moving = np.ones(len(cells)) if stopped is None else 1.0 - stopped[cells]
        sent, grown, ancestry = (
            kernel.between(codes, n_types, weights * moving)
            for weights in (shares, shares * kernel.growth[kernel.earlier.labels], kernel.offspring)
        )
        staying = shares * (1 - moving) * kernel.earlier.counts
        sent += np.diag(np.bincount(codes[cells], staying, n_types))
        counts = members(codes[kernel.later.cells], n_types, kernel.later.counts).sum(axis=1)
        start, end = chain.course.times[k : k + 2]
        sampled = ancestry / (ancestry.sum(axis=0) + 1e-300) * counts
        found.append(TransitionTable(start, end, sent, grown, sampled))
    return found
