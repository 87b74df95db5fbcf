"""Tests of genes and fates, with replicates as the units where the design has them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from ...._core.arrays import Array, members
from ...._core.evidence.contrasts import Contrasts, onsets, two_sided
from ...._core.evidence.intervals import Errors
from ...._core.evidence.linear import LinearModel
from ...._core.evidence.samples import Samples
from ...inputs.replicates import describe
from ...messages import info, listing, warn
from ...store.fit import Fit
from ..descent.lineages import Lineage, Strand, find_lineages, population
from ..genes.trends import Genes
from .samples import Layout, measure

_LEVEL = 0.05
_FEWEST_CELLS = 2.5
"""A time at which a lineage is worth fewer equal cells says nothing of their variance."""


@dataclass(frozen=True)
class Replication:
    """What a design allows its p-values to say."""

    design: str | None
    """In words, if there are replicates."""
    flaw: str | None = None
    """Why it cannot be tested."""

    @classmethod
    def of(cls, fit: Fit, layout: Layout, sides: dict[str, Array] | None = None) -> Replication:
        """Judge a layout. `sides` holds masks of the levels that are compared."""
        samples = layout.samples
        if fit.replicates is None or len(np.unique(samples.replicates)) == 1:
            return cls(None)
        cells = layout.lumps.firsts[np.unique(layout.weights.indices)]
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


def over_time(fit: Fit, groupby: str | None, groups: Any) -> dict[str, Lineage]:
    """Return the population or some lineages, at the times that have enough cells for a test."""
    pooled = groupby is None and groups is None
    found = {"all": population(fit)} if pooled else find_lineages(fit, groupby, groups)
    lineages = {}
    for name, lineage in found.items():
        strands = [strand.at(strand.times[strand.worths >= _FEWEST_CELLS]) for strand in lineage]
        if any(len(strand.times) > 1 for strand in strands):
            lineages[name] = [strand for strand in strands if len(strand.times)]
    if not lineages:
        raise ValueError(
            f"{listing(found)}: there are three or more cells at one time only, so no gene can be "
            "seen to change. Pass the whole AnnData, or name other groups."
        )
    if thin := [name for name in found if name not in lineages]:
        warn(f"{listing(thin)}: left out, with three or more cells at one time only.")
    return lineages


def dynamics(
    genes: Genes, lineages: dict[str, Lineage]
) -> Iterator[tuple[Replication, pd.DataFrame]]:
    """Test, in each lineage, that no strand's mean changes. Rows go by the genes' places."""
    layouts = [Layout.of(genes.fit, strands) for strands in lineages.values()]
    measured = measure(genes.expression, genes.columns, layouts, biased=False)
    for layout, samples in zip(layouts, measured, strict=True):
        replication, strands = Replication.of(genes.fit, layout), layout.levels["strand"].to_numpy()
        times, places = np.unique(layout.levels["time"], return_inverse=True)
        contrasts = Contrasts(samples, strands, strands, places, replicated=replication.holds)
        means = layout.mixture @ samples.means
        columns = {"effect": np.ptp(means, axis=0), "peak_time": times[means.argmax(axis=0)]}
        pvalues = contrasts.of_course(np.ones(len(places)))
        yield replication, replication.ranked(pd.DataFrame(columns), pvalues)


def matched(fit: Fit, sides: dict[str, Lineage], *, across: bool) -> list[tuple[Strand, Strand]]:
    """Pair the strands of two sides, at the times that both have.

    Lineages are set against each other within a condition. `across` conditions, cells that the
    two share say nothing.
    """
    first, second = sides.values()
    pairs = []
    for a, b in ((a, b) for a in first for b in second if across or a.condition == b.condition):
        times = np.intersect1d(a.times, b.times)
        if across:
            own = [fit.times[fit.conditions == strand.condition] for strand in (a, b)]
            times = times[np.isin(times, own[0]) & np.isin(times, own[1])]
        if len(times):
            pairs.append((a.at(times), b.at(times)))
    if not pairs:
        raise ValueError(
            f"{listing(sides)} have no sampled time in common at which their cells differ, so "
            "there is nothing to compare. Their trends can still be drawn with mf.pl.gene_trends."
        )
    return pairs


def _sided(
    fit: Fit, pairs: Sequence[tuple[Strand, Strand]], names: Sequence[str]
) -> tuple[Layout, Array, Replication]:
    """Return the layout of some pairs, and the mask of the first side's levels."""
    layout = Layout.of(fit, [strand for pair in pairs for strand in pair])
    first = layout.levels["strand"].to_numpy() % 2 == 0
    return layout, first, Replication.of(fit, layout, {names[0]: first, names[1]: ~first})


def _report_times(fit: Fit, sides: dict[str, Lineage], compared: Array, *, across: bool) -> None:
    """Log the times of a comparison, and warn if it leaves out most of both courses."""
    labels = listing([fit.timeline.label(time) for time in compared])
    sampled = [np.concatenate([strand.times for strand in side]) for side in sides.values()]
    if all(len(np.unique(times)) > 2 * len(compared) for times in sampled):
        why = (
            "their other times differ. Give times that are close one label, and fit again."
            if across
            else "no condition has both at another time."
        )
        warn(f"{listing(sides)} are compared at {labels} only, as {why}")
    else:
        info(f"    at {labels}")


def differences(genes: Genes, sides: dict[str, Lineage], *, across: bool) -> pd.DataFrame:
    """Test that two sides have the same means at all times."""
    pairs = matched(genes.fit, sides, across=across)
    layout, first, replication = _sided(genes.fit, pairs, list(sides))
    replication.announce()
    # Each condition has a model of its own, whose bias does not cancel.
    (samples,) = measure(genes.expression, genes.columns, [layout], biased=across)
    strands = layout.levels["strand"].to_numpy()
    times, places = np.unique(layout.levels["time"], return_inverse=True)
    _report_times(genes.fit, sides, times, across=across)
    alike = np.unique(strands // 2 * len(times) + places, return_inverse=True)[1]
    contrasts = Contrasts(samples, alike, strands, places, replicated=replication.holds)
    pvalues, signs = contrasts.of_course(first), members(places).toarray() * (2 * first - 1)
    by_time = contrasts.of_levels(2 * signs / np.abs(signs).sum(axis=1, keepdims=True))
    largest = np.abs(by_time.values).argmax(axis=0)
    columns = {
        "effect": by_time.values[largest, np.arange(len(largest))],
        "time": times[largest],
        "onset": np.where(pvalues < _LEVEL, times[onsets(by_time)], np.nan),
    }
    return replication.ranked(pd.DataFrame(columns, pd.Index(genes.names, name="gene")), pvalues)


def share_differences(
    fit: Fit, sides: dict[str, Lineage], probabilities: pd.DataFrame, last_seen: Array
) -> pd.DataFrame:
    """Test that two conditions have the same share of each fate, when it was `last_seen`.

    Earlier cells would add nothing: their probabilities were learned from the later ones.
    """
    ((a, b),) = matched(fit, sides, across=True)
    times = a.times[(np.searchsorted(a.times, last_seen, "right") - 1).clip(0)]
    rows, replications = [], []
    for time in np.unique(times):
        layout, _, replication = _sided(fit, [(a.at([time]), b.at([time]))], list(sides))
        values = np.nan_to_num(probabilities.loc[:, times == time].to_numpy())
        means, squares = (layout.weights.T @ layout.lumps.sums(values**n) for n in (1, 2))
        found = _shares(replace(layout.samples, means=means, squares=squares), replication.holds)
        rows.append(pd.DataFrame(found | {"time": time}, probabilities.columns[times == time]))
        replications.append(replication)
    replication = min(reversed(replications), key=lambda each: each.holds)
    replication.announce()
    table = pd.concat(rows).rename_axis("fate")
    return replication.ranked(table.drop(columns="pvalue"), table["pvalue"].to_numpy())


def _shares(samples: Samples, replicated: bool) -> dict[str, Array]:
    model = LinearModel.plain(samples)
    weights = model.weights[0] - model.weights[1]
    effect, errors = weights @ samples.means, Errors.of(model, weights)
    tests = [(errors.cells, errors.cell_freedom)]
    if replicated and errors.replicates is not None:
        tests.append((errors.replicates, errors.freedom))
    margin = np.max([stats.t.ppf(1 - _LEVEL / 2, df) * error for error, df in tests], axis=0)
    found = {
        "effect": effect,
        "ci_lower": (effect - margin).clip(-1),
        "ci_upper": (effect + margin).clip(max=1),
        "pvalue": np.max([two_sided(effect / (error + 1e-9), df) for error, df in tests], axis=0),
    }
    for name, own in zip(("group", "reference"), model.weights, strict=True):
        share, margin = own @ samples.means, Errors.of(model, own).margin
        found[name] = share
        found[f"{name}_lower"], found[f"{name}_upper"] = (
            (share - margin).clip(0),
            (share + margin).clip(max=1),
        )
    return found
