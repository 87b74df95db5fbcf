"""The uncertainty about many lineages' members, arranged for one pass over the matrix.

Pseudobulk by lineage, condition, time and replicate, from one pass over the matrix.

What a design allows its p-values to say.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, stats

from .._anndata.design import describe
from .._anndata.expression import Expression
from .._anndata.tiles import BootstrapWeights, Weights
from .._lineage.absorption import Membership
from .._lineage.lineages import Subpopulation
from .._store.fit import Fit
from .._transport.groups import CellGroups
from .._utils.arrays import Array, indicator
from .._utils.messages import info, require_memory, warn
from .pseudobulk import Pseudobulk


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
            series, errors = own.chain.series, own.draws(count)
            for time, sample, table in zip(
                series.times, own.chain.metacells, errors[:-1], strict=False
            ):
                if times is not None and time != times[place]:
                    continue
                block = blocks.setdefault((series.condition, time, id(own.undecided)), len(blocks))
                if block == len(pools):
                    labels = np.full(len(own.undecided), -1)
                    labels[sample.cells] = np.where(own.undecided[sample.cells], sample.labels, -1)
                    pools.append(indicator(labels, len(table)).T)
                    tables.append([])
                    counts.append(sample.sums(1.0 * own.undecided[sample.cells]))
                start = count * len(tables[block])
                self.places[place, time] = block, slice(start, start + count)
                tables[block].append(table)
        joined = [np.hstack(block, dtype=np.float32) for block in tables]
        self.pools, self.tables = pools, joined
        self.totals = [own @ table for own, table in zip(counts, joined, strict=True)]
        self.blend = BootstrapWeights(sparse.hstack(pools, "csr"), joined) if pools else None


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
class SampleDesign:
    """The samples of some strands, before any gene is read."""

    levels: pd.DataFrame
    """The `strand` and `time` of each."""
    samples: Pseudobulk
    weights: sparse.csc_array
    """Lumps × samples: the share that each cell of a lump has in a sample."""
    subpops: Sequence[Subpopulation]
    leverage: Array | None = None
    """As in `Samples`, for values from which the covariates were taken out."""

    @classmethod
    def from_subpopulations(cls, fit: Fit, subpops: Sequence[Subpopulation]) -> SampleDesign:
        """Make a level of each strand at each of its times."""
        cell_groups = subpops[0].cell_groups
        codes = (
            0 * cell_groups.sizes
            if fit.replicates is None
            else fit.replicates[cell_groups.first_cells]
        )
        rows = [(place, time) for place, subpop in enumerate(subpops) for time in subpop.times]
        parts = [
            _by_replicate(codes, cell_groups.sizes, members, probabilities)
            for subpop in subpops
            for members, probabilities in zip(subpop.members, subpop.probabilities, strict=True)
        ]
        replicates, masses, columns = zip(*parts, strict=True)
        levels = np.arange(len(rows)).repeat([len(own) for own in replicates])
        require_memory(
            _BYTES_PER_PAIR * len(levels) ** 2,
            f"A model of {len(levels):,} samples",
            "Choose fewer groups, or fit with a replicate_key that has fewer labels.",
        )
        weights, empty = sparse.hstack(columns, "csc"), np.empty((len(levels), 0))
        overlaps = (weights.T * cell_groups.sizes @ weights).toarray()
        bare = Pseudobulk(
            levels, np.concatenate(replicates), np.concatenate(masses), overlaps, empty, empty
        )
        table = pd.DataFrame(rows, columns=["strand", "time"])
        if (covariates := fit.covariates) is None:
            return cls(table, bare, weights, subpops)
        means, between = weights.T @ cell_groups.sums(covariates.values), covariates.of_replicates
        bare = replace(bare, covariates=means[:, between] if between.any() else None)
        return cls(table, bare, weights, subpops, means[:, ~between] / fit.timed.sum() ** 0.5)

    @property
    def cell_groups(self) -> CellGroups:
        return self.subpops[0].cell_groups

    @property
    def mixture(self) -> Array:
        """Sampled times × samples: the weights that give the trend of all strands together."""
        times, parts = np.unique(self.levels["time"]), []
        for subpop in self.subpops:
            sizes = np.interp(times, subpop.times, subpop.sizes, left=0, right=0)
            own = np.eye(len(subpop.times))
            parts += [sizes * np.interp(times, subpop.times, level) for level in own]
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
        own = indicator(2 * samples.replicates + side[samples.levels]).toarray()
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
    codes: Array, sizes: Array, cell_groups: Array, probabilities: Array
) -> tuple[Array, Array, sparse.csc_array]:
    """Return the replicates of one level, their masses, and all lumps × their weights."""
    masses = np.bincount(codes[cell_groups], probabilities * sizes[cell_groups])
    kept = np.flatnonzero(masses >= _TRACE * min(masses.max(), 1))
    columns = pd.Index(kept).get_indexer(codes[cell_groups])
    cell_groups, probabilities, columns = (
        part[columns >= 0] for part in (cell_groups, probabilities, columns)
    )
    shares = probabilities / masses[codes[cell_groups]]
    return (
        kept,
        masses[kept],
        sparse.csc_array((shares, (cell_groups, columns)), (len(codes), len(kept))),
    )


def measure(
    expression: Expression,
    columns: Array | None,
    layouts: Sequence[SampleDesign],
    *,
    doubted: bool = False,
) -> Iterator[Pseudobulk]:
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
    expression: Expression, columns: Array | None, layouts: list[SampleDesign], doubted: bool
) -> Iterator[Pseudobulk]:
    table = sparse.hstack([layout.weights for layout in layouts], "csr")
    subpops = [subpop for layout in layouts for subpop in layout.subpops]
    uncertainty = Uncertainty([subpop.membership for subpop in subpops if doubted], _DRAWS)
    weights = Weights(table, layouts[0].cell_groups.codes, bootstrap=uncertainty.blend)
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
        row, first = rows.stop, first + len(layout.subpops)


@dataclass(frozen=True)
class Replication:
    """The units of a test, and any flaw of its design."""

    design: str | None
    """In words, if there are replicates."""
    flaw: str | None = None
    """Why it cannot be tested."""

    @classmethod
    def from_design(
        cls, fit: Fit, layout: SampleDesign, sides: dict[str, Array] | None = None
    ) -> Replication:
        """Judge a layout. `sides` holds masks of the levels that are compared."""
        samples = layout.samples
        if fit.replicates is None or len(np.unique(samples.replicates)) == 1:
            return cls(None)
        cells = layout.cell_groups.first_cells[np.unique(layout.weights.indices)]
        design = describe(fit.replicates[cells], fit.times[cells], fit.conditions[cells])
        for name, side in (sides or {}).items():
            if (sole := layout.sole_replicate(side)) is not None:
                return cls(
                    design,
                    f"{name!r} is one batch, the replicate {fit.replicate_names[sole]!r}, so "
                    "the two are confounded",
                )
        if not layout.replicated:
            return cls(design, "no time has two replicates, so time and batch are confounded")
        saturated = len(samples.design) >= len(samples.levels)
        if saturated or any(map(layout.spent, (sides or {}).values())):
            return cls(design, "the covariates leave no difference between replicates to judge by")
        return cls(design)

    @property
    def holds(self) -> bool:
        """Whether replicates can be the units."""
        return self.design is not None and self.flaw is None

    @property
    def attrs(self) -> dict[str, Any]:
        """What goes with the table."""
        if self.design is None:
            return {"replication": "cell"}
        if self.flaw:
            return {"replication": "none", "design": f"cannot be tested: {self.flaw}"}
        return {"replication": "replicate", "design": self.design}

    def announce(self, where: str = "") -> None:
        """Warn of what the p-values cannot say."""
        if self.design is None:
            warn(
                f"Without replicates{where}, cells are the units, and the p-values speak of these "
                "samples only. Use them to rank. If you have two or more replicates, name their "
                "column in mf.tl.fit(replicate_key=)."
            )
        elif self.flaw:
            warn(
                f"This design cannot be tested{where}: {self.flaw}. The rows are ranked, and their "
                "p-values are NaN. A test needs two replicates or more."
            )
        else:
            info(f"    replicates{where}: {self.design}")

    def ranked(self, table: pd.DataFrame, pvalues: Array) -> pd.DataFrame:
        """Add the p-values, and sort by them and then by the effect."""
        table = table.assign(pvalue=pvalues, pvalue_adj=stats.false_discovery_control(pvalues))
        table = table.iloc[np.lexsort((-table["effect"].abs(), pvalues))].copy()
        if self.flaw:
            table[table.columns.intersection(["pvalue", "pvalue_adj", "ci_lower", "ci_upper"])] = (
                np.nan
            )
        table.attrs = self.attrs
        return table
