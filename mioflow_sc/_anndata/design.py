"""The labels that a demultiplexer gives to the cells that it could not assign.

Biological replicates, and how they are spread over times and conditions.

The design of an experiment: what is known besides expression, checked before any fit.
"""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
from anndata import AnnData

from .._transport.design import SHARED, Rules, TimeSeries, split_series
from .._utils.arrays import Array
from .._utils.messages import info, listing, warn
from .columns import categories, column, groups_of, numbers
from .covariates import Covariates, check_covariates
from .priors import Transitions, TypeRules, read_clones, report_links
from .samples import SampleTable
from .times import Timeline

_NON_CALL = re.compile(
    r"(doublet|multiplet)s?|ambiguous|un(assigned|classified|determined|known|mapped|tagged)"
    r"|not?[ _.-]?(assigned|call(ed)?)",
    re.IGNORECASE,
)
_EMPTY = re.compile(r"negatives?|blanks?|empty|dbl|amb", re.IGNORECASE)
"""These are non-calls too, but may also name a control or a drug."""
_PAIR = re.compile(r"[_/,;|+]")


def without_non_calls(adata: AnnData, key: str, times: Array, *, replicates: bool) -> Array:
    """Take the time from the cells that are doublets, or have no hashtag, in a column."""
    codes, labels = categories(adata, key)
    sizes = np.bincount(codes[(codes >= 0) & ~np.isnan(times)], minlength=len(labels))
    counts = {label: int(size) for label, size in zip(labels, sizes, strict=True) if size}
    found = [label for label in counts if _NON_CALL.fullmatch(label.strip())]
    if replicates:
        found += [label for label in counts if _is_pair(label, counts)]
    for label in (label for label in counts if _EMPTY.fullmatch(label.strip())):
        others = [size for name, size in counts.items() if name != label and name not in found]
        if replicates or found or (len(others) > 1 and counts[label] < min(others) / 2):
            found.append(label)
    if not found or len(found) == len(counts):
        return times
    out = np.isin(codes, [labels.index(label) for label in found]) & ~np.isnan(times)
    warn(
        f"{out.sum():,} cells have {listing(found)} in adata.obs[{key!r}], as a demultiplexer "
        "calls those that it cannot assign. They sit out, and their results are NaN. If that is "
        f"the name of a real {'replicate' if replicates else 'condition'}, rename it."
    )
    return np.where(out, np.nan, times)


def _is_pair(label: str, counts: dict[str, int]) -> bool:
    """Whether a label joins two far commoner ones, as Seurat and souporcell name a doublet."""
    halves = ((label[: mark.start()], label[mark.end() :]) for mark in _PAIR.finditer(label))
    return any(
        a != b and 2 * counts[label] < min(counts.get(a, 0), counts.get(b, 0)) for a, b in halves
    )


_FEWEST_CELLS = 2


def read_replicates(adata: AnnData, key: str, times: Array, conditions: Array) -> pd.Categorical:
    """Return each cell's replicate, and log the design."""
    (codes, names), timed = groups_of(adata, key), ~np.isnan(times)
    if unlabelled := int((codes[timed] < 0).sum()):
        raise ValueError(
            f"{unlabelled} cells with a time have no replicate in adata.obs[{key!r}]. Give them "
            "one, or remove them."
        )
    count = len(np.unique(codes[timed]))
    if timed.sum() < _FEWEST_CELLS * count:
        raise ValueError(
            f"adata.obs[{key!r}] has {count:,} labels for {timed.sum():,} cells. replicate_key "
            "names the donor, animal or experiment that many cells come from."
        )
    if count == 1:
        warn(f"adata.obs[{key!r}] has one replicate only, so cells stay the units of all tests.")
    else:
        info(f"    replicates: {describe(codes[timed], times[timed], conditions[timed])}")
    return pd.Categorical.from_codes(codes, pd.Index(names, dtype=object))


def describe(replicates: Array, times: Array, conditions: Array) -> str:
    """Word the design of some cells."""
    table = pd.DataFrame({"replicate": replicates, "time": times, "condition": conditions})
    table = table.drop_duplicates()
    n_times = table.groupby("replicate")["time"].nunique()
    words = [f"{len(n_times)}"]
    if table["time"].nunique() > 1:
        words.append(_how(n_times > 1, "paired across times", "new at each time"))
    # Cells from before the conditions parted belong to none of them.
    later = table[table["condition"] != SHARED]
    if later["condition"].nunique() > 1:
        shared = later.groupby("replicate")["condition"].nunique() > 1
        words.append(_how(shared, "paired across conditions", "unpaired between conditions"))
    series = later.groupby(["condition", "replicate"]).size()
    missing = series.lt(later.groupby("condition")["time"].nunique(), level="condition")
    if (n_times > 1).any() and (count := missing.groupby("replicate").any().sum()):
        words.append(f"{count} missing at some times")
    return ", ".join(words)


def _how(recurring: pd.Series, paired: str, unpaired: str) -> str:
    return paired if recurring.all() else f"partly {paired}" if recurring.any() else unpaired


FEW_CELLS = 10
_STRAY_CELLS = 2
_STRAY_SHARE = 0.1
"""So few cells are no sample, if they are also under this share of the usual one."""


@dataclass(frozen=True)
class Design:
    """What is known of each cell apart from its expression."""

    times: Array
    timeline: Timeline
    conditions: Array
    condition_names: list[str]
    prior: Array | None
    time_series: list[TimeSeries]
    clones: pd.Categorical | None
    types: TypeRules | None
    replicates: pd.Categorical | None
    covariates: Covariates | None

    @property
    def rules(self) -> Rules:
        return Rules.none(len(self.times)) if self.types is None else self.types.rules

    @property
    def samples(self) -> SampleTable:
        conditions = (self.conditions, self.condition_names)
        return SampleTable.from_labels(self.times, self.timeline, *conditions, self.replicates)


def read_design(
    adata: AnnData,
    time_key: str,
    cell_times: Array,
    timeline: Timeline,
    condition_key: str | None,
    growth: bool | str,
    clone_key: str | None,
    transitions: Transitions | None,
    replicate_key: str | None,
    covariates: list[str],
) -> Design:
    """Complete the design, and refuse one that no flow can be fitted to."""
    if replicate_key is not None:
        cell_times = without_non_calls(adata, replicate_key, cell_times, replicates=True)
    if condition_key is not None:
        cell_times = without_non_calls(adata, condition_key, cell_times, replicates=False)
    if len((timeline := timeline.among(cell_times)).times) < 2:
        raise ValueError(
            f"A fit needs at least two time points, and adata.obs[{time_key!r}] has "
            f"{len(timeline.times)}: {listing(timeline.labels)}. Pass the column that says when "
            "each cell was sampled, or make one from pseudotime with mf.pp.bin_time."
        )
    if (n_cells := int((~np.isnan(cell_times)).sum())) < 4:
        raise ValueError(f"A fit needs at least four cells with a time, and there are {n_cells}.")
    cell_times = _without_strays(cell_times, timeline, np.zeros(adata.n_obs, dtype=int), [""])
    names: list[str] = []
    if condition_key is not None:
        cell_times, names = _read_conditions(adata, condition_key, cell_times, timeline)
    conditions, timeline = condition_codes(adata, condition_key, names), timeline.among(cell_times)
    courses = split_series(cell_times, conditions)
    for course in courses:
        which = f" of {names[course.condition]!r}" if names else ""
        for time, cells in zip(course.times, course.cells, strict=True):
            if len(cells) < FEW_CELLS:
                warn(
                    f"Only {len(cells)} cells{which} were sampled at {timeline.label(time)!r}. "
                    "All paths pass through them, so trust the result less around that time."
                )
    prior, clones, types, replicates = read_prior(adata, growth, cell_times), None, None, None
    if clone_key is not None:
        clones = read_clones(adata, clone_key)
        report_links(clones, clone_key, courses)
    if transitions is not None:
        types = TypeRules.read(adata, transitions)
        types.warn_of_conflicts(courses, timeline, names)
    if replicate_key is not None:
        replicates = read_replicates(adata, replicate_key, cell_times, conditions)
    if covariates:
        check_covariates(adata, covariates, cell_times, conditions)
    codes = None if replicates is None else replicates.codes
    nuisance = Covariates.read(adata, covariates, cell_times, conditions, codes)
    return Design(
        cell_times, timeline, conditions, names, prior, courses, clones, types, replicates, nuisance
    )


def condition_codes(adata: AnnData, condition_key: str | None, names: list[str]) -> Array:
    """Return each cell's place in `names`, and `SHARED` for cells of no condition there."""
    if condition_key is None:
        return np.zeros(adata.n_obs, dtype=int)
    codes, labels = categories(adata, condition_key)
    places = [names.index(label) if label in names else SHARED for label in labels]
    return np.asarray(np.array([*places, SHARED])[codes])


def _read_conditions(
    adata: AnnData, condition_key: str, times: Array, timeline: Timeline
) -> tuple[Array, list[str]]:
    """Return the times, and the conditions that have cells after the first. Others are shared."""
    # Among conditions, 'None' is the untreated one.
    codes, labels = groups_of(adata, condition_key, keep=["None"])
    later = times > np.nanmin(times)
    if unlabelled := int((codes[later] < 0).sum()):
        raise ValueError(
            f"{unlabelled} cells after the first time point have no condition in "
            f"adata.obs[{condition_key!r}]. Give them one, or remove them."
        )
    whose = [f" of {label!r}" for label in labels]
    times = _without_strays(times, timeline, np.where(later, codes, -1), [*whose, ""])
    names = [labels[code] for code in np.unique(codes[times > np.nanmin(times)])]
    info(f"    conditions: {listing(names)}")
    return times, names


def _without_strays(times: Array, timeline: Timeline, codes: Array, whose: list[str]) -> Array:
    """Take the time from cells that are nearly alone at theirs, among those of their code.

    Every path would have to pass through them, and all descent across that time would be lost.
    """
    samples = pd.DataFrame({"time": times, "code": codes}).groupby(["time", "code"]).indices
    samples = {key: cells for key, cells in samples.items() if not np.isnan(key[0])}
    sizes = [len(cells) for cells in samples.values() if len(cells) > _STRAY_CELLS]
    most = min(_STRAY_CELLS, _STRAY_SHARE * np.median(sizes or [0]))
    strays = {key: cells for key, cells in samples.items() if len(cells) <= most}
    if len({time for time, _ in samples.keys() - strays.keys()}) < 2:
        return times
    times = times.copy()
    for (time, code), cells in strays.items():
        times[cells] = np.nan
        warn(
            f"Only {len(cells)} cells{whose[code]} were sampled at {timeline.label(time)!r}: too "
            "few to steer the paths of all others. They sit out, and their results are NaN. "
            "Correct their labels if those are wrong."
        )
    return times


def read_prior(adata: AnnData, growth: bool | str, times: Array) -> Array | None:
    if isinstance(growth, bool | np.bool_):
        return None
    if not isinstance(growth, str):
        raise TypeError("growth must be True, False, or the name of a column of adata.obs.")
    rates = numbers(pd.to_numeric(column(adata, growth).astype(object), errors="coerce"))
    if gaps := int((~np.isfinite(rates) & ~np.isnan(times)).sum()):
        raise ValueError(
            f"adata.obs[{growth!r}] has no finite number for {gaps} cells. Fill them in: 0 is no "
            "growth, and negative rates mean death."
        )
    return np.asarray(rates)
