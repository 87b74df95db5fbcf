"""The order of the types in a lineage tree, from top to bottom, with few crossings."""

from __future__ import annotations

from itertools import chain

import numpy as np
import pandas as pd

_PASSES = 4


def lanes(spans: pd.DataFrame, edges: pd.DataFrame) -> list[str]:
    """Order the types of `spans`, which has their `start` and `end` on the time axis.

    `edges` have `source`, `target`, `start` and `end`, the most trusted first. Each type hangs on
    its first parent, with its siblings above and below that parent and the earliest outermost. Such
    a tree has no crossings. Neighbours then swap where that untangles the other edges.
    """
    families: dict[str | None, list[str]] = {name: [name] for name in spans.index}
    parents: dict[str, str] = {}
    for edge in edges.itertuples():
        if edge.target not in parents and edge.target not in _ancestors(edge.source, parents):
            parents[edge.target] = edge.source
    for edge in edges.sort_values(["start", "end"], ascending=False, kind="stable").itertuples():
        if parents.get(edge.target) == edge.source:
            family = families[edge.source]
            above = family.index(edge.source)
            family.insert(0 if 2 * above < len(family) else len(family), edge.target)
    families[None] = [name for name in spans.index if name not in parents]

    def order(head: str | None = None) -> list[str]:
        parts = ([name] if name == head else order(name) for name in families[head])
        return list(chain.from_iterable(parts))

    tangle = _Tangle(spans, edges)
    least = tangle(order())
    for _ in range(_PASSES):
        before = least
        for family in families.values():
            for place in range(len(family)):
                for other in (place + 1, 0, len(family) - 1):
                    kept = family.copy()
                    family.insert(other, family.pop(place))
                    if (cost := tangle(order())) < least:
                        least = cost
                    else:
                        family[:] = kept
        if least == before:
            break
    return order()


def _ancestors(name: str, parents: dict[str, str]) -> list[str]:
    return [name, *(_ancestors(parents[name], parents) if name in parents else [])]


class _Tangle:
    """How often edges cross a type in some order, and then how far they reach across the lanes."""

    def __init__(self, spans: pd.DataFrame, edges: pd.DataFrame) -> None:
        self.places = {name: place for place, name in enumerate(spans.index)}
        self.ends = np.array([spans.index.get_indexer(edges[end]) for end in ("source", "target")])
        start, end = (edges[name].to_numpy()[:, None] for name in ("start", "end"))
        self.in_the_way = (spans["start"].to_numpy() < end) & (spans["end"].to_numpy() >= start)

    def __call__(self, order: list[str]) -> tuple[int, int]:
        lane = np.argsort([self.places[name] for name in order])
        low, high = np.sort(lane[self.ends], axis=0)[:, :, None]
        return int((self.in_the_way & (lane > low) & (lane < high)).sum()), int((high - low).sum())
