"""The counts that are summed into the pseudobulk.

Tests of genes, with replicates as the units where the design has them.

The confidence intervals of trends.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._anndata.depth import UNEVEN, as_counts, logged_depths
from .._anndata.expression import Expression
from .._flow.curves import interpolate
from .._genes.features import Features
from .._genes.trends import Genes, Smoothed, Trend
from .._lineage.lineages import Lineage, find_lineages, population
from .._lineage.paths import Trajectories
from .._store.fates import Groupby
from .._store.fit import Fit
from .._utils.arrays import Array
from .._utils.messages import listing, warn
from .comparison import Comparison
from .contrasts import LEVEL, Contrasts, Errors, clustered_margin, onsets
from .design import Replication, SampleDesign, measure
from .linear import LinearModel
from .pseudobulk import Pseudobulk, library_sizes, log_cpm, prior_count, summed


def counts_behind(fit: Fit, use_raw: bool | None, obsm: str | None) -> Expression | None:
    """Return the counts of the genes that trends show, if they have any, as they are stored."""
    counts = None if obsm else as_counts(fit.expression(use_raw), fit.adata)
    return counts and counts.converted(factors=None, log=False)


def without_covariates(fit: Fit, counts: Expression) -> Expression:
    """Return the counts that each cell would have with average covariates."""
    if fit.covariates is None:
        return counts
    # The effects are learned at one depth, or a deeper batch would seem to raise every gene.
    scaled = counts.converted(factors=counts.size_factors)
    return fit.covariates.taken_from(scaled, None).converted(factors=None)


_FEWEST_CELLS = 2.5
"""A time at which a lineage is worth fewer equal cells says nothing of their variance."""


def over_time(fit: Fit, groupby: Groupby, groups: Any) -> dict[str, Lineage]:
    """Return the population or some lineages, at the times that have enough cells for a test."""
    pooled = groupby is None and groups is None
    found = {"all": population(fit)} if pooled else find_lineages(fit, groupby, groups)
    lineages = {}
    for name, lineage in found.items():
        subpops = [
            subpop.at(subpop.times[subpop.effective_sizes >= _FEWEST_CELLS]) for subpop in lineage
        ]
        if any(len(subpop.times) > 1 for subpop in subpops):
            lineages[name] = [subpop for subpop in subpops if len(subpop.times)]
    if not lineages:
        raise ValueError(
            f"{listing(found)}: there are three or more cells at one time only, so no gene can be "
            "seen to change. Pass the whole AnnData, or name other groups."
        )
    if thin := [name for name in found if name not in lineages]:
        warn(f"{listing(thin)}: left out, with three or more cells at one time only.")
    return lineages


@dataclass(frozen=True)
class _Measured:
    """The samples of one test, on two scales."""

    plotted: Pseudobulk
    """The means of the cells' values, as trends show them."""
    pseudobulk: Pseudobulk | None
    """The log₂ counts per million that are tested, if there are counts."""
    log_means: Array
    """(n_levels, n_genes): their means with edgeR's prior count, or NaN without counts."""

    def contrasts(self, replication: Replication) -> Contrasts:
        """Test replicates by their pseudobulk, and cells by their plotted values."""
        samples = (self.pseudobulk or self.plotted) if replication.holds else self.plotted
        return Contrasts(samples, replicated=replication.holds)


def _measured(
    fit: Fit,
    genes: Features,
    counts: Expression | None,
    layouts: list[SampleDesign],
    *,
    doubted: bool,
) -> Iterator[_Measured]:
    plotted = measure(genes.expression, genes.columns, layouts, doubted=doubted)
    if counts is None or counts.size_factors is None:
        for values in plotted:
            unknown = np.full((len(values.members), values.means.shape[1]), np.nan)
            yield _Measured(values, None, unknown)
        return
    rna = slice(None) if counts.rna is None else counts.rna
    counted = measure(without_covariates(fit, counts), None, layouts, doubted=doubted)
    for layout, values, samples in zip(layouts, plotted, counted, strict=True):
        depths = samples.masses * (layout.weights.T @ layout.cell_groups.sums(counts.size_factors))
        sizes = library_sizes(summed(samples)[:, rna], depths)
        tested = log_cpm(samples, sizes, prior_count(samples, sizes))
        # A larger prior count would shrink the fold changes. They need no bootstrap draws.
        logs = log_cpm(replace(samples, doubt=None), sizes)
        yield _Measured(values, tested, LinearModel(logs).weights @ logs.means)


def _warn_of_depth(fit: Fit, genes: Features, conditions: list[int] | None) -> None:
    """Warn if logged values differ in depth between some conditions, or else between the times."""
    cells = fit.samples.cells
    firsts = [own[0] for own in cells]
    logs = pd.Series(np.log(logged_depths(genes.expression, cells)))
    table = logs.groupby([fit.times[firsts], fit.conditions[firsts]]).mean().unstack()
    if conditions is None:
        gap, what = (table.max() - table.min()).max(), "times"
    else:
        compared = table.reindex(columns=conditions)
        gap, what = (compared.max(axis=1) - compared.min(axis=1)).max(), "conditions"
    if gap > np.log(UNEVEN):
        warn(
            f"The depth of sequencing differs up to {np.exp(gap):.1f}-fold between the {what}, and "
            f"{genes.expression.name} is already logged. Logged means fall with depth, so genes "
            "that do not change can seem to. Fit on the counts, or keep them in layers['counts']."
        )


def dynamics(
    fit: Fit, genes: Features, counts: Expression | None, lineages: dict[str, Lineage]
) -> Iterator[tuple[Replication, pd.DataFrame]]:
    """Test, in each lineage, that no strand's mean changes. Rows go by the genes' places."""
    if counts is None:
        _warn_of_depth(fit, genes, None)
    layouts = [SampleDesign.from_subpopulations(fit, subpops) for subpops in lineages.values()]
    found = _measured(fit, genes, counts, layouts, doubted=False)
    for layout, measured in zip(layouts, found, strict=True):
        replication = Replication.from_design(fit, layout)
        subpops, times = (layout.levels[name].to_numpy() for name in ("strand", "time"))
        contrasts = measured.contrasts(replication)
        pvalues = contrasts.over_time(np.eye(len(subpops)), subpops, times, lasting=False)

        trends = layout.mixture @ measured.plotted.means
        peaks = trends.argmax(axis=0)
        logs = layout.mixture @ layout.samples.members.T @ measured.log_means
        columns = {
            "effect": np.ptp(trends, axis=0),
            "peak_time": np.unique(times)[peaks],
            "log2_fold_change": _picked(logs, peaks) - _picked(logs, trends.argmin(axis=0)),
        }
        yield replication, replication.ranked(pd.DataFrame(columns), pvalues)


def differences(
    fit: Fit, genes: Features, counts: Expression | None, sides: Comparison, *, across: bool
) -> pd.DataFrame:
    """Test that some groups have the means of the reference at all times."""
    if across and counts is None:
        _warn_of_depth(fit, genes, [subpop.condition for subpop in sides.layout.subpops])
    # Each condition has its own model of descent, whose error all its replicates share.
    (measured,) = _measured(fit, genes, counts, [sides.layout], doubted=across)
    contrasts = measured.contrasts(sides.replication)
    pvalues = sides.test(contrasts)

    rows = sides.differences.to_numpy()
    gaps = rows @ measured.plotted.shares @ measured.plotted.means
    largest = np.abs(gaps).argmax(axis=0)
    # A gene's onset is that of the group in which it differs most.
    names, times = (sides.differences.index.get_level_values(k).to_numpy() for k in range(2))
    onset = np.full(len(pvalues), np.nan)
    for name in np.unique(names):
        own = names == name
        found = times[own][onsets(gaps[own], contrasts.one_by_one(rows[own]))]
        onset = np.where(own[largest], found, onset)
    columns = {
        "effect": _picked(gaps, largest),
        **sides.where(largest),
        "onset": onset,
        "log2_fold_change": _picked(rows @ measured.log_means, largest),
    }
    table = pd.DataFrame(columns, pd.Index(genes.names, name="gene"))
    table = sides.replication.ranked(table, pvalues)
    return table.assign(onset=table["onset"].where(table["pvalue"] < LEVEL))


def _picked(table: Array, rows: Array) -> Array:
    """Return one row's entry of each column."""
    return np.asarray(table[rows, np.arange(len(rows))])


def margins(genes: Genes, trends: list[Trend]) -> Iterator[tuple[Array, bool]]:
    """Yield half the width of each trend's interval, and whether it comes from replicates."""
    fit, warp = genes.fit, genes.fit.flow.warp
    layouts = [
        SampleDesign.from_subpopulations(fit, [part.subpop for part in trend.source])
        for trend in trends
        if isinstance(trend.source, list)
    ]
    measured = zip(
        layouts, measure(genes.expression, genes.columns, layouts, doubted=True), strict=True
    )
    for trend in trends:
        if isinstance(trend.source, Trajectories):
            yield _of_paths(genes, trend.source)
            continue
        if isinstance(trend.source, Smoothed):
            yield trend.source.cells.margin(trend.source.variances), False
            continue
        layout, samples = next(measured)
        knots, places = warp(np.unique(layout.levels["time"])), warp(trend.times)
        model = LinearModel(samples)
        sampled = np.array([Errors.from_model(model, weights).margin for weights in layout.mixture])
        yield np.abs(interpolate(knots, sampled, places)), layout.replicated


def _of_paths(genes: Genes, bundle: Trajectories) -> tuple[Array, bool]:
    """Take the cells that the paths were drawn for as the sample, or else their replicates."""
    fit, names = genes.fit, bundle.origins["cell"].to_numpy()
    units, replicated = pd.factorize(names)[0], False
    if not units.any():
        units = np.arange(len(units))
    elif fit.replicates is not None:
        known = pd.Series(fit.replicates, fit.adata.obs_names).groupby(level=0).first()
        found = known.reindex(names)
        if replicated := bool(found.notna().all() and found.nunique() > 1):
            units = found.to_numpy(int)
    alive = np.flatnonzero(bundle.weights.any(axis=0))
    shares = bundle.weights / bundle.weights.sum(axis=0, dtype=float).clip(1e-300)
    parts = [
        [clustered_margin(values[:, k], shares[:, k], units) for k in alive]
        for values in genes.along(bundle)
    ]
    return np.hstack(parts), replicated
