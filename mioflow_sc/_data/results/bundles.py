"""Bundles of trajectories: of the whole population, of chosen cells, and of lineages."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._core.arrays import Array, at_most, squared_distances
from ..._core.flow.model import Flow
from ..._core.snapshots import SHARED, Course, split_courses
from ..inputs.cells import find_names, groups_of
from ..messages import warn
from ..store.fit import Fit

N_PATHS = 500
_PATHS_PER_LINEAGE = 300
_ENOUGH_PATHS = 30
_GRID_TIMES = 101


@dataclass(frozen=True)
class Bundle:
    """Paths on a common grid of times, each through one observed cell."""

    times: Array
    paths: Array
    weights: Array
    cells: Array
    conditions: Array

    def entries(self, cell_names: pd.Index, condition_names: list[str]) -> dict[str, Any]:
        """Return the entries of `uns[key]` that store the bundle."""
        origins = pd.DataFrame({"cell": np.asarray(cell_names[self.cells], dtype=object)})
        if condition_names:
            origins["condition"] = pd.Categorical.from_codes(self.conditions, condition_names)
        origins.index = origins.index.astype(str)
        stored = {"times": self.times, "trajectories": self.paths, "weights": self.weights}
        return stored | {"origins": origins}


@dataclass(frozen=True)
class Paths:
    """The paths of one group, as far as it was sampled."""

    times: Array
    points: Array
    weights: Array
    cells: Array
    """The name of the cell that each passes through."""

    @property
    def mean(self) -> Array:
        shares = self.weights / self.weights.sum(axis=0)
        return np.asarray(np.einsum("pt,ptd->td", shares, self.points, dtype=float))


def time_grid(sampled: Array, n_times: int | None = None) -> Array:
    """Return `n_times` times that hold the sampled ones and resolve short intervals too."""
    n_times = n_times or max(_GRID_TIMES, 4 * len(sampled) - 3)
    if n_times < len(sampled):
        return np.linspace(sampled[0], sampled[-1], n_times)
    share = ((sampled - sampled[0]) / np.ptp(sampled) + np.linspace(0, 1, len(sampled))) / 2
    places = np.round(share * (n_times - len(sampled))) + np.arange(len(sampled))
    return np.asarray(np.interp(np.arange(n_times), places, sampled))


def spread_over(
    courses: list[Course], n_paths: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Draw cells evenly from all times and conditions; return them and their conditions.

    Paths through cells of every time reach states that a few cells of the first time would miss,
    and no path has to carry its errors over the whole range.
    """
    strata = [(cells, course.condition) for course in courses for cells in course.cells]
    chosen = []
    for done, (cells, condition) in enumerate(sorted(strata, key=lambda s: len(s[0]))):
        picked = at_most(cells, n_paths // (len(strata) - done), rng)
        chosen.append(np.stack([picked, np.full(len(picked), condition)]))
        n_paths -= len(picked)
    cells, conditions = np.concatenate(chosen, axis=1)
    order = np.argsort(cells, kind="stable")
    return cells[order], conditions[order]


def under_each_condition(cells: Array, conditions: Array, n_conditions: int) -> tuple[Array, Array]:
    """Repeat each shared cell once for every condition."""
    shared = conditions == SHARED
    repeats = np.where(shared, n_conditions, 1)
    codes = np.repeat(conditions, repeats)
    codes[codes == SHARED] = np.tile(np.arange(n_conditions), shared.sum())
    return np.repeat(cells, repeats), codes


def trace(
    flow: Flow,
    points: Array,
    times: Array,
    cells: Array,
    conditions: Array,
    grid: Array,
    rng: np.random.Generator,
) -> Bundle:
    """Follow cells over a grid. The weights of each time's cells have mean 1 at every grid time."""
    paths, weights = flow.paths(points[cells], times[cells], conditions, grid, rng)
    starts = np.stack([times[cells], conditions])
    origins = np.unique(starts, axis=1, return_inverse=True)[1].ravel()
    for origin in range(origins.max() + 1):
        weights[origins == origin] /= weights[origins == origin].mean(axis=0)
    return Bundle(grid, paths, weights, cells, conditions)


def grouped_paths(fit: Fit, groupby: str | None, groups: Any) -> dict[str, Paths]:
    """Return the stored paths as "all", or the paths of each condition or lineage."""
    if groupby is not None:
        return (
            _conditions(fit, groups)
            if groupby == fit.condition_key
            else _lineages(fit, groupby, groups)
        )
    if groups is not None:
        raise ValueError("groups= needs groupby=, the column of adata.obs that holds them.")
    fit.points  # noqa: B018 - stored paths mean nothing in a recomputed representation
    times, points, weights = (
        np.asarray(fit.record[k]) for k in ("times", "trajectories", "weights")
    )
    return {"all": Paths(times, points, weights, fit.record["origins"]["cell"].to_numpy())}


def population_means(fit: Fit) -> Array:
    """Return where the flow puts the mean of all cells at each sampled time.

    It does not rest on the stored paths, which the user may have narrowed to chosen cells.
    """
    rng, sampled = np.random.default_rng(0), fit.timeline.times
    chosen = spread_over(split_courses(fit.times, fit.conditions), 2 * N_PATHS, rng)
    bundle = trace(fit.flow, fit.points, fit.times, *chosen, sampled, rng)
    weights = bundle.weights.astype(float)
    for code in np.unique(bundle.conditions):
        # Each condition counts as much as it does among the observed cells of each time.
        members, rows = np.isin(fit.conditions, [code, SHARED]), bundle.conditions == code
        counts = np.array([(members & (fit.times == time)).sum() for time in sampled])
        weights[rows] *= (counts + 1e-9) / weights[rows].sum(axis=0)
    return Paths(sampled, bundle.paths, weights, bundle.cells).mean


def _follow(fit: Fit, cells: Array, conditions: Array, end: float) -> Paths:
    grid = time_grid(fit.timeline.times)
    rng = np.random.default_rng(0)
    bundle = trace(fit.flow, fit.points, fit.times, cells, conditions, grid[grid <= end], rng)
    return Paths(bundle.times, bundle.paths, bundle.weights, fit.adata.obs_names[cells].to_numpy())


def _conditions(fit: Fit, groups: Any) -> dict[str, Paths]:
    courses = {fit.model.condition_names[course.condition]: course for course in fit.courses}
    names = list(courses)
    chosen = names if groups is None else [names[i] for i in find_names(groups, names, "condition")]
    rng = np.random.default_rng(0)
    drawn = {name: spread_over([course], 2 * N_PATHS, rng) for name, course in courses.items()}
    return {name: _follow(fit, *drawn[name], courses[name].times[-1]) for name in chosen}


def _lineages(fit: Fit, groupby: str, groups: Any) -> dict[str, Paths]:
    codes, names = groups_of(fit.adata, groupby)
    present = [code for code in np.unique(codes[fit.timed]) if code >= 0]
    if groups is not None:
        chosen = [present[i] for i in find_names(groups, [names[c] for c in present], "group")]
    else:
        last = codes[fit.times == fit.timeline.times[-1]]
        chosen = [code for code in present if code in last]
    if not chosen:
        raise ValueError(
            f"No cell of the last time point has a group in adata.obs[{groupby!r}], or those "
            "cells are gone. Name the end states with groups=."
        )
    return {names[code]: _lineage(fit, (codes == code) & fit.timed, names[code]) for code in chosen}


def _lineage(fit: Fit, members: Array, name: str) -> Paths:
    """Trace a group's last cells back. A rare group also gets earlier cells that stay in it."""
    rng = np.random.default_rng(0)
    end = fit.times[members].max()
    cells = at_most(np.flatnonzero(members & (fit.times == end)), _PATHS_PER_LINEAGE, rng)
    earlier = np.flatnonzero(members & (fit.times < end) & (fit.conditions != SHARED))
    if len(cells) < _ENOUGH_PATHS and len(earlier):
        earlier = earlier[np.argsort(-fit.times[earlier], kind="stable")[:_PATHS_PER_LINEAGE]]
        start = (fit.points[earlier], fit.times[earlier], fit.conditions[earlier])
        arrived = fit.flow.paths(*start, np.array([end]), rng)[0][:, 0]
        rivals = at_most(np.flatnonzero(~members & (fit.times == end)), 5000, rng)
        nearest = squared_distances(arrived, fit.points[np.r_[cells, rivals]]).argmin(axis=1)
        cells = np.r_[cells, earlier[nearest < len(cells)][: _ENOUGH_PATHS - len(cells)]]
    if len(cells) < 5:
        warn(f"The lineage of {name!r} rests on {len(cells)} cells only.")
    chosen = under_each_condition(cells, fit.conditions[cells], fit.flow.n_conditions)
    paths = _follow(fit, *chosen, end)
    # Each end cell has one history, whatever its ancestors' growth was.
    return Paths(paths.times, paths.points, np.ones_like(paths.weights), paths.cells)
