"""The uncertainty about many lineages' members, arranged for one pass over the matrix."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ...._core.arrays import Array, members
from ...._core.evidence.uncertainty import Membership
from ...inputs.blend import Blend


class Uncertainty:
    """The draws of some memberships, as a blend with a block for each course and time."""

    def __init__(
        self,
        memberships: Sequence[Membership | None],
        count: int,
        *,
        times: Sequence[float] | None = None,
    ) -> None:
        """Draw `count` times. `times` may name the one time that is needed of each membership."""
        self.places: dict[tuple[int, float], tuple[int, slice]] = {}
        """For a membership and a time: its block, and its sums there."""
        blocks: dict[tuple[int, float, int], int] = {}
        pools: list[sparse.csr_array] = []
        tables: list[list[Array]] = []
        counts: list[Array] = []
        for place, own in enumerate(memberships):
            if own is None:
                continue
            course, errors = own.chain.course, own.draws(count)
            for time, sample, table in zip(
                course.times, own.chain.metacells, errors[:-1], strict=False
            ):
                if times is not None and time != times[place]:
                    continue
                block = blocks.setdefault((course.condition, time, id(own.undecided)), len(blocks))
                if block == len(pools):
                    labels = np.full(len(own.undecided), -1)
                    labels[sample.cells] = np.where(own.undecided[sample.cells], sample.labels, -1)
                    pools.append(members(labels, len(table)).T)
                    tables.append([])
                    counts.append(sample.sums(1.0 * own.undecided[sample.cells]))
                start = count * len(tables[block])
                self.places[place, time] = block, slice(start, start + count)
                tables[block].append(table)
        joined = [np.hstack(block, dtype=np.float32) for block in tables]
        self.pools, self.tables = pools, joined
        self.totals = [own @ table for own, table in zip(counts, joined, strict=True)]
        self.blend = Blend(sparse.hstack(pools, "csr"), joined) if pools else None
