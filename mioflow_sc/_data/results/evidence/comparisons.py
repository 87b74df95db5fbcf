"""Tests of genes, with replicates as the units where the design has them."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ...._core.arrays import Array
from ...._core.evidence.contrasts import Contrasts, onsets
from ...._core.evidence.pseudobulk import logged
from ...._core.evidence.samples import Samples
from ...inputs.depth import UNEVEN, logged_depths
from ...messages import listing, warn
from ...store.fit import Fit
from ...store.groups import Groupby
from ..descent.lineages import Lineage, find_lineages, population
from ..genes.features import Features
from .replication import Replication
from .samples import Layout, measure
from .sides import Sides

_LEVEL = 0.05
_FEWEST_CELLS = 2.5
"""A time at which a lineage is worth fewer equal cells says nothing of their variance."""


def over_time(fit: Fit, groupby: Groupby, groups: Any) -> dict[str, Lineage]:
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


def _tested(genes: Features, samples: Samples, alike: Array) -> Samples:
    """Return the samples of counts as logarithms, and others as they are."""
    if genes.expression.conversion.log:
        return samples
    rna, columns = genes.expression.rna, np.arange(len(genes.names))
    return logged(samples, alike, np.isin(columns, columns if rna is None else rna))


def _warn_of_depth(fit: Fit, genes: Features, conditions: list[int] | None) -> None:
    """Warn if logged values differ in depth between two conditions, or else between the times."""
    if not genes.expression.conversion.log:
        return
    cells = fit.samples.cells
    firsts = [own[0] for own in cells]
    logs = pd.Series(np.log(logged_depths(genes.expression, cells)))
    table = logs.groupby([fit.times[firsts], fit.conditions[firsts]]).mean().unstack()
    if conditions is None:
        gap, what = (table.max() - table.min()).max(), "times"
    else:
        gap, what = table.reindex(columns=conditions).diff(axis=1).abs().max().max(), "conditions"
    if gap > np.log(UNEVEN):
        warn(
            f"The depth of sequencing differs up to {np.exp(gap):.1f}-fold between the {what}, and "
            f"{genes.expression.name} is already logged. Logged means fall with depth, so genes "
            "that do not change can seem to. Fit on the counts, or keep them in layers['counts']."
        )


def dynamics(
    fit: Fit, genes: Features, lineages: dict[str, Lineage]
) -> Iterator[tuple[Replication, pd.DataFrame]]:
    """Test, in each lineage, that no strand's mean changes. Rows go by the genes' places."""
    _warn_of_depth(fit, genes, None)
    layouts = [Layout.of(fit, strands) for strands in lineages.values()]
    measured = measure(genes.expression, genes.columns, layouts, biased=False)
    for layout, samples in zip(layouts, measured, strict=True):
        replication, strands = Replication.of(fit, layout), layout.levels["strand"].to_numpy()
        times, places = np.unique(layout.levels["time"], return_inverse=True)
        samples = _tested(genes, samples, strands)
        contrasts = Contrasts(samples, strands, strands, places, replicated=replication.holds)
        means = layout.mixture @ samples.means
        columns = {"effect": np.ptp(means, axis=0), "peak_time": times[means.argmax(axis=0)]}
        pvalues = contrasts.of_course(np.ones(len(places)))
        yield replication, replication.ranked(pd.DataFrame(columns), pvalues)


def differences(
    fit: Fit, genes: Features, sides: dict[str, Lineage], *, across: bool
) -> pd.DataFrame:
    """Test that two sides have the same means at all times."""
    pair = Sides.announced(fit, sides, across=across)
    if across:
        _warn_of_depth(fit, genes, [strand.condition for strand in pair.layout.strands])
    # Each condition has a model of its own, whose bias does not cancel.
    (samples,) = measure(genes.expression, genes.columns, [pair.layout], biased=across)
    (pvalues, by_time), times = pair.test(_tested(genes, samples, pair.alike)), pair.times
    largest = np.abs(by_time.values).argmax(axis=0)
    columns = {
        "effect": by_time.values[largest, np.arange(len(largest))],
        "time": times[largest],
        "onset": np.where(pvalues < _LEVEL, times[onsets(by_time)], np.nan),
    }
    table = pd.DataFrame(columns, pd.Index(genes.names, name="gene"))
    return pair.replication.ranked(table, pvalues)
