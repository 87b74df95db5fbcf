"""Prior knowledge of descent: clone barcodes, and the changes of type that the user allows."""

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
from .columns import as_categorical, groups_of
from .times import Timeline

Transitions = tuple[str, Mapping[Any, Any]]
"""A column of `obs`, and for some of its types the types that they may become."""

# The next five only decide whether to warn, and are rules of thumb.
_MANY_CLONES = 10
"""The sizes and the numbering of clones are judged only if there are more than this."""
_KINSHIP_Z = 3
"""Standard errors by which real clone mates are more alike than strangers."""
_GIANT_CLONE_RATIO = 3
"""A label with so many times the cells of the next largest may be no clone."""
_SHORTAGE_RATIO = 4.0
"""A type lacks ancestors if it is this many times as common as all its permitted ones were."""
_FEWEST_CELLS_IN_SHORTAGE = 5
"""A type with fewer cells is not said to lack ancestors."""

_NO_CLONE = re.compile(
    r"-1(\.0)?|-|none|null|false|missing|un(assigned|barcoded|known|labell?ed)"
    r"|not?[ _.-]?(assigned|barcode|bc|clone|clonotype|detected|lineage)d?",
    re.IGNORECASE,
)
"""Labels for the cells in which no barcode was read."""


def read_clones(adata: AnnData, clone_key: str) -> pd.Categorical:
    """Return each cell's clone, or NaN."""
    codes, names = groups_of(adata, clone_key)
    no_clone = [code for code, name in enumerate(names) if _NO_CLONE.fullmatch(name.strip())]
    if no_clone:
        codes = np.where(np.isin(codes, no_clone), -1, codes)
        info(f"    taking {listing(names[code] for code in no_clone)} for no clone")
    # Any other placeholder, such as 0, shows as one giant clone.
    sizes = np.bincount(codes[codes >= 0], minlength=2)
    second, largest = np.sort(sizes)[-2:]
    is_majority = largest > sizes.sum() / 2
    stands_out = largest > max(_GIANT_CLONE_RATIO * second, sizes.sum() / 20)
    if np.count_nonzero(sizes) > _MANY_CLONES and (is_majority or stands_out):
        warn(
            f"{largest / sizes.sum():.0%} of the cells with a clone in adata.obs[{clone_key!r}] "
            f"have {names[sizes.argmax()]!r}, far more than any other. If that stands for no "
            "clone, set it to NaN."
        )
    return as_categorical(codes, names)


def warn_of_renumbering(
    clones: pd.Categorical,
    key: str,
    points: Array,
    time_series: list[TimeSeries],
    replicates: Array | None,
) -> None:
    """Warn if the clones' numbers seem to start again at each time, or in each replicate."""
    if unit := _renumbered_by(clones, points, time_series, replicates):
        warn(
            f"The clones of adata.obs[{key!r}] seem to be numbered anew for each {unit}: "
            "cells that share a number across them are no more alike than strangers. Such "
            "false kin mislead the fates. Name clones by their barcodes, or put the "
            f"{unit} in front of each number."
        )


def _renumbered_by(
    clones: pd.Categorical, points: Array, time_series: list[TimeSeries], replicates: Array | None
) -> str | None:
    """Return "time" or "replicate" if each of those seems to have numbered its clones by itself.

    The numbers then run from 1 without gaps in each, and cells that share a number across them are
    no more alike than any. Real clones that were numbered once may show the first sign alone.
    """
    digits = clones.categories.astype(str).str.extract(r"^\D*(\d{1,9})(?:\.0)?$")[0]
    numbers = np.append(digits.astype(float).to_numpy(), np.nan)[clones.codes]

    pairs = _neighbouring_samples(time_series)
    counts_up = all(_counts_up(numbers[cells]) for cells in chain(*pairs))
    if pairs and counts_up and _are_strangers(clones.codes, points, pairs):
        return "time"
    if replicates is None:
        return None

    pairs = []
    for series in time_series:
        for cells in series.cells:
            codes = replicates[cells]
            pairs += pairwise(cells[codes == code] for code in np.unique(codes))
    compared = {replicates[cells[0]] for cells in chain(*pairs)}
    counts_up = all(_counts_up(numbers[replicates == code]) for code in compared)
    if pairs and counts_up and _are_strangers(clones.codes, points, pairs):
        return "replicate"
    return None


def _neighbouring_samples(time_series: list[TimeSeries]) -> list[tuple[Array, Array]]:
    """Return the earlier and the later cells of every interval."""
    return [pair for series in time_series for pair in pairwise(series.cells)]


def _counts_up(numbers: Array) -> bool:
    """Whether many numbers are seen, and nine in ten of those up to the largest."""
    seen = np.unique(numbers[~np.isnan(numbers)])
    return bool(len(seen) > _MANY_CLONES and len(seen) >= 0.9 * seen[-1])


def _are_strangers(clones: Array, points: Array, pairs: list[tuple[Array, Array]]) -> bool:
    """Whether a clone's position in one sample of a pair says nothing of that in the other.

    Let p be the inner product of a clone's offsets from the two samples' means. Among strangers it
    has a mean of 0, so Σ p / √(Σ p²) over all clones and pairs is a z-score.
    """

    def offsets(cells: Array) -> Array:
        members = indicator(clones[cells], int(clones.max()) + 1)
        sums = members @ (points[cells] - points[cells].mean(axis=0))
        # Over √n, clones of every size have the same variance by chance.
        return np.asarray(sums / np.sqrt(members.sum(axis=1).clip(1))[:, None])

    products = np.concatenate([(offsets(a) * offsets(b)).sum(axis=1) for a, b in pairs])
    return bool(abs(products.sum()) < _KINSHIP_Z * np.linalg.norm(products))


def report_links(clones: pd.Categorical, clone_key: str, time_series: list[TimeSeries]) -> None:
    """Say how many clones can guide descent."""
    shared = [
        np.intersect1d(clones.codes[earlier], clones.codes[later])
        for earlier, later in _neighbouring_samples(time_series)
    ]
    if count := len(np.setdiff1d(np.concatenate(shared), -1)):
        info(f"    {count:,} clones have cells at two neighbouring times")
    else:
        warn(
            f"No clone of adata.obs[{clone_key!r}] has cells at two neighbouring times, so clones "
            "do not change this fit."
        )


@dataclass(frozen=True)
class TypeRules:
    """Each cell's type, and what the types may become."""

    column: str
    table: dict[str, list[str]]
    """For some types, what they may become besides themselves."""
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
        wanted = {source: [] if to is None else as_list(to) for source, to in given.items()}
        # A type that the user names is real, even if it is spelled like a missing value.
        codes, names = groups_of(adata, column, keep=[*wanted, *chain(*wanted.values())])

        def known(name: Any) -> str:
            return names[find_names([name], names, f"type in adata.obs[{column!r}] called")[0]]

        table = {known(source): sorted(set(map(known, to))) for source, to in wanted.items()}
        return cls(column, table, as_categorical(codes, names))

    @property
    def rules(self) -> Rules:
        """The table as matrices over type codes.

        Each named type has a code. One more stands for all other types, and the last for the cells
        without a label.
        """
        named = sorted({*self.table, *chain(*self.table.values())})
        code_of = {name: code for code, name in enumerate(named)}
        other = len(named)
        unlabelled = other + 1
        listed = np.eye(unlabelled + 1, dtype=bool)
        for source, targets in self.table.items():
            listed[code_of[source], [code_of[target] for target in targets]] = True
        # A type without a rule may become anything, and any type may become an unlabelled cell.
        without_rule = [code_of[name] for name in named if name not in self.table]
        steps = listed.copy()
        steps[[*without_rule, other, unlabelled]] = True
        steps[:, unlabelled] = True
        by_label = [code_of.get(str(name), other) for name in self.labels.categories]
        type_codes = np.array([*by_label, unlabelled], dtype=np.int32)[self.labels.codes]
        # Chains follow listed steps only: through a type without a rule, all could be reached.
        return Rules(type_codes, steps, np.isfinite(shortest_path(listed)))

    def warn_of_conflicts(
        self, time_series: list[TimeSeries], timeline: Timeline, condition_names: list[str]
    ) -> None:
        """Say which types lack permitted ancestors or descendants."""
        rules = self.rules
        conflicts = []
        for series in time_series:
            condition = f" in {condition_names[series.condition]!r}" if condition_names else ""
            for k, (earlier, later) in enumerate(pairwise(series.cells)):
                start, end = map(timeline.label, series.times[k : k + 2])
                for conflict in self._conflicts(rules, earlier, later):
                    conflicts.append(f"from {start!r} to {end!r}{condition}, {conflict}")
        if conflicts:
            warn(
                f"The transitions do not explain adata.obs[{self.column!r}]: "
                f"{'; '.join(conflicts)}. "
                "Allow more changes of type, or check the labels and the sampling there."
            )

    def _conflicts(self, rules: Rules, earlier: Array, later: Array) -> Iterable[str]:
        """Yield what the rules leave unexplained between the cells of two neighbouring times."""
        earlier_codes = rules.type_codes[earlier]
        later_codes = rules.type_codes[later]
        mask = rules.mask(earlier_codes, later_codes)

        def types_of(cells: Array) -> str:
            return listing(self.labels[cells].unique())

        if mask.orphaned.any():
            yield f"no earlier cell may become {types_of(later[mask.orphaned[later_codes]])}"
        if mask.stuck.any():
            yield f"{types_of(earlier[mask.stuck[earlier_codes]])} may become no later cell"
        n_earlier = np.bincount(earlier_codes, minlength=len(rules.steps))
        n_later = np.bincount(later_codes, minlength=len(rules.steps))
        supply = n_earlier @ mask.allowed / len(earlier)
        demand = n_later / len(later)
        short = (demand > _SHORTAGE_RATIO * supply) & (n_later >= _FEWEST_CELLS_IN_SHORTAGE)
        for code in np.flatnonzero(short & ~mask.orphaned):
            yield (
                f"only {supply[code]:.1%} of the cells may become the {demand[code]:.0%} that are "
                f"{types_of(later[later_codes == code])}"
            )
