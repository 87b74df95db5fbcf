"""The design of an experiment: what is known besides expression, checked before any fit.

A cell that cannot take part "sits out": its time becomes NaN, and so do its results.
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
from .columns import as_categorical, categories, column, groups_of, numbers
from .covariates import Covariates, check_covariates
from .priors import Transitions, TypeRules, read_clones, report_links
from .samples import SampleTable
from .times import Timeline

SMALL_SAMPLE_CELLS = 10
"""A sample of fewer cells earns a warning. A rule of thumb."""
_STRAY_CELLS = 2
"""So few cells at a time are taken for mislabelled, and sit out. A rule of thumb."""
_STRAY_SHARE = 0.1
"""Strays must also be at most this share of the median sample, so that a small study keeps all. A
rule of thumb."""
_FEWEST_CELLS_PER_REPLICATE = 2
"""On average. With fewer, the column names cells and not replicates. A rule of thumb."""
_MOST_CONDITIONS = 500
"""A column with more labels names donors, clones or cells. A rule of thumb."""

_NON_CALL = re.compile(
    r"(doublet|multiplet)s?|ambiguous|un(assigned|classified|determined|known|mapped|tagged)"
    r"|not?[ _.-]?(assigned|call(ed)?)",
    re.IGNORECASE,
)
"""The labels that demultiplexers give to the cells that they could not assign."""
_POSSIBLE_NON_CALL = re.compile(r"negatives?|blanks?|empty|dbl|amb", re.IGNORECASE)
"""These are non-calls too, but may also name a control or a drug."""
_DOUBLET_SEPARATOR = re.compile(r"[_/,;|+]")


@dataclass(frozen=True)
class Design:
    """What is known of each cell apart from its expression."""

    times: Array
    """NaN for the cells that sit out."""
    timeline: Timeline
    conditions: Array
    """Positions in `condition_names`, or `SHARED`."""
    condition_names: list[str]
    prior: Array | None
    """The user's growth rates."""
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
        return SampleTable.from_labels(
            self.times, self.timeline, self.conditions, self.condition_names, self.replicates
        )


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
        cell_times = _without_non_calls(adata, replicate_key, cell_times, replicates=True)
    if condition_key is not None:
        cell_times = _without_non_calls(adata, condition_key, cell_times, replicates=False)
    timeline = timeline.among(cell_times)
    if len(timeline.times) < 2:
        raise ValueError(
            f"A fit needs at least two time points, and adata.obs[{time_key!r}] has "
            f"{len(timeline.times)}: {listing(timeline.labels)}. Pass the column that says when "
            "each cell was sampled, or make one from pseudotime with mf.pp.bin_time."
        )
    if (n_cells := int((~np.isnan(cell_times)).sum())) < 4:
        raise ValueError(f"A fit needs at least four cells with a time, and there are {n_cells}.")
    cell_times = _without_strays(cell_times, timeline, np.full(adata.n_obs, SHARED), [])
    names: list[str] = []
    if condition_key is not None:
        cell_times, names = _read_conditions(adata, condition_key, cell_times, timeline)
    conditions = condition_codes(adata, condition_key, names)
    timeline = timeline.among(cell_times)  # A time that had only strays is gone.
    time_series = split_series(cell_times, conditions)
    _warn_of_small_samples(time_series, timeline, names)

    prior = read_growth_prior(adata, growth, cell_times)
    clones = types = replicates = replicate_codes = None
    if clone_key is not None:
        clones = read_clones(adata, clone_key)
        report_links(clones, clone_key, time_series)
    if transitions is not None:
        types = TypeRules.read(adata, transitions)
        types.warn_of_conflicts(time_series, timeline, names)
    if replicate_key is not None:
        replicates = _read_replicates(adata, replicate_key, cell_times, conditions)
        replicate_codes = replicates.codes
    if covariates:
        check_covariates(adata, covariates, cell_times, conditions)
    return Design(
        cell_times,
        timeline,
        conditions,
        names,
        prior,
        time_series,
        clones,
        types,
        replicates,
        Covariates.read(adata, covariates, cell_times, conditions, replicate_codes),
    )


def _warn_of_small_samples(
    time_series: list[TimeSeries], timeline: Timeline, condition_names: list[str]
) -> None:
    for series in time_series:
        which = f" of {condition_names[series.condition]!r}" if condition_names else ""
        for time, cells in zip(series.times, series.cells, strict=True):
            if len(cells) < SMALL_SAMPLE_CELLS:
                warn(
                    f"Only {len(cells)} cells{which} were sampled at {timeline.label(time)!r}. "
                    "All paths pass through them, so trust the result less around that time."
                )


def condition_codes(adata: AnnData, condition_key: str | None, names: list[str]) -> Array:
    """Return each cell's place in `names`, and `SHARED` for cells of no condition there."""
    if condition_key is None:
        return np.zeros(adata.n_obs, dtype=int)
    codes, labels = categories(adata, condition_key)
    places = [names.index(label) if label in names else SHARED for label in labels]
    # The last entry is the one that a missing label, with its code of −1, picks.
    return np.asarray(np.array([*places, SHARED])[codes])


def _read_conditions(
    adata: AnnData, condition_key: str, times: Array, timeline: Timeline
) -> tuple[Array, list[str]]:
    """Return the times without strays, and the conditions that have cells after the first time.

    Cells of the first time need no condition, as all conditions may start from them.
    """
    # Among conditions, 'None' is the untreated one.
    codes, labels = groups_of(adata, condition_key, keep=["None"])
    if len(labels) > _MOST_CONDITIONS:
        raise ValueError(
            f"adata.obs[{condition_key!r}] has {len(labels):,} labels, such as "
            f"{listing(labels, 3)}, and each condition gets a motion of its own. Pass a column "
            f"with at most {_MOST_CONDITIONS}. Donors go into replicate_key=, and clones into "
            "clone_key=."
        )
    later = times > np.nanmin(times)
    if unlabelled := int((codes[later] < 0).sum()):
        raise ValueError(
            f"{unlabelled} cells after the first time point have no condition in "
            f"adata.obs[{condition_key!r}]. Give them one, or remove them."
        )
    times = _without_strays(times, timeline, np.where(later, codes, SHARED), labels)
    names = [labels[code] for code in np.unique(codes[times > np.nanmin(times)])]
    info(f"    conditions: {listing(names)}")
    return times, names


def _without_strays(times: Array, timeline: Timeline, conditions: Array, names: list[str]) -> Array:
    """Return the times, with NaN for cells that are nearly alone in their time and condition.

    Every path would have to pass through them, and all descent across that time would be lost.
    """
    table = pd.DataFrame({"time": times, "condition": conditions})
    samples = table.groupby(["time", "condition"]).indices
    samples = {key: cells for key, cells in samples.items() if not np.isnan(key[0])}
    sizes = [len(cells) for cells in samples.values() if len(cells) > _STRAY_CELLS]
    most = min(_STRAY_CELLS, _STRAY_SHARE * np.median(sizes or [0]))
    strays = {key: cells for key, cells in samples.items() if len(cells) <= most}
    times_left = {time for time, _ in samples.keys() - strays.keys()}
    if len(times_left) < 2:  # Without the strays there would be nothing to fit.
        return times
    times = times.copy()
    for (time, condition), cells in strays.items():
        times[cells] = np.nan
        which = "" if condition == SHARED else f" of {names[condition]!r}"
        warn(
            f"Only {len(cells)} cells{which} were sampled at {timeline.label(time)!r}: too "
            "few to steer the paths of all others. They sit out, and their results are NaN. "
            "Correct their labels if those are wrong."
        )
    return times


def read_growth_prior(adata: AnnData, growth: bool | str, times: Array) -> Array | None:
    """Return the growth rates in the column that `growth` names, or None if it is a flag."""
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


def _without_non_calls(adata: AnnData, key: str, times: Array, *, replicates: bool) -> Array:
    """Return the times, with NaN for the cells that a column calls doublets or untagged."""
    codes, labels = categories(adata, key)
    timed = ~np.isnan(times)
    sizes = np.bincount(codes[(codes >= 0) & timed], minlength=len(labels))
    counts = {label: int(size) for label, size in zip(labels, sizes, strict=True) if size}
    non_calls = [label for label in counts if _NON_CALL.fullmatch(label.strip())]
    if replicates:  # A condition such as 'a+b' is a combined treatment.
        non_calls += [label for label in counts if _is_doublet(label, counts)]
    for label in counts:
        if not _POSSIBLE_NON_CALL.fullmatch(label.strip()):
            continue
        # A condition 'Negative' is a control, unless it is rare or stands beside other non-calls.
        others = [size for name, size in counts.items() if name != label and name not in non_calls]
        is_rare = len(others) > 1 and counts[label] < min(others) / 2
        if replicates or non_calls or is_rare:
            non_calls.append(label)
    if not non_calls or len(non_calls) == len(counts):
        return times
    out = np.isin(codes, [labels.index(label) for label in non_calls]) & timed
    warn(
        f"{out.sum():,} cells have {listing(non_calls)} in adata.obs[{key!r}], as a demultiplexer "
        "calls those that it cannot assign. They sit out, and their results are NaN. If that is "
        f"the name of a real {'replicate' if replicates else 'condition'}, rename it."
    )
    return np.where(out, np.nan, times)


def _is_doublet(label: str, counts: dict[str, int]) -> bool:
    """Whether a label joins two far commoner ones, as Seurat and souporcell name a doublet."""
    for separator in _DOUBLET_SEPARATOR.finditer(label):
        first = label[: separator.start()]
        second = label[separator.end() :]
        if first != second and 2 * counts[label] < min(counts.get(first, 0), counts.get(second, 0)):
            return True
    return False


def _read_replicates(adata: AnnData, key: str, times: Array, conditions: Array) -> pd.Categorical:
    """Return each cell's replicate, and log the design."""
    codes, names = groups_of(adata, key)
    timed = ~np.isnan(times)
    if unlabelled := int((codes[timed] < 0).sum()):
        raise ValueError(
            f"{unlabelled} cells with a time have no replicate in adata.obs[{key!r}]. Give them "
            "one, or remove them."
        )
    count = len(np.unique(codes[timed]))
    if timed.sum() < _FEWEST_CELLS_PER_REPLICATE * count:
        raise ValueError(
            f"adata.obs[{key!r}] has {count:,} labels for {timed.sum():,} cells. replicate_key "
            "names the donor, animal or experiment that many cells come from."
        )
    if count == 1:
        warn(f"adata.obs[{key!r}] has one replicate only, so cells stay the units of all tests.")
    else:
        info(f"    replicates: {describe(codes[timed], times[timed], conditions[timed])}")
    return as_categorical(codes, names)


def describe(replicates: Array, times: Array, conditions: Array) -> str:
    """Say how many replicates some cells have, and how they are paired."""
    table = pd.DataFrame({"replicate": replicates, "time": times, "condition": conditions})
    table = table.drop_duplicates()
    n_times = table.groupby("replicate")["time"].nunique()
    words = [f"{len(n_times)}"]
    if table["time"].nunique() > 1:
        words.append(_pairing(n_times > 1, "paired across times", "new at each time"))
    # Cells from before the conditions parted belong to none of them.
    later = table[table["condition"] != SHARED]
    if later["condition"].nunique() > 1:
        shared = later.groupby("replicate")["condition"].nunique() > 1
        words.append(_pairing(shared, "paired across conditions", "unpaired between conditions"))
    sampled = later.groupby(["condition", "replicate"]).size()
    possible = later.groupby("condition")["time"].nunique()
    n_incomplete = sampled.lt(possible, level="condition").groupby("replicate").any().sum()
    if (n_times > 1).any() and n_incomplete:
        words.append(f"{n_incomplete} missing at some times")
    return ", ".join(words)


def _pairing(recurring: pd.Series, paired: str, unpaired: str) -> str:
    """Choose the words by whether all, some or none of the replicates recur."""
    if recurring.all():
        return paired
    return f"partly {paired}" if recurring.any() else unpaired
