"""Smooth curves that meet given values at the sampled times, and follow the flow between them."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.interpolate import CubicSpline, PchipInterpolator
from scipy.ndimage import gaussian_filter1d

from .._transport.routes import FRACTIONS
from .._utils.arrays import Array
from .model import Flow

_SOLVER_STEPS = 4
"""In each interval. Few suffice, as their error is taken out at the next sample. Set by hand."""


@dataclass(frozen=True)
class Motion:
    """How far the flow has carried n points, since the first of some sampled times."""

    knots: Array
    """Those times, warped."""
    grid: Array
    """The times of the curve, warped."""
    at_knots: Array
    """(n, n_knots, n_dims)."""
    at_grid: Array
    """(n, n_grid, n_dims)."""
    forwards: Array
    """(n, n_intervals, n_dims): the change over each interval, followed from its start."""
    backwards: Array
    """The same, followed back from its end."""

    def mean(self, rows: slice) -> Motion:
        """Return the motion of the mean of some of the points."""
        arrays = (self.at_knots, self.at_grid, self.forwards, self.backwards)
        means = (values[rows].mean(axis=0, keepdims=True) for values in arrays)
        return Motion(self.knots, self.grid, *means)

    def through(self, values: Array, loadings: Array | None = None) -> Array:
        """Return curves y(t) = m(t) L + r(t) that meet the (n, n_knots, n_features) `values`.

        m is the motion, and L the (n_dims, n_features) `loadings`. r interpolates what they miss.
        """
        at_knots = self.at_knots if loadings is None else self.at_knots @ loadings
        at_grid = self.at_grid if loadings is None else self.at_grid @ loadings
        return at_grid + interpolate(self.knots, values - at_knots, self.grid, axis=1)


def interpolate(knots: Array, values: Array, grid: Array, axis: int = 0) -> Array:
    """Interpolate smoothly and without overshoot. Beyond the knots the values stay as they are."""
    if len(knots) == 1:
        return np.repeat(values, len(grid), axis=axis)
    with np.errstate(over="ignore"):  # Slopes that are all but zero.
        curve = PchipInterpolator(knots, values, axis=axis)
    return curve(grid.clip(knots[0], knots[-1]))


def reroute(paths: Array, fractions: Array, ends: Array, offsets: Array) -> Array:
    """Lead (n, n_grid, n_dims) paths of one interval along detours.

    `fractions` says how far through the interval each time is, and `ends` are (n, 2, n_dims). A
    detour is the straight line plus its `offsets` at `FRACTIONS`, with its corners rounded.
    """
    u = fractions[:, None]
    lines = ends[:, :1] + u * (ends[:, 1:] - ends[:, :1])
    rounded = gaussian_filter1d(offsets, 1, axis=1, mode="constant")
    padded = np.pad(rounded, ((0, 0), (1, 1), (0, 0)))
    detours = lines + CubicSpline(np.r_[0, FRACTIONS, 1], padded, axis=1)(fractions)
    # This is near 1 but at the ends. There a path stays as it was, and so has no corner at a cell.
    plateau = (1 - (2 * u - 1) ** 8) ** 2
    return paths + plateau * (detours - paths)


def follow(
    flow: Flow,
    anchors: Array,
    times: Array,
    condition: int,
    grid: Array,
    rng: np.random.Generator,
    skipped: tuple[float, ...] = (),
) -> Motion:
    """Follow (n, n_times, n_dims) `anchors`, each as far as the neighbouring times.

    An ODE leaves the cells when it is run forwards through a split or backwards through a merge.
    So each half of an interval leans on the nearer end, and no error outlasts its interval:

        m(u) = e(u) (F(1) + B(1)) / 2 + (1 − e(u)) (F(u) − e(u) F(1)) + e(u) (B(u) − e(u) B(1))

    F and B are the changes since the interval's start, as followed forwards and backwards, and
    e(u) = 3u² − 2u³. Across a `skipped` time, whose sample missed these cells, both are taken as 0.
    """
    n_points, n_times, n_dims = anchors.shape
    motion = Motion(
        knots=flow.warp(times),
        grid=flow.warp(grid.clip(times[0], times[-1])),
        at_knots=np.zeros(anchors.shape, dtype=np.float32),
        at_grid=np.zeros((n_points, len(grid), n_dims), dtype=np.float32),
        forwards=np.zeros((n_points, n_times - 1, n_dims), dtype=np.float32),
        backwards=np.zeros((n_points, n_times - 1, n_dims), dtype=np.float32),
    )
    if n_times == 1:
        return motion
    # All intervals, in both directions, go through one call of the solver.
    points = np.stack([anchors[:, :-1], anchors[:, 1:]]).reshape(-1, n_dims)
    starts = np.array([motion.knots[:-1], motion.knots[1:]])[:, None].repeat(n_points, axis=1)
    ends = starts[::-1]
    moved = flow.displacements(points, starts.ravel(), ends.ravel(), condition, _SOLVER_STEPS, rng)
    moved = moved.reshape(*starts.shape, _SOLVER_STEPS + 1, n_dims)
    # A spline through unit vectors gives the weights of the solver's steps at any u.
    unit = np.eye(_SOLVER_STEPS + 1)
    spline = CubicSpline(np.linspace(0, 1, len(unit)), unit)
    for k, (start, end) in enumerate(pairwise(motion.knots)):
        known = not any(times[k] < time < times[k + 1] for time in skipped)
        ahead = known * (moved[0, :, k] - moved[0, :, k, :1])
        behind = known * (moved[1, :, k, ::-1] - moved[1, :, k, -1:])
        motion.forwards[:, k] = ahead[:, -1]
        motion.backwards[:, k] = behind[:, -1]
        change = (ahead[:, -1:] + behind[:, -1:]) / 2
        motion.at_knots[:, k + 1] = motion.at_knots[:, k] + change[:, 0]

        inside = (motion.grid >= start) & (motion.grid <= end)
        u = (motion.grid[inside] - start) / (end - start)
        ease = (u * u * (3 - 2 * u))[:, None]
        weights = spline(u) - ease * unit[-1]
        bend = ((1 - ease) * weights).astype(np.float32) @ ahead
        bend += (ease * weights).astype(np.float32) @ behind
        eased = motion.at_knots[:, k, None] + ease.astype(np.float32) * change
        motion.at_grid[:, inside] = eased + bend
    return motion
