"""Strands, cut into their replicates and measured in one pass over the matrix."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from ..._core.arrays import Array, members
from ..._core.evidence.doubt import Membership
from ..._core.evidence.samples import Samples
from ..inputs.blend import Blend
from ..inputs.expression import Expression
from ..limits import require_memory
from ..store.fit import Fit
from .lineages import Strand

_DRAWS = 32
_VALUES = 2**26
"""Groups are measured together until they need so many values."""
_TRACE = 0.05
"""A replicate with less than this of a cell, and of its level, has no part in a lineage."""


@dataclass(frozen=True)
class Layout:
    """The samples of some strands, before any gene is read."""

    levels: pd.DataFrame
    """The `strand`, `condition` and `time` of each."""
    samples: Samples
    weights: sparse.csc_array
    """Cells × samples. Columns sum to 1."""
    strands: Sequence[Strand]

    @classmethod
    def of(cls, fit: Fit, strands: Sequence[Strand]) -> Layout:
        """Make a level of each strand at each of its times."""
        codes = np.zeros(fit.adata.n_obs, int) if fit.replicates is None else fit.replicates
        levels: list[tuple[int, int, float]] = []
        columns: list[tuple[int, int, float]] = []
        parts = []
        for place, strand in enumerate(strands):
            for time, cells, chances in zip(
                strand.times, strand.cells, strand.chances, strict=True
            ):
                masses = np.bincount(codes[cells], chances)
                kept = np.flatnonzero(masses >= _TRACE * min(masses.max(), 1))
                samples = pd.Index(kept).get_indexer(codes[cells])
                parts.append((chances / masses[codes[cells]], cells, samples, len(columns)))
                columns += [(len(levels), code, masses[code]) for code in kept.tolist()]
                levels.append((place, strand.condition, time))
        require_memory(
            160.0 * len(columns) ** 2,
            f"A model of {len(columns):,} samples",
            "Choose fewer groups, or fit with a replicate_key that has fewer labels.",
        )
        shares, cells, samples = (
            np.concatenate(column)
            for column in zip(
                *((w[s >= 0], c[s >= 0], s[s >= 0] + first) for w, c, s, first in parts),
                strict=True,
            )
        )
        weights = sparse.csc_array((shares, (cells, samples)), (len(codes), len(columns)))
        level, replicate, mass = map(np.array, zip(*columns, strict=True))
        empty = np.empty((len(columns), 0))
        bare = Samples(level, replicate, mass, (weights.T @ weights).toarray(), empty, empty)
        return cls(
            pd.DataFrame(levels, columns=["strand", "condition", "time"]), bare, weights, strands
        )

    @property
    def mixture(self) -> Array:
        """Sampled times × samples: the weights that give the trend of all strands together."""
        times, parts = np.unique(self.levels["time"]), []
        for strand in self.strands:
            sizes = np.interp(times, strand.times, strand.sizes, left=0, right=0)
            own = np.eye(len(strand.times))
            parts += [sizes * np.interp(times, strand.times, level) for level in own]
        return np.asarray(np.transpose(parts / np.sum(parts, axis=0)) @ self.samples.shares)

    @property
    def replicated(self) -> bool:
        """Whether any level has several replicates."""
        return len(self.samples.levels) > len(self.levels)


def measure(
    expression: Expression, columns: Array | None, layouts: Sequence[Layout], *, biased: bool
) -> Iterator[Samples]:
    """Yield the samples of each layout. `biased` is as in `Membership.draws`."""
    n_genes = len(expression.var) if columns is None else len(columns)
    sizes = [2 * len(each.samples.levels) + _DRAWS * len(each.levels) for each in layouts]
    batches = np.cumsum(sizes) * n_genes // _VALUES
    for batch in np.unique(batches):
        chosen = [layouts[place] for place in np.flatnonzero(batches == batch).tolist()]
        yield from _together(expression, columns, chosen, biased)


def _together(
    expression: Expression, columns: Array | None, layouts: list[Layout], biased: bool
) -> Iterator[Samples]:
    weights = sparse.hstack([layout.weights for layout in layouts], "csr")
    strands = [strand for layout in layouts for strand in layout.strands]
    doubts = Doubts([strand.membership for strand in strands], _DRAWS, biased=biased)
    means, squares, blended = expression.blended_sums(weights, doubts.blend, columns)
    expression.require_finite(squares.sum(axis=0))
    row, first = 0, 0
    for layout in layouts:
        rows = slice(row, row + len(layout.samples.levels))
        samples = replace(layout.samples, means=means[rows], squares=squares[rows])
        if doubts.blend is not None:
            masses, centres = samples.members @ samples.masses, samples.shares @ samples.means
            doubt = np.zeros((len(masses), _DRAWS, means.shape[1]), dtype=np.float32)
            for level, (place, _, time) in enumerate(layout.levels.itertuples(index=False)):
                if found := doubts.places.get((first + place, time)):
                    block, draws = found
                    moved = blended[block][draws] - np.outer(
                        doubts.totals[block][draws], centres[level]
                    )
                    doubt[level] = moved / masses[level]
            samples = replace(samples, doubt=doubt)
        yield samples
        row, first = rows.stop, first + len(layout.strands)


class Doubts:
    """The draws of some memberships, as a blend with a block for each course and time."""

    def __init__(
        self,
        memberships: Sequence[Membership | None],
        count: int,
        *,
        biased: bool,
        times: Sequence[float] | None = None,
    ) -> None:
        """Draw `count` times. `times` may name the one time that is needed of each membership."""
        self.places: dict[tuple[int, float], tuple[int, slice]] = {}
        """For a membership and a time: its block, and its sums there."""
        blocks: dict[tuple[int, float, int], int] = {}
        pools: list[sparse.csr_array] = []
        tables: list[list[Array]] = []
        for place, own in enumerate(memberships):
            if own is None:
                continue
            course, errors = own.chain.course, own.draws(count, biased=biased)
            for time, census, table in zip(
                course.times, own.chain.censuses, errors[:-1], strict=False
            ):
                if times is not None and time != times[place]:
                    continue
                block = blocks.setdefault((course.condition, time, id(own.undecided)), len(blocks))
                if block == len(pools):
                    states = np.full(len(own.undecided), -1)
                    states[census.cells] = np.where(own.undecided[census.cells], census.states, -1)
                    pools.append(members(states, len(table)).T)
                    tables.append([])
                start = count * len(tables[block])
                self.places[place, time] = block, slice(start, start + count)
                tables[block].append(table)
        joined = [np.hstack(block, dtype=np.float32) for block in tables]
        self.pools, self.tables = pools, joined
        self.totals = [p.sum(axis=0) @ table for p, table in zip(pools, joined, strict=True)]
        self.blend = Blend(sparse.hstack(pools, "csr"), joined) if pools else None
