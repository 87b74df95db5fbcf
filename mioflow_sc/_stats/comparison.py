"""Conditions or lineages beside a reference, at the times that both have."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from .._anndata.cells import as_list
from .._anndata.columns import categories
from .._anndata.times import Time
from .._lineage.lineages import Lineage, Subpopulation, find_lineages
from .._store.fit import Fit
from .._utils.arrays import Array
from .._utils.messages import info, listing, warn
from .contrasts import Contrasts
from .design import Replication, SampleDesign


@dataclass(frozen=True)
class Pair:
    """A group and the reference, each within one condition, and their common times."""

    name: str
    group: Subpopulation
    reference: Subpopulation
    times: Array


@dataclass(frozen=True)
class Comparison:
    """The samples of one comparison. Its sides are some groups, and last the reference."""

    design: SampleDesign
    rows: pd.DataFrame
    """For each pair and time: `name`, `pair`, `time`, and the levels `group` and `reference`."""
    replication: Replication
    baseline: float | None = None
    """If given, differences are counted from those at this time."""

    @classmethod
    def from_pairs(
        cls, fit: Fit, pairs: Sequence[Pair], reference: str, baseline: float | None = None
    ) -> Comparison:
        """Give each subpopulation a level at each time at which it is compared."""
        # Several groups share the reference's cells, which must enter the model once.
        subpops = {id(subpop): subpop for pair in pairs for subpop in (pair.group, pair.reference)}
        levels: dict[tuple[int, float], int] = {}
        kept = []
        for key, subpop in subpops.items():
            used = [pair.times for pair in pairs if key in (id(pair.group), id(pair.reference))]
            kept.append(subpop.at(np.concatenate(used)))
            for time in kept[-1].times:
                levels[key, time] = len(levels)
        rows = pd.DataFrame(
            [
                (pair.name, k, time, levels[id(pair.group), time], levels[id(pair.reference), time])
                for k, pair in enumerate(pairs)
                for time in pair.times
            ],
            columns=["name", "pair", "time", "group", "reference"],
        )
        sides = dict(iter(rows.groupby("name", sort=False)["group"]))
        sides[reference] = rows["reference"]
        masks = {name: np.isin(range(len(levels)), side) for name, side in sides.items()}
        design = SampleDesign.from_subpopulations(fit, kept)
        return cls(design, rows, Replication.from_design(fit, design, masks), baseline)

    @classmethod
    def from_sides(
        cls, fit: Fit, sides: dict[str, Lineage], *, across: bool, baseline: Time | None
    ) -> Comparison:
        """Match the sides, and tell the user what their comparison rests on."""
        pairs = match_sides(fit, sides, across=across)
        _report_times(fit, sides, pairs, across=across)
        start = None
        if baseline is not None:
            pairs, start = _since(fit, pairs, fit.timeline.sampled(baseline))
        comparison = cls.from_pairs(fit, pairs, list(sides)[-1], start)
        comparison.replication.announce()
        return comparison

    def test(self, contrasts: Contrasts) -> Array:
        """Return the p-values of no difference at any time, or of no change in it."""
        unit = np.eye(len(self.design.levels))
        differences = unit[self.rows["group"]] - unit[self.rows["reference"]]
        pairs, times = (self.rows[name].to_numpy() for name in ("pair", "time"))
        return contrasts.over_time(differences, pairs, times, lasting=self.baseline is None)

    def means(self, side: str) -> pd.DataFrame:
        """Return the weights of the levels that give the mean of `"group"` or `"reference"`.

        There is a row for each group's name and time. As in a trend, the conditions of a lineage
        count by their cells.
        """
        sizes = np.concatenate([subpop.sizes for subpop in self.design.subpops])
        cells = pd.DataFrame(np.diag(sizes)[self.rows[side]])
        summed = cells.groupby([self.rows["name"], self.rows["time"]]).sum()
        return summed.div(summed.sum(axis=1), axis=0)

    @cached_property
    def differences(self) -> pd.DataFrame:
        """The contrasts that tables report: each group less the reference, since any baseline."""
        table = self.means("group") - self.means("reference")
        if self.baseline is None:
            return table
        later = table.drop(self.baseline, level="time")
        return later.sub(table.xs(self.baseline, level="time"), level="name")

    def labels(self, rows: Array) -> dict[str, Array]:
        """Return the columns of a table that name some rows of the `differences`."""
        index = self.differences.index[rows]
        columns = {"time": index.get_level_values("time").to_numpy()}
        if self.rows["name"].nunique() > 1:
            columns["largest_in"] = index.get_level_values("name").to_numpy()
        return columns


def find_sides(
    fit: Fit, groupby: str, group: Any, reference: Any, *, several: bool = False
) -> dict[str, Lineage]:
    """Return conditions or lineages by their names, with the reference last.

    With `several`, `group` may be a list.
    """
    if pd.api.types.is_list_like(reference) or (pd.api.types.is_list_like(group) and not several):
        which = "reference must" if several else "group and reference must each"
        raise TypeError(f"{which} be one label of adata.obs[{groupby!r}].")
    groups = as_list(group)
    if not groups:
        raise ValueError(f"group is empty. Name one label of adata.obs[{groupby!r}], or several.")
    if groupby != fit.condition_key and labels_samples(fit, groupby):
        warn(
            f"adata.obs[{groupby!r}] labels whole samples, but is taken for cell types. If these "
            f"are conditions, run mf.tl.fit with condition_key={groupby!r}."
        )
    sides = find_lineages(fit, groupby, [*groups, reference])
    if len(sides) <= len(groups):
        raise ValueError(
            f"{listing([*groups, reference])} name a group twice. As group and reference, name two "
            "different ones."
        )
    return sides


def labels_samples(fit: Fit, column: str) -> bool:
    """Whether each sample has one label only, and several labels occur at one time."""
    labels = pd.Series(categories(fit.adata, column)[0])
    samples = [fit.times, fit.conditions]
    if fit.replicates is not None:
        samples.append(fit.replicates)
    alike_within = labels.groupby(samples).nunique().max() == 1
    return bool(alike_within and labels.groupby(fit.times).nunique().max() > 1)


def match_sides(fit: Fit, sides: dict[str, Lineage], *, across: bool) -> list[Pair]:
    """Pair the subpopulations of each side with those of the last, at the times that both have.

    Lineages are set against each other within a condition, unless the comparison is `across` them.
    """
    *groups, (reference, references) = sides.items()
    pairs = []
    for name, lineage in groups:
        for a, b in product(lineage, references):
            times = np.intersect1d(a.times, b.times)
            if across:
                # Cells that two conditions share say nothing of how they differ.
                for subpop in (a, b):
                    times = times[np.isin(times, fit.times[fit.conditions == subpop.condition])]
            if len(times) and (across or a.condition == b.condition):
                pairs.append(Pair(name, a, b, times))
        if not any(pair.name == name for pair in pairs):
            raise ValueError(
                f"{listing([name, reference])} have no sampled time in common at which their cells "
                "differ, so there is nothing to compare. Their trends can still be drawn with "
                "mf.pl.gene_trends."
            )
    return pairs


def _since(fit: Fit, pairs: list[Pair], baseline: float) -> tuple[list[Pair], float | None]:
    """Drop the earlier times. Return the baseline too, unless all sides share its cells."""
    label = fit.timeline.label(baseline)
    for pair in pairs:
        if baseline not in np.intersect1d(pair.group.times, pair.reference.times):
            within = pair.group.condition == pair.reference.condition and len(pairs) > 1
            where = " in every condition" if within else ""
            raise ValueError(
                f"{pair.name!r} and the reference were not both sampled at {label!r}{where}, but "
                f"at {listing(map(fit.timeline.label, pair.times))}. Choose a baseline among "
                "those, or leave it out."
            )
        if baseline >= pair.times[-1]:
            raise ValueError(
                f"{pair.name!r} and the reference have no time in common after {label!r}. Choose "
                "an earlier baseline, or leave it out."
            )
    # Conditions that start from the same cells do not differ there, and are not compared there.
    shared = [baseline not in pair.times for pair in pairs]
    if any(shared) and not all(shared):
        raise ValueError(
            f"At {label!r}, some of these conditions have cells of their own and others do not. "
            "Compare them with the reference one at a time."
        )
    kept = [replace(pair, times=pair.times[pair.times >= baseline]) for pair in pairs]
    return kept, None if all(shared) else baseline


def _report_times(fit: Fit, sides: dict[str, Lineage], pairs: list[Pair], *, across: bool) -> None:
    """Log the times of a comparison, and warn if it leaves out most of every side's."""
    compared = np.unique(np.concatenate([pair.times for pair in pairs]))
    labels = listing(map(fit.timeline.label, compared))
    sampled = [np.concatenate([subpop.times for subpop in side]) for side in sides.values()]
    if all(len(np.unique(times)) > 2 * len(compared) for times in sampled):
        why = (
            "their other times differ. Give times that are close one label, and fit again."
            if across
            else "no condition has both at another time."
        )
        warn(f"{listing(sides)} are compared at {labels} only, as {why}")
    else:
        info(f"    at {labels}")
