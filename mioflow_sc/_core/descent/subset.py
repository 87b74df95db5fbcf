"""The chain on a subset of the cells that it was made for."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from ..arrays import Array, members, squared_distances
from ..geometry.metacells import Metacells
from .cell_graph import CellGraph
from .chain import Chain
from .kernel import Kernel

_TRACE = 1e-9


def restricted(chain: Chain) -> Chain:
    """Drop the metacells and states that have no cells left.

    Links into such a metacell pass to the nearest that remains, of its own kind if there is one.
    So does a trace of the links out of it, so that every later cell still has ancestors.
    """
    heirs = [_heirs(sample) for sample in chain.metacells]
    states = [np.unique(sample.states, return_inverse=True) for sample in chain.metacells]
    kept = [sample.sizes > 0 for sample in chain.metacells]
    samples = [
        Metacells(
            own.cells, heir[own.labels], codes, own.centres[left], own.sizes[left], own.kinds[left]
        )
        for own, heir, (_, codes), left in zip(chain.metacells, heirs, states, kept, strict=True)
    ]

    def merged(links: sparse.csr_array, start: int, end: int) -> sparse.csr_array:
        rows = members(heirs[start], weights=np.where(kept[start], 1, _TRACE))
        links = rows @ links @ members(heirs[end]).T
        return sparse.csr_array(links / links.sum(axis=1)[:, None])

    kernels = [
        Kernel(
            samples[k],
            samples[k + 1],
            merged(own.links, k, k + 1),
            own.mates[states[k][0]][:, states[k + 1][0]],
            own.growth[kept[k]],
            own.mass[kept[k]],
            own.sinks[kept[k]],
            own.orphans[kept[k + 1]],
        )
        for k, own in enumerate(chain.kernels)
    ]
    nodes = sparse.block_diag([members(heir) for heir in heirs], "csr")
    graph = CellGraph(
        sparse.csr_array(nodes @ chain.graph.weights @ nodes.T),
        chain.graph.times[np.concatenate(kept)],
    )
    return replace(chain, metacells=samples, kernels=kernels, graph=graph)


def _heirs(sample: Metacells) -> Array:
    """Return for each metacell the one that stands for it, as a place among those with cells."""
    left = sample.sizes > 0
    cost = squared_distances(sample.centres[~left], sample.centres[left]).astype(float)
    cost += (cost.max(initial=0) + 1) * (sample.kinds[~left, None] != sample.kinds[left])
    heirs = left.cumsum() - 1
    heirs[~left] = cost.argmin(axis=1)
    return np.asarray(heirs)
