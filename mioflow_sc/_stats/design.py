"""Pseudobulk by lineage, condition, time and replicate, and what such a design can test."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, stats

from .._anndata.design import describe
from .._anndata.expression import Expression
from .._anndata.sums import PASS_BYTES, BootstrapWeights, Pending, Sums, Weights, column_bytes
from .._lineage.absorption import FateBootstrap
from .._lineage.lineages import Subpopulation
from .._store.fit import Fit
from .._transport.groups import CellGroups
from .._utils.arrays import Array, blocks, indicator
from .._utils.messages import info, require_memory, warn
from .pseudobulk import Pseudobulk

_N_LINEAGE_DRAWS = 32
"""Bootstrap draws of the error in which cells belong to a lineage. It bounds the time."""
_BYTES_PER_PAIR = 80
"""Of samples: the linear model holds about ten tables of them."""
_LEAST_MASS = 0.05
"""A replicate with less than this of a cell, and of its level, has no part in a lineage. A rule of
thumb."""
_NOISY_CELLS = 50
"""n₀: so many cells vary as much as replicates do, if those differ by a seventh of a cell's SD."""
_SEVERAL = 1.5
"""An effective number of replicates counts as two once it is nearer to two than to one."""


@dataclass(frozen=True)
class SampleDesign:
    """The samples of some subpopulations, before any gene is read."""

    subpops: Sequence[Subpopulation]
    levels: pd.DataFrame
    """The `subpop` and `time` of each."""
    samples: Pseudobulk
    weights: sparse.csc_array
    """(n_groups, n_samples): the share that each cell of a group has in a sample."""
    leverage: Array | None = None
    """As in `Pseudobulk`, for values from which the covariates were taken out."""

    @classmethod
    def from_subpopulations(cls, fit: Fit, subpops: Sequence[Subpopulation]) -> SampleDesign:
        """Make a level of each subpopulation at each of its times."""
        cell_groups = subpops[0].cell_groups
        sizes = cell_groups.sizes
        codes = 0 * sizes if fit.replicates is None else fit.replicates[cell_groups.first_cells]
        rows = [(i, time) for i, subpop in enumerate(subpops) for time in subpop.times]
        parts = [
            _by_replicate(codes, sizes, groups, probabilities)
            for subpop in subpops
            for groups, probabilities in zip(subpop.members, subpop.probabilities, strict=True)
        ]
        replicates, masses, columns = zip(*parts, strict=True)
        levels = np.arange(len(rows)).repeat(list(map(len, replicates)))
        require_memory(
            _BYTES_PER_PAIR * len(levels) ** 2,
            f"A model of {len(levels):,} samples",
            "Choose fewer groups, or fit with a replicate_key that has fewer labels.",
        )
        weights = sparse.hstack(columns, "csc")
        overlaps = (weights.T * sizes @ weights).toarray()
        empty = np.empty((len(levels), 0))
        samples = Pseudobulk(
            levels, np.concatenate(replicates), np.concatenate(masses), overlaps, empty, empty
        )
        leverage = None
        if fit.covariates is not None:
            means = weights.T @ cell_groups.sums(fit.covariates.values)
            between = fit.covariates.of_replicates
            samples = replace(samples, covariates=means[:, between] if between.any() else None)
            leverage = means[:, ~between] / fit.timed.sum() ** 0.5
        table = pd.DataFrame(rows, columns=["subpop", "time"])
        return cls(subpops, table, samples, weights, leverage)

    @property
    def cell_groups(self) -> CellGroups:
        return self.subpops[0].cell_groups

    def means_of(self, values: Array) -> Array:
        """Return each sample's mean of some values of all cells."""
        return self.weights.T @ self.cell_groups.sums(values)

    @property
    def trend_weights(self) -> Array:
        """(n_times, n_samples): the weights that give the trend of all subpopulations together."""
        times = np.unique(self.levels["time"])
        weights = np.array(
            [
                subpop.size_at(times) * np.interp(times, subpop.times, unit)
                for subpop in self.subpops
                for unit in np.eye(len(subpop.times))
            ]
        )
        return (weights / weights.sum(axis=0)).T @ self.samples.shares

    @property
    def replicated(self) -> bool:
        """Whether any level has several replicates."""
        levels = np.eye(len(self.levels), dtype=bool)
        return any(self.sole_replicate(level) is None for level in levels)

    def is_saturated(self, side: Array) -> bool:
        """Whether covariates account for all that sets the replicates of a side's mask apart."""
        samples = self.samples
        design = samples.design
        if len(design) == len(samples.members):
            return False
        replicates = indicator(2 * samples.replicates + side[samples.levels]).toarray()
        rank = np.linalg.matrix_rank
        return bool(rank(design, 1e-4) == rank(np.r_[design, replicates], 1e-4))

    def sole_replicate(self, levels: Array) -> int | None:
        """Return the replicate that makes up the levels of a mask, if the others count little.

        A sample of n cells has the weight w = n / (n + n₀), as its mean also has their noise. The
        effective number of replicates is (Σ w)² / Σ w² (Kish 1965), each at its best level.
        """
        rows = levels[self.samples.levels]
        sizes = pd.Series(self.samples.sizes[rows]).groupby(self.samples.replicates[rows]).max()
        w = sizes / (sizes + _NOISY_CELLS)
        return int(w.idxmax()) if w.sum() ** 2 < _SEVERAL * (w**2).sum() else None


def _by_replicate(
    codes: Array, sizes: Array, groups: Array, probabilities: Array
) -> tuple[Array, Array, sparse.csc_array]:
    """Return the replicates of one level, their masses, and their columns of the weights."""
    masses = np.bincount(codes[groups], probabilities * sizes[groups])
    kept = np.flatnonzero(masses >= _LEAST_MASS * min(masses.max(), 1))
    columns = pd.Index(kept).get_indexer(codes[groups])
    groups, probabilities, columns = (x[columns >= 0] for x in (groups, probabilities, columns))
    entries = (probabilities / masses[codes[groups]], (groups, columns))
    return kept, masses[kept], sparse.csc_array(entries, (len(codes), len(kept)))


class FateDraws:
    """Draws of the errors of some fates, arranged so that one pass over the matrix serves all.

    There is a block for each condition and time. It pools the undecided cells by metacell, and
    weights the pools by the draws of each fate.
    """

    def __init__(
        self,
        bootstraps: Sequence[FateBootstrap | None],
        count: int,
        times: Sequence[float] | None = None,
    ) -> None:
        """Draw `count` times. `times` may name the one time that is needed of each bootstrap."""
        self.index: dict[tuple[int, float], tuple[int, slice]] = {}
        """For the number of a bootstrap and a time: its block, and its draws there."""
        self.pools: list[sparse.csr_array] = []
        numbers: dict[tuple[int, float, int], int] = {}
        tables: list[list[Array]] = []
        sizes = []
        for i, bootstrap in enumerate(bootstraps):
            if bootstrap is None:
                continue
            chain = bootstrap.chain
            undecided = bootstrap.undecided
            for k, draws in enumerate(bootstrap.draws(count)[:-1]):
                time = chain.series.times[k]
                if times is not None and time != times[i]:
                    continue
                # The fates of one question have one mask of undecided cells, and so share pools.
                block = numbers.setdefault(
                    (chain.series.condition, time, id(undecided)), len(numbers)
                )
                if block == len(tables):
                    sample = chain.metacells[k]
                    labels = np.full(len(undecided), -1)
                    labels[sample.cells] = np.where(undecided[sample.cells], sample.labels, -1)
                    self.pools.append(indicator(labels, len(draws)).T)
                    sizes.append(sample.sums(1.0 * undecided[sample.cells]))
                    tables.append([])
                start = count * len(tables[block])
                self.index[i, time] = block, slice(start, start + count)
                tables[block].append(draws)
        self.tables = [np.hstack(draws, dtype=np.float32) for draws in tables]
        self.totals = [n @ table for n, table in zip(sizes, self.tables, strict=True)]
        self.weights = (
            BootstrapWeights(sparse.hstack(self.pools, "csr"), self.tables) if tables else None
        )


def ask_samples(
    expressions: Sequence[Expression],
    columns: Array | None,
    designs: Sequence[SampleDesign],
    *,
    with_draws: bool = False,
) -> Iterator[tuple[Pseudobulk, ...]]:
    """Ask for the samples of designs on the same cell groups, in each of some expressions.

    Nothing is read until the first design's are taken from the iterator. `with_draws`, they carry
    draws of the error in which cells belong to a lineage.
    """
    n_genes = len(expressions[0].var) if columns is None else len(columns)
    # Designs are asked for in batches, each about as large as a pass.
    n_bytes = [
        column_bytes(len(d.samples.levels), with_draws * _N_LINEAGE_DRAWS * len(d.levels))
        for d in designs
    ]
    batches = np.cumsum(n_bytes) * n_genes * len(expressions) // PASS_BYTES
    measured = []
    for batch in np.unique(batches):
        chosen = [designs[i] for i in np.flatnonzero(batches == batch).tolist()]
        subpops = [subpop for design in chosen for subpop in design.subpops]
        draws = FateDraws([subpop.bootstrap for subpop in subpops if with_draws], _N_LINEAGE_DRAWS)
        table = sparse.hstack([design.weights for design in chosen], "csr")
        weights = Weights(table, chosen[0].cell_groups.codes, bootstrap=draws.weights)
        scales = [_samples(e, e.ask_sums(weights, columns), chosen, draws) for e in expressions]
        measured.append(zip(*scales, strict=True))
    # A batch leaves the list as it is used, or its sums would stay until the last is done.
    return itertools.chain.from_iterable(measured.pop(0) for _ in range(len(measured)))


def _samples(
    expression: Expression, pending: Pending[Sums], designs: list[SampleDesign], draws: FateDraws
) -> Iterator[Pseudobulk]:
    """Yield each design's samples, from the sums that were asked for all of them."""
    means, squares, drawn_sums = pending()
    expression.require_finite(squares.sum(axis=0))

    sample_rows = blocks(len(design.samples.levels) for design in designs)
    subpop_rows = blocks(len(design.subpops) for design in designs)
    for design, rows, numbers in zip(designs, sample_rows, subpop_rows, strict=True):
        samples = replace(
            design.samples, means=means[rows], squares=squares[rows], leverage=design.leverage
        )
        if draws.weights is not None:
            masses = samples.members @ samples.masses
            level_means = samples.shares @ samples.means
            errors = np.zeros((len(masses), _N_LINEAGE_DRAWS, means.shape[1]), dtype=np.float32)
            for level, (i, time) in enumerate(design.levels.itertuples(index=False)):
                if entry := draws.index.get((numbers.start + i, time)):
                    # Changes δ of the cells' weights move a mean by Σ δ (y − ȳ) / Σ w.
                    block, which = entry
                    expected = np.outer(draws.totals[block][which], level_means[level])
                    errors[level] = (drawn_sums[block][which] - expected) / masses[level]
            samples = replace(samples, draws=errors)
        yield samples


@dataclass(frozen=True)
class Replication:
    """The units of a test, and any flaw of its design."""

    description: str | None
    """How the replicates are paired, if there are any."""
    flaw: str | None = None
    """Why it cannot be tested."""

    @classmethod
    def from_design(
        cls, fit: Fit, design: SampleDesign, sides: dict[str, Array] | None = None
    ) -> Replication:
        """Judge a design. `sides` holds masks of the levels that are compared."""
        samples = design.samples
        sides = sides or {}
        if fit.replicates is None or len(np.unique(samples.replicates)) == 1:
            return cls(None)
        cells = design.cell_groups.first_cells[np.unique(design.weights.indices)]
        words = describe(fit.replicates[cells], fit.times[cells], fit.conditions[cells])
        for name, side in sides.items():
            if (sole := design.sole_replicate(side)) is not None:
                return cls(
                    words,
                    f"{name!r} is one batch, the replicate {fit.replicate_names[sole]!r}, so "
                    "the two are confounded",
                )
        if not design.replicated:
            return cls(words, "no time has two replicates, so time and batch are confounded")
        if len(samples.design) >= len(samples.levels) or any(
            map(design.is_saturated, sides.values())
        ):
            return cls(words, "the covariates leave no difference between replicates to judge by")
        return cls(words)

    @property
    def holds(self) -> bool:
        """Whether replicates can be the units."""
        return self.description is not None and self.flaw is None

    @property
    def strength(self) -> int:
        """0 if nothing can be tested, 1 if cells are the units, and 2 if replicates are."""
        return 0 if self.flaw else 1 + self.holds

    @property
    def attrs(self) -> dict[str, Any]:
        """What goes with the table."""
        if self.description is None:
            return {"replication": "cell"}
        if self.flaw:
            return {"replication": "none", "design": f"cannot be tested: {self.flaw}"}
        return {"replication": "replicate", "design": self.description}

    def announce(self, where: str = "") -> None:
        """Warn of what the p-values cannot say."""
        if self.description is None:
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
            info(f"    replicates{where}: {self.description}")

    def ranked(self, table: pd.DataFrame, pvalues: Array) -> pd.DataFrame:
        """Add the p-values, and sort by them and then by the effect."""
        table = table.assign(pvalue=pvalues, pvalue_adj=stats.false_discovery_control(pvalues))
        table = table.iloc[np.lexsort((-table["effect"].abs(), pvalues))].copy()
        if self.flaw:
            untested = table.columns.intersection(["pvalue", "pvalue_adj", "ci_lower", "ci_upper"])
            table[untested] = np.nan
        table.attrs = self.attrs
        return table
