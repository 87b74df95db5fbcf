"""Clone barcodes.

The argument `transitions`, and where the data cannot be explained under it.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import chain, pairwise
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy.sparse.csgraph import shortest_path

from .._transport.design import Rules, TimeSeries
from .._utils.arrays import Array, indicator
from .._utils.messages import info, listing, warn
from .cells import as_list, find_names
from .columns import groups_of
from .times import Timeline

_MANY_CLONES = 10
_KIN = 3
"""Standard errors by which real clone mates are more alike than strangers."""
_GIANT = 3
"""A label with so many times the cells of the next largest may be no clone."""
_NO_CLONE = re.compile(
    r"-1(\.0)?|-|none|null|false|missing|un(assigned|barcoded|known|labell?ed)"
    r"|not?[ _.-]?(assigned|barcode|bc|clone|clonotype|detected|lineage)d?",
    re.IGNORECASE,
)


def read_clones(adata: AnnData, clone_key: str) -> pd.Categorical:
    """Return each cell's clone, or NaN."""
    codes, names = groups_of(adata, clone_key)
    if none := [code for code, name in enumerate(names) if _NO_CLONE.fullmatch(name.strip())]:
        codes = np.where(np.isin(codes, none), -1, codes)
        info(f"    taking {listing(names[code] for code in none)} for no clone")
    sizes = np.bincount(codes[codes >= 0], minlength=2)
    second, largest = np.sort(sizes)[-2:]
    giant = largest > sizes.sum() / 2 or largest > max(_GIANT * second, sizes.sum() / 20)
    if np.count_nonzero(sizes) > _MANY_CLONES and giant:
        warn(
            f"{largest / sizes.sum():.0%} of the cells with a clone in adata.obs[{clone_key!r}] "
            f"have {names[sizes.argmax()]!r}, far more than any other. If that stands for no "
            "clone, set it to NaN."
        )
    return pd.Categorical.from_codes(codes, pd.Index(names, dtype=object))


def warn_of_renumbering(
    clones: pd.Categorical,
    key: str,
    points: Array,
    courses: list[TimeSeries],
    replicates: Array | None,
) -> None:
    """Warn if the clones' numbers seem to start again at each time, or in each replicate.

    They then run from 1 without gaps in every sample, and equal numbers are no more alike than any.
    """
    found = clones.categories.astype(str).str.extract(r"^\D*(\d{1,9})(?:\.0)?$")[0]
    numbers = np.append(found.astype(float).to_numpy(), np.nan)[clones.codes]
    splits = {"time": [pair for course in courses for pair in pairwise(course.cells)]}
    if replicates is not None:
        samples = (cells for course in courses for cells in course.cells)
        parts = ([own[replicates[own] == r] for r in np.unique(replicates[own])] for own in samples)
        splits["replicate"] = [pair for own in parts for pair in pairwise(own)]
    for unit, pairs in splits.items():
        groups = [cells for pair in pairs for cells in pair]
        if unit == "replicate" and replicates is not None:
            groups = [np.flatnonzero(replicates == r) for r in {replicates[g[0]] for g in groups}]
        if pairs and all(_counts_up(numbers[cells]) for cells in groups):
            products = np.concatenate([_likeness(clones.codes, points, *pair) for pair in pairs])
            if abs(products.sum()) < _KIN * np.linalg.norm(products):
                warn(
                    f"The clones of adata.obs[{key!r}] seem to be numbered anew for each {unit}: "
                    "cells that share a number across them are no more alike than strangers. Such "
                    "false kin mislead the fates. Name clones by their barcodes, or put the "
                    f"{unit} in front of each number."
                )
                return


def _counts_up(numbers: Array) -> bool:
    seen = np.unique(numbers[~np.isnan(numbers)])
    return bool(len(seen) > _MANY_CLONES and len(seen) >= 0.9 * seen[-1])


def _likeness(clones: Array, points: Array, *samples: Array) -> Array:
    """Return, for each clone, the inner product of its offsets from the means of two samples."""
    offsets = []
    for cells in samples:
        table = indicator(clones[cells], int(clones.max()) + 1)
        sums = table @ (points[cells] - points[cells].mean(axis=0))
        offsets.append(sums / np.sqrt(table.sum(axis=1).clip(1))[:, None])
    return np.asarray((offsets[0] * offsets[1]).sum(axis=1))


def report_links(clones: pd.Categorical, clone_key: str, courses: list[TimeSeries]) -> None:
    """Say how many clones can guide descent."""
    shared = [
        np.intersect1d(clones.codes[earlier], clones.codes[later])
        for course in courses
        for earlier, later in pairwise(course.cells)
    ]
    if count := len(np.setdiff1d(np.concatenate(shared), -1)):
        info(f"    {count:,} clones have cells at two neighbouring times")
    else:
        warn(
            f"No clone of adata.obs[{clone_key!r}] has cells at two neighbouring times, so clones "
            "do not change this fit."
        )


Transitions = tuple[str, Mapping[Any, Any]]
"""A column of `obs`, and for some of its types the types that they may become."""

_STRAIN = 4.0
"""Users are told if a type is this many times as common as all its permitted ancestors were."""
_FEWEST_CELLS = 5


@dataclass(frozen=True)
class TypeRules:
    """Each cell's type, and what the types may become."""

    column: str
    table: dict[str, list[str]]
    labels: pd.Categorical

    @classmethod
    def read(cls, adata: AnnData, transitions: Transitions) -> TypeRules:
        """Check the user's argument."""
        match transitions:
            case (str() as column, Mapping() as given):
                pass
            case _:
                raise TypeError(
                    "transitions must be a column of adata.obs and what its types may become, as "
                    "in ('cell_type', {'progenitor': ['A', 'B'], 'A': [], 'B': []})."
                )
        wanted = {key: [] if to is None else as_list(to) for key, to in given.items()}
        codes, names = groups_of(adata, column, [*wanted, *chain(*wanted.values())])

        def known(name: Any) -> str:
            return names[find_names([name], names, f"type in adata.obs[{column!r}] called")[0]]

        table = {known(key): sorted(set(map(known, to))) for key, to in wanted.items()}
        return cls(column, table, pd.Categorical.from_codes(codes, pd.Index(names, dtype=object)))

    @property
    def _named(self) -> list[str]:
        return sorted({*self.table, *(name for to in self.table.values() for name in to)})

    @property
    def rules(self) -> Rules:
        """The kinds are the named types, then all other types, then the cells without a label."""
        places = {name: place for place, name in enumerate(self._named)}
        chains = np.eye(len(places) + 2, dtype=bool)
        for key, to in self.table.items():
            chains[places[key], [places[name] for name in to]] = True
        steps = chains | np.array([name not in self.table for name in places] + [True] * 2)[:, None]
        steps[:, -1] = True
        kinds = [places.get(str(name), len(places)) for name in self.labels.categories]
        return Rules(
            np.array([*kinds, len(places) + 1], dtype=np.int32)[self.labels.codes],
            steps,
            np.isfinite(shortest_path(chains)),
        )

    def warn_of_conflicts(
        self, courses: list[TimeSeries], timeline: Timeline, names: list[str]
    ) -> None:
        """Say which types lack permitted ancestors or descendants. `names` are the conditions'."""
        rules, found = self.rules, []
        for course in courses:
            for k, cells in enumerate(pairwise(course.cells)):
                start, end = map(timeline.label, course.times[k : k + 2])
                where = f"from {start!r} to {end!r}" + (
                    f" in {names[course.condition]!r}" if names else ""
                )
                found += [f"{where}, {what}" for what in self._conflicts(rules, *cells)]
        if found:
            warn(
                f"The transitions do not explain adata.obs[{self.column!r}]: {'; '.join(found)}. "
                "Allow more changes of type, or check the labels and the sampling there."
            )

    def _conflicts(self, rules: Rules, earlier: Array, later: Array) -> Iterable[str]:
        kinds = rules.type_codes[earlier], rules.type_codes[later]
        mask = rules.mask(*kinds)
        before, after = (np.bincount(own, minlength=len(rules.steps)) for own in kinds)

        def types(cells: Array, chosen: Array) -> str:
            return listing(self.labels[cells[chosen[rules.type_codes[cells]]]].unique())

        if mask.orphaned.any():
            yield f"no earlier cell may become {types(later, mask.orphaned)}"
        if mask.stuck.any():
            yield f"{types(earlier, mask.stuck)} may become no later cell"
        supply, demand = before @ mask.allowed / len(earlier), after / len(later)
        short = (demand > _STRAIN * supply) & (after >= _FEWEST_CELLS) & ~mask.orphaned
        for kind in np.flatnonzero(short):
            yield (
                f"only {supply[kind]:.1%} of the cells may become the {demand[kind]:.0%} that are "
                f"{types(later, np.arange(len(short)) == kind)}"
            )
