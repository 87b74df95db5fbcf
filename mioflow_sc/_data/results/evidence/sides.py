"""Two conditions or lineages, side by side at the times that both have."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ...._core.arrays import Array, members
from ...._core.evidence.contrasts import Contrasts, Estimates
from ...._core.evidence.samples import Samples
from ...inputs.columns import categories
from ...messages import info, listing, warn
from ...store.fit import Fit
from ..descent.lineages import Lineage, Strand, find_lineages
from .replication import Replication
from .samples import Layout


@dataclass(frozen=True)
class Sides:
    """The samples of some pairs of strands."""

    layout: Layout
    first: Array
    """The mask of the first side's levels."""
    replication: Replication

    @classmethod
    def of(cls, fit: Fit, pairs: Sequence[tuple[Strand, Strand]], names: Sequence[str]) -> Sides:
        layout = Layout.of(fit, [strand for pair in pairs for strand in pair])
        first = layout.levels["strand"].to_numpy() % 2 == 0
        return cls(layout, first, Replication.of(fit, layout, {names[0]: first, names[1]: ~first}))

    @classmethod
    def announced(cls, fit: Fit, sides: dict[str, Lineage], *, across: bool) -> Sides:
        """Match two sides, and say what their comparison rests on."""
        found = cls.of(fit, matched(fit, sides, across=across), list(sides))
        found.replication.announce()
        _report_times(fit, sides, found.times, across=across)
        return found

    @cached_property
    def times(self) -> Array:
        return np.unique(self.layout.levels["time"])

    @cached_property
    def places(self) -> Array:
        """Each level's place among the times."""
        return np.asarray(self.times.searchsorted(self.layout.levels["time"]))

    @cached_property
    def alike(self) -> Array:
        """A code for each level, which it shares with the one that it is compared with."""
        pairs = self.layout.levels["strand"].to_numpy() // 2
        return np.asarray(np.unique(pairs * len(self.times) + self.places, return_inverse=True)[1])

    def contrasts(self, samples: Samples) -> Contrasts:
        strands, holds = self.layout.levels["strand"].to_numpy(), self.replication.holds
        return Contrasts(samples, self.alike, strands, self.places, replicated=holds)

    def test(self, samples: Samples) -> tuple[Array, Estimates]:
        """Return the p-values of no difference at any time, and the differences at each."""
        contrasts = self.contrasts(samples)
        signs = members(self.places).toarray() * (2 * self.first - 1)
        by_time = contrasts.of_levels(2 * signs / np.abs(signs).sum(axis=1, keepdims=True))
        return contrasts.of_course(self.first), by_time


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


def find_sides(fit: Fit, groupby: str, group: Any, reference: Any) -> dict[str, Lineage]:
    """Return two conditions or lineages by their names."""
    if pd.api.types.is_list_like(group) or pd.api.types.is_list_like(reference):
        raise TypeError(f"group and reference must each be one label of adata.obs[{groupby!r}].")
    if groupby != fit.condition_key and _labels_samples(fit, groupby):
        warn(
            f"adata.obs[{groupby!r}] labels whole samples, but is taken for cell types. If these "
            f"are conditions, run mf.tl.fit with condition_key={groupby!r}."
        )
    sides = find_lineages(fit, groupby, [group, reference])
    if len(sides) < 2:
        raise ValueError(f"group and reference are both {group!r}. Name two different ones.")
    return sides


def _labels_samples(fit: Fit, column: str) -> bool:
    """Whether each replicate has one label only, and several labels occur at one time."""
    if fit.replicates is None:
        return False
    labels = pd.Series(categories(fit.adata, column)[0])
    by_sample = labels.groupby([fit.times, fit.conditions, fit.replicates]).nunique()
    return bool(by_sample.max() == 1 and labels.groupby(fit.times).nunique().max() > 1)
