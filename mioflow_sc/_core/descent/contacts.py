"""The graph of cells, summed by cell type."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..arrays import Array, members
from .cell_graph import blocks, diffused, random_walk
from .chain import Chain, Descent

_TINY = 1e-300


@dataclass(frozen=True)
class Contacts:
    """Tables are sources × targets. Each sample counts alike, however many cells it has."""

    shares: Array
    """The share of the target's neighbours that are of the source's type."""
    by_chance: Array
    """The same, if the neighbours' labels were shuffled within their samples."""
    earlier: Array
    """The mass of the pairs of cells in which the source's comes first in cell time."""

    @classmethod
    def of(
        cls, descent: Descent, codes: Array, n_types: int, repeats: Array | None = None
    ) -> Contacts:
        """Sum all conditions by each cell's type. `repeats` weights the cells of a resample."""
        tables = [_summed(chain, codes, n_types, repeats) for chain in descent]
        touching, shuffled, earlier = np.sum(tables, axis=0)
        totals = touching.sum(axis=0) + _TINY
        return cls(touching / totals, shuffled / totals, earlier)

    def beyond_chance(self, kappa: float) -> Array:
        """Return the mask of the types whose cells lie together, by Cohen's κ.

        That is, they have at most 1 − κ times as many neighbours of other types as by chance. A
        type that makes up most of its samples can hardly beat chance, so a half is always enough.
        """
        strangers = 1 - self.shares.diagonal()
        expected = 1 - self.by_chance.diagonal()
        return np.asarray(strangers <= np.maximum((1 - kappa) * expected, 0.5))


def _summed(chain: Chain, codes: Array, n_types: int, repeats: Array | None) -> Array:
    """Return one condition's three tables, the first two as masses."""
    parts = []
    for sample in chain.metacells:
        counts = sample.counts * (1 if repeats is None else repeats[sample.cells])
        types = members(codes[sample.cells], n_types, counts)
        parts.append((members(sample.labels) @ types.T).toarray())
    cells = np.concatenate(parts)  # Nodes × types.
    sizes = cells.sum(axis=1)
    samples = np.repeat(range(len(parts)), list(map(len, parts)))
    masses = cells / (np.bincount(samples, sizes)[samples, None] + _TINY)

    # The rows of the transpose lead to the cells that a node may come from.
    walk = random_walk(sparse.csr_array(chain.graph.weights.T), sizes)
    touching = (walk @ (cells / (sizes[:, None] + _TINY))).T @ masses
    compositions = np.array([masses[nodes].sum(axis=0) for nodes in blocks(chain.metacells)])
    shuffled = (walk @ compositions[samples]).T @ masses

    times = chain.graph.times
    if repeats is not None:
        times = diffused(chain.graph.weights, sizes, samples)
    ordered = members(np.unique(times, return_inverse=True)[1]) @ masses
    earlier = (ordered.cumsum(axis=0) - ordered / 2).T @ ordered
    return np.stack([touching, shuffled, earlier])
