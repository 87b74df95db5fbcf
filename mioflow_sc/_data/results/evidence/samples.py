"""Pseudobulk by lineage, condition, time and replicate, from one pass over the matrix."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from ...._core.arrays import Array, members
from ...._core.descent.lumps import Lumps
from ...._core.evidence.samples import Samples
from ...inputs.blend import Weights
from ...inputs.expression import Expression
from ...limits import require_memory
from ...store.fit import Fit
from ..descent.lineages import Strand
from .uncertainty import Uncertainty

_DRAWS = 32
_VALUES = 2**26
"""Groups are measured together until they need so many values."""
_BYTES_PER_PAIR = 80
"""Of samples: the linear model holds about ten tables of them."""
_TRACE = 0.05
"""A replicate with less than this of a cell, and of its level, has no part in a lineage."""
_NOISY = 50
"""n₀: so many cells vary as much as replicates do, if those differ by a seventh of a cell's SD."""
_SEVERAL = 1.5
"""An effective number of replicates counts as two once it is nearer to two than to one."""


@dataclass(frozen=True)
class Layout:
    """The samples of some strands, before any gene is read."""

    levels: pd.DataFrame
    """The `strand` and `time` of each."""
    samples: Samples
    weights: sparse.csc_array
    """Lumps × samples: the share that each cell of a lump has in a sample."""
    strands: Sequence[Strand]
    leverage: Array | None = None
    """As in `Samples`, for values from which the covariates were taken out."""

    @classmethod
    def of(cls, fit: Fit, strands: Sequence[Strand]) -> Layout:
        """Make a level of each strand at each of its times."""
        lumps = strands[0].lumps
        codes = 0 * lumps.sizes if fit.replicates is None else fit.replicates[lumps.firsts]
        rows = [(place, time) for place, strand in enumerate(strands) for time in strand.times]
        parts = [
            _by_replicate(codes, lumps.sizes, members, probabilities)
            for strand in strands
            for members, probabilities in zip(strand.members, strand.probabilities, strict=True)
        ]
        replicates, masses, columns = zip(*parts, strict=True)
        levels = np.arange(len(rows)).repeat([len(own) for own in replicates])
        require_memory(
            _BYTES_PER_PAIR * len(levels) ** 2,
            f"A model of {len(levels):,} samples",
            "Choose fewer groups, or fit with a replicate_key that has fewer labels.",
        )
        weights, empty = sparse.hstack(columns, "csc"), np.empty((len(levels), 0))
        overlaps = (weights.T * lumps.sizes @ weights).toarray()
        bare = Samples(
            levels, np.concatenate(replicates), np.concatenate(masses), overlaps, empty, empty
        )
        table = pd.DataFrame(rows, columns=["strand", "time"])
        if (covariates := fit.covariates) is None:
            return cls(table, bare, weights, strands)
        means, between = weights.T @ lumps.sums(covariates.values), covariates.of_replicates
        bare = replace(bare, covariates=means[:, between] if between.any() else None)
        return cls(table, bare, weights, strands, means[:, ~between] / fit.timed.sum() ** 0.5)

    @property
    def lumps(self) -> Lumps:
        return self.strands[0].lumps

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
        levels = np.eye(len(self.levels), dtype=bool)
        return any(self.sole_replicate(level) is None for level in levels)

    def spent(self, side: Array) -> bool:
        """Whether covariates account for all that sets the replicates of a side's mask apart."""
        samples = self.samples
        if len(samples.design) == len(samples.members):
            return False
        own = members(2 * samples.replicates + side[samples.levels]).toarray()
        ranks = [
            np.linalg.matrix_rank(x, 1e-4) for x in (samples.design, np.r_[samples.design, own])
        ]
        return bool(ranks[0] == ranks[1])

    def sole_replicate(self, levels: Array) -> int | None:
        """Return the replicate that makes up the levels of a mask, if the others are worth little.

        A sample of n cells is worth w = n / (n + n₀), as its mean also has the noise of its cells.
        The effective number of replicates is (Σ w)² / Σ w² (Kish 1965), each at its best level.
        """
        own = levels[self.samples.levels]
        sizes = pd.Series(self.samples.sizes[own]).groupby(self.samples.replicates[own]).max()
        worths = sizes / (sizes + _NOISY)
        return int(worths.idxmax()) if worths.sum() ** 2 < _SEVERAL * (worths**2).sum() else None


def _by_replicate(
    codes: Array, sizes: Array, lumps: Array, probabilities: Array
) -> tuple[Array, Array, sparse.csc_array]:
    """Return the replicates of one level, their masses, and all lumps × their weights."""
    masses = np.bincount(codes[lumps], probabilities * sizes[lumps])
    kept = np.flatnonzero(masses >= _TRACE * min(masses.max(), 1))
    columns = pd.Index(kept).get_indexer(codes[lumps])
    lumps, probabilities, columns = (part[columns >= 0] for part in (lumps, probabilities, columns))
    shares = probabilities / masses[codes[lumps]]
    return kept, masses[kept], sparse.csc_array((shares, (lumps, columns)), (len(codes), len(kept)))


def measure(
    expression: Expression,
    columns: Array | None,
    layouts: Sequence[Layout],
    *,
    doubted: bool = False,
) -> Iterator[Samples]:
    """Yield the samples of layouts on the same lumps.

    If `doubted`, they carry draws of the error in which cells belong to a lineage.
    """
    n_genes = len(expression.var) if columns is None else len(columns)
    n_draws = _DRAWS if doubted else 0
    sizes = [2 * len(each.samples.levels) + n_draws * len(each.levels) for each in layouts]
    batches = np.cumsum(sizes) * n_genes // _VALUES
    for batch in np.unique(batches):
        chosen = [layouts[place] for place in np.flatnonzero(batches == batch).tolist()]
        yield from _together(expression, columns, chosen, doubted)


def _together(
    expression: Expression, columns: Array | None, layouts: list[Layout], doubted: bool
) -> Iterator[Samples]:
    table = sparse.hstack([layout.weights for layout in layouts], "csr")
    strands = [strand for layout in layouts for strand in layout.strands]
    uncertainty = Uncertainty([strand.membership for strand in strands if doubted], _DRAWS)
    weights = Weights(table, layouts[0].lumps.of_cells, blend=uncertainty.blend)
    means, squares, blended = expression.sums(weights, columns)
    expression.require_finite(squares.sum(axis=0))
    row, first = 0, 0
    for layout in layouts:
        rows = slice(row, row + len(layout.samples.levels))
        samples = replace(
            layout.samples, means=means[rows], squares=squares[rows], leverage=layout.leverage
        )
        if uncertainty.blend is not None:
            masses, centres = samples.members @ samples.masses, samples.shares @ samples.means
            doubt = np.zeros((len(masses), _DRAWS, means.shape[1]), dtype=np.float32)
            for level, (place, time) in enumerate(layout.levels.itertuples(index=False)):
                if found := uncertainty.places.get((first + place, time)):
                    block, draws = found
                    moved = blended[block][draws] - np.outer(
                        uncertainty.totals[block][draws], centres[level]
                    )
                    doubt[level] = moved / masses[level]
            samples = replace(samples, doubt=doubt)
        yield samples
        row, first = rows.stop, first + len(layout.strands)
