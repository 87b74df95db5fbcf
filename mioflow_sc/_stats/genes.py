"""Tests of genes, and the intervals of their trends."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._anndata.depth import UNEVEN_DEPTH_RATIO, logged_depths
from .._anndata.expression import Expression
from .._anndata.keys import SIGNIFICANCE_LEVEL
from .._anndata.sums import Pending
from .._flow.curves import interpolate
from .._genes.features import Features
from .._genes.trends import CellTimeTrend, PathTrend, SampledTrend, Trend, values_along
from .._lineage.lineages import Lineage, find_lineages, population
from .._lineage.paths import Trajectories
from .._store.fates import Groupby
from .._store.fit import Fit
from .._utils.arrays import TINY, Array
from .._utils.messages import listing, warn
from .comparison import Comparison
from .contrasts import Contrasts, Errors, clustered_margin, t_quantile
from .design import Replication, SampleDesign, ask_samples
from .linear import LinearModel
from .pseudobulk import Pseudobulk, library_sizes, log_cpm, prior_count

_FEWEST_EFFECTIVE_CELLS = 2.5
"""A time at which a lineage has a smaller effective sample size says nothing of its variance. A
rule of thumb."""


@dataclass(frozen=True)
class _Scales:
    """The samples of one test, on two scales."""

    plotted: Pseudobulk
    """The means of the cells' values, as trends show them."""
    log_cpm: Pseudobulk | None
    """The log₂ counts per million that are tested, if there are counts."""
    log_means: Array
    """(n_levels, n_genes): their means with edgeR's prior count, or NaN without counts."""

    def contrasts(self, replication: Replication) -> Contrasts:
        """Test replicates by their counts, and cells by their plotted values."""
        samples = (self.log_cpm or self.plotted) if replication.holds else self.plotted
        return Contrasts(samples, replicated=replication.holds)


def _ask_scales(
    genes: Features, designs: list[SampleDesign], *, with_draws: bool
) -> Iterator[_Scales]:
    """As `ask_samples`, for all genes of a matrix: their plotted values, and any counts."""
    expressions = [genes.expression, genes.counts] if genes.counts else [genes.expression]
    measured = ask_samples(expressions, None, designs, with_draws=with_draws)
    return map(partial(_scales, genes.counts), designs, measured)


def _scales(
    counts: Expression | None, design: SampleDesign, measured: tuple[Pseudobulk, ...]
) -> _Scales:
    values = measured[0]
    if counts is None or counts.size_factors is None:
        return _Scales(values, None, np.full((len(values.members), values.means.shape[1]), np.nan))
    samples = measured[1]
    rna = slice(None) if counts.rna is None else counts.rna
    depths = samples.masses * design.means_of(counts.size_factors)
    sizes = library_sizes(samples.sums[:, rna], depths)
    tested = log_cpm(samples, sizes, prior_count(samples, sizes))
    # A larger prior count would shrink the fold changes. They need no bootstrap draws.
    logs = log_cpm(replace(samples, draws=None), sizes)
    return _Scales(values, tested, LinearModel(logs).weights @ logs.means)


def _warn_of_depth(genes: Features, conditions: list[int] | None) -> None:
    """Warn if logged values differ in depth between some conditions, or else between the times."""
    fit = genes.fit
    first_cells = [cells[0] for cells in fit.samples.cells]
    logs = pd.Series(np.log(logged_depths(genes.expression, fit.samples.cells)))
    table = logs.groupby([fit.times[first_cells], fit.conditions[first_cells]]).mean().unstack()
    # Each column holds depths that the test compares.
    table = table if conditions is None else table.reindex(columns=conditions).T
    gap = (table.max() - table.min()).max()
    if gap > np.log(UNEVEN_DEPTH_RATIO):
        what = "times" if conditions is None else "conditions"
        warn(
            f"The depth of sequencing differs up to {np.exp(gap):.1f}-fold between the {what}, and "
            f"{genes.expression.name} is already logged. Logged means fall with depth, so genes "
            "that do not change can seem to. Fit on the counts, or keep them in layers['counts']."
        )


def ask_changes(
    genes: Features, groupby: Groupby, groups: Any
) -> Pending[dict[str, tuple[Replication, pd.DataFrame]]]:
    """Test, in the population or in each lineage, that no condition's mean changes.

    Each has its units, and a table that is indexed by the genes' positions.
    """
    fit = genes.fit
    lineages = _testable_lineages(fit, groupby, groups)
    if genes.counts is None:
        _warn_of_depth(genes, None)
    designs = [SampleDesign.from_subpopulations(fit, lineage) for lineage in lineages.values()]
    measured = _ask_scales(genes, designs, with_draws=False)
    tests = map(partial(_test_change, fit), designs, measured)
    return lambda: dict(zip(lineages, tests, strict=True))


def _test_change(
    fit: Fit, design: SampleDesign, scales: _Scales
) -> tuple[Replication, pd.DataFrame]:
    replication = Replication.from_design(fit, design)
    series, times = (design.levels[column].to_numpy() for column in ("subpop", "time"))
    contrasts = scales.contrasts(replication)
    pvalues = contrasts.over_time(np.eye(len(times)), series, times, lasting=False)
    trends = design.trend_weights @ scales.plotted.means
    logs = design.trend_weights @ design.samples.members.T @ scales.log_means
    peaks = trends.argmax(axis=0)
    columns = {
        "effect": np.ptp(trends, axis=0),
        "peak_time": np.unique(times)[peaks],
        "log2_fold_change": _pick(logs, peaks) - _pick(logs, trends.argmin(axis=0)),
    }
    return replication, replication.ranked(pd.DataFrame(columns), pvalues)


def _testable_lineages(fit: Fit, groupby: Groupby, groups: Any) -> dict[str, Lineage]:
    """Return the population or some lineages, at the times that have enough cells for a test."""
    pooled = groupby is None and groups is None
    asked = {"all": population(fit)} if pooled else find_lineages(fit, groupby, groups)
    lineages = {}
    for name, lineage in asked.items():
        kept = [s.at(s.times[s.effective_sizes >= _FEWEST_EFFECTIVE_CELLS]) for s in lineage]
        if any(len(subpop.times) > 1 for subpop in kept):
            lineages[name] = [subpop for subpop in kept if len(subpop.times)]
    if not lineages:
        raise ValueError(
            f"{listing(asked)}: there are three or more cells at one time only, so no gene can be "
            "seen to change. Pass the whole AnnData, or name other groups."
        )
    if left_out := [name for name in asked if name not in lineages]:
        warn(f"{listing(left_out)}: left out, with three or more cells at one time only.")
    return lineages


def ask_differences(
    genes: Features, comparison: Comparison, *, across: bool
) -> Pending[pd.DataFrame]:
    """Test that some groups have the means of the reference at all times."""
    if across and genes.counts is None:
        _warn_of_depth(genes, [subpop.condition for subpop in comparison.design.subpops])
    # Each condition has its own model of descent, whose error all its replicates share.
    measured = _ask_scales(genes, [comparison.design], with_draws=across)
    return lambda: _test_difference(genes, comparison, next(measured))


def _test_difference(genes: Features, comparison: Comparison, scales: _Scales) -> pd.DataFrame:
    contrasts = scales.contrasts(comparison.replication)
    pvalues = comparison.test(contrasts)
    rows = comparison.differences.to_numpy()
    effects = rows @ scales.plotted.shares @ scales.plotted.means
    largest = np.abs(effects).argmax(axis=0)
    # A gene's onset is that of the group in which it differs most.
    names, times = (comparison.differences.index.get_level_values(k).to_numpy() for k in range(2))
    onset = np.full(len(pvalues), np.nan)
    for name in np.unique(names):
        of_group = names == name
        first_rows = _onsets(effects[of_group], contrasts.one_by_one(rows[of_group]))
        onset = np.where(of_group[largest], times[of_group][first_rows], onset)
    columns = {
        "effect": _pick(effects, largest),
        **comparison.labels(largest),
        "onset": onset,
        "log2_fold_change": _pick(rows @ scales.log_means, largest),
    }
    table = pd.DataFrame(columns, pd.Index(genes.names, name="gene"))
    table = comparison.replication.ranked(table, pvalues)
    return table.assign(onset=table["onset"].where(table["pvalue"] < SIGNIFICANCE_LEVEL))


def _onsets(differences: Array, pvalues: Array) -> Array:
    """Return the row at which each gene's (n_times, n_genes) differences begin.

    That is the start of the run of clear differences that leads up to the first large one.
    """
    sizes = np.abs(differences)
    largest = sizes.max(axis=0)
    rows = np.arange(len(sizes))[:, None]
    clear = (pvalues < SIGNIFICANCE_LEVEL) & (sizes > largest / 10)
    first_large = ((clear & (sizes > largest / 2)) | (sizes == largest)).argmax(axis=0)
    return np.where(~clear & (rows < first_large), rows + 1, 0).max(axis=0)


def _pick(table: Array, rows: Array) -> Array:
    """Return one row's entry of each column."""
    return table[rows, np.arange(len(rows))]


def trend_margins(genes: Features, trends: Collection[Trend]) -> Iterator[tuple[Array, bool]]:
    """Yield half the width of each trend's interval, and whether it comes from replicates."""
    warp = genes.fit.flow.warp
    designs = [
        SampleDesign.from_subpopulations(genes.fit, [part.subpop for part in trend.parts])
        for trend in trends
        if isinstance(trend, SampledTrend)
    ]
    measured = ask_samples([genes.expression], genes.columns, designs, with_draws=True)
    for i, trend in enumerate(trends):
        if isinstance(trend, PathTrend):
            yield _path_margins(genes, trend.trajectories)
        elif isinstance(trend, CellTimeTrend):
            dof = np.maximum(trend.bins.effective_sizes - 1, 1)[:, None]
            yield t_quantile(dof) * np.sqrt(trend.variances / dof), False
        else:
            design = designs[i]
            (samples,) = next(measured)
            model = LinearModel(samples)
            margins = np.array([Errors.from_model(model, w).margin for w in design.trend_weights])
            knots = warp(np.unique(design.levels["time"]))
            yield np.abs(interpolate(knots, margins, warp(trend.times))), design.replicated


def _path_margins(genes: Features, trajectories: Trajectories) -> tuple[Array, bool]:
    """Take the cells that the paths were drawn for as the sample, or else their replicates."""
    fit = genes.fit
    names = trajectories.origins["cell"].to_numpy()
    units = pd.factorize(names)[0]
    replicated = False
    if not units.any():  # All paths are those of one cell.
        units = np.arange(len(units))
    elif fit.replicates is not None:
        by_name = pd.Series(fit.replicates, fit.adata.obs_names).groupby(level=0).first()
        replicates = by_name.reindex(names)
        replicated = bool(replicates.notna().all() and replicates.nunique() > 1)
        if replicated:
            units = replicates.to_numpy(int)
    alive = np.flatnonzero(trajectories.weights.any(axis=0))
    shares = trajectories.weights / trajectories.weights.sum(axis=0, dtype=float).clip(TINY)
    parts = [
        [clustered_margin(values[:, k], shares[:, k], units) for k in alive]
        for values in values_along(genes, trajectories)
    ]
    return np.hstack(parts), replicated
