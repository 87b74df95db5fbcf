"""End states, for cells that have no labels."""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from ..geometry.census import take_census
from ..geometry.clusters import find_clusters
from ..runtime import one_thread
from .chain import Descent

_FEWEST_CELLS = 5


def find_ends(descent: Descent, points: Array) -> Array:
    """Return each cell's end state or −1, the largest state first.

    These are the clusters of the last time, and the groups that lead nowhere before it.
    """
    ends = np.full(len(points), -1)
    cells = np.unique(np.concatenate([chain.course.cells[-1] for chain in descent]))
    with one_thread():
        last = descent[0].censuses[-1] if len(descent) == 1 else take_census(points, cells)
        ends[last.cells] = find_clusters(last)[last.states]
    for hop in (hop for chain in descent for hop in chain.hops[1:]):
        groups = hop.earlier.groups[hop.earlier.states]
        for group in np.flatnonzero(np.bincount(groups, hop.lost) >= _FEWEST_CELLS):
            ends[hop.earlier.cells[hop.lost & (groups == group)]] = ends.max() + 1
    order = (-np.bincount(ends[ends >= 0])).argsort(kind="stable").argsort()
    return np.append(order, -1)[ends]
