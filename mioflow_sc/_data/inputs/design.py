"""The design of an experiment: times, conditions and prior growth, checked before any fit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._core.arrays import Array
from ..._core.snapshots import SHARED, Course, split_courses
from ..messages import info, listing, warn
from .cells import column, groups_of
from .times import Timeline, read_times

_FEW_CELLS = 10


@dataclass(frozen=True)
class Design:
    """What is known of each cell apart from its expression."""

    times: Array
    timeline: Timeline
    conditions: Array
    condition_names: list[str]
    prior: Array | None
    courses: list[Course]


def read_design(
    adata: AnnData,
    time_key: str,
    times: Mapping[Any, float] | None,
    condition_key: str | None,
    growth: bool | str,
) -> Design:
    """Read the design, and refuse one that no flow can be fitted to."""
    cell_times, timeline = read_times(adata, time_key, times)
    if len(timeline.times) < 2:
        raise ValueError(
            f"A fit needs at least two time points, and adata.obs[{time_key!r}] has "
            f"{len(timeline.times)}: {listing(timeline.labels)}. Pass the column that says when "
            "each cell was sampled, or make one from pseudotime with mf.pp.bin_time."
        )
    if (n_cells := int((~np.isnan(cell_times)).sum())) < 4:
        raise ValueError(f"A fit needs at least four cells with a time, and there are {n_cells}.")
    names = _condition_names(adata, condition_key, cell_times)
    conditions = condition_codes(adata, condition_key, names)
    courses = split_courses(cell_times, conditions)
    for course in courses:
        which = f" of {names[course.condition]!r}" if names else ""
        for time, cells in zip(course.times, course.cells, strict=True):
            if len(cells) < _FEW_CELLS:
                warn(
                    f"Only {len(cells)} cells{which} were sampled at {timeline.label(time)!r}. "
                    "All paths pass through them, so trust the result less around that time."
                )
    prior = _prior(adata, growth, cell_times)
    return Design(cell_times, timeline, conditions, names, prior, courses)


def condition_codes(adata: AnnData, condition_key: str | None, names: list[str]) -> Array:
    """Return each cell's place in `names`, and `SHARED` for cells of no condition there."""
    if condition_key is None:
        return np.zeros(adata.n_obs, dtype=int)
    codes, labels = groups_of(adata, condition_key)
    places = [names.index(label) if label in names else SHARED for label in labels]
    return np.asarray(np.array([*places, SHARED])[codes])


def _condition_names(adata: AnnData, condition_key: str | None, times: Array) -> list[str]:
    """Return the conditions that have cells after the first time; any other label is shared."""
    if condition_key is None:
        return []
    codes, labels = groups_of(adata, condition_key)
    later = times > np.nanmin(times)
    if unlabelled := int((codes[later] < 0).sum()):
        raise ValueError(
            f"{unlabelled} cells after the first time point have no condition in "
            f"adata.obs[{condition_key!r}]. Give them one, or remove them."
        )
    names = [labels[code] for code in np.unique(codes[later])]
    info(f"    conditions: {listing(names)}")
    return names


def _prior(adata: AnnData, growth: bool | str, times: Array) -> Array | None:
    if isinstance(growth, bool | np.bool_):
        return None
    if not isinstance(growth, str):
        raise TypeError("growth must be True, False, or the name of a column of adata.obs.")
    rates = pd.to_numeric(column(adata, growth).astype(object), errors="coerce").to_numpy(float)
    if gaps := int((~np.isfinite(rates) & ~np.isnan(times)).sum()):
        raise ValueError(
            f"adata.obs[{growth!r}] has no finite number for {gaps} cells. Fill them in: 0 is no "
            "growth, and negative rates mean death."
        )
    return np.asarray(rates)
