"""Smooth curves that meet given values at the sampled times, and follow the flow between them."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.interpolate import CubicSpline, PchipInterpolator
from scipy.ndimage import gaussian_filter1d

from .._transport.routes import STOPS
from .._utils.arrays import Array
from .model import Flow

_STEPS = 4
"""Of the solver in each interval. Few suffice, as its error is taken out at the next sample."""


@dataclass(frozen=True)
class Motion:
    """How far the flow carries things, from the first of some sampled times on."""

    knots: Array
    """Those times, in the flow's ticks."""
    ticks: Array
    """The times of the curve, in ticks."""
    at_knots: Array
    """Things × knots × dimensions."""
    at_ticks: Array
    forwards: Array
    """Things × intervals × dimensions: the change over each interval, followed from its start."""
    backwards: Array
    """The same, followed back from its end."""

    def mean(self, rows: slice) -> Motion:
        """Return the motion of the mean of some of the things."""
        parts = (self.at_knots, self.at_ticks, self.forwards, self.backwards)
        return Motion(
            self.knots, self.ticks, *(part[rows].mean(0, keepdims=True) for part in parts)
        )

    def through(self, values: Array, loadings: Array | None = None) -> Array:
        """Return curves that meet things × knots × features `values`.

        They change as the flow does, seen through `loadings`. What that misses is spread between
        the knots.
        """
        at_knots, at_ticks = (
            part if loadings is None else part @ loadings for part in (self.at_knots, self.at_ticks)
        )
        return at_ticks + interpolate(self.knots, values - at_knots, self.ticks, axis=1)


def interpolate(knots: Array, values: Array, places: Array, axis: int = 0) -> Array:
    """Interpolate smoothly and without overshoot. Beyond the knots the values stay as they are."""
    if len(knots) == 1:
        return np.repeat(values, len(places), axis=axis)
    with np.errstate(over="ignore"):  # Slopes that are all but zero.
        curve = PchipInterpolator(knots, values, axis=axis)
    return np.asarray(curve(places.clip(knots[0], knots[-1])))


def rerouted(paths: Array, shares: Array, ends: Array, offsets: Array) -> Array:
    """Lead paths × times × dimensions of one interval along detours.

    `shares` says how far through the interval each time is, and `ends` are paths × 2 × dimensions.
    A detour is the straight line plus its `offsets` at `STOPS`, with its corners rounded. Next to a
    cell the path stays as it was, so that it has no corner there either.
    """
    u = shares[:, None]
    lines = ends[:, :1] + u * (ends[:, 1:] - ends[:, :1])
    rounded = gaussian_filter1d(offsets, 1, axis=1, mode="constant")
    padded = np.pad(rounded, ((0, 0), (1, 1), (0, 0)))
    detours = lines + CubicSpline(np.r_[0, STOPS, 1], padded, axis=1)(shares)
    plateau = (1 - (2 * u - 1) ** 8) ** 2
    return np.asarray(paths + plateau * (detours - paths))


def follow(
    flow: Flow,
    anchors: Array,
    times: Array,
    condition: int,
    grid: Array,
    rng: np.random.Generator,
    skipped: tuple[float, ...] = (),
) -> Motion:
    """Follow things × times × dimensions `anchors`, each as far as the neighbouring times.

    An ODE leaves the cells when it is run forwards through a split or backwards through a merge.
    So each half of an interval leans on the nearer end, and no error outlasts its interval.
    Across a `skipped` time, whose sample missed these things, the flow knows nothing of them.
    """
    knots, ticks = flow.warp(times), flow.warp(grid.clip(times[0], times[-1]))
    at_knots = np.zeros(anchors.shape, dtype=np.float32)
    at_ticks = np.zeros((len(anchors), len(grid), anchors.shape[2]), dtype=np.float32)
    forwards, backwards = np.zeros_like(at_knots[:, 1:]), np.zeros_like(at_knots[:, 1:])
    if len(times) == 1:
        return Motion(knots, ticks, at_knots, at_ticks, forwards, backwards)
    # All intervals, in both directions, go through one call of the solver.
    starts = np.stack([anchors[:, :-1], anchors[:, 1:]])
    intervals = np.array([knots[:-1], knots[1:]])[:, None].repeat(len(anchors), axis=1)
    way = (intervals.ravel(), intervals[::-1].ravel(), condition, _STEPS, rng)
    moved = flow.changes(starts.reshape(-1, anchors.shape[2]), *way)
    moved, stops = moved.reshape(*starts.shape[:3], _STEPS + 1, -1), np.linspace(0, 1, _STEPS + 1)
    for k, (start, end) in enumerate(pairwise(times)):
        ahead, behind, span = moved[0, :, k], moved[1, :, k, ::-1], knots[k + 1] - knots[k]
        known = not any(start < time < end for time in skipped)
        ahead, behind = known * (ahead - ahead[:, :1]), known * (behind - behind[:, :1])
        forwards[:, k], backwards[:, k] = ahead[:, -1], behind[:, -1]
        change = (ahead[:, -1:] + behind[:, -1:]) / 2
        at_knots[:, k + 1] = at_knots[:, k] + change[:, 0]

        inside = (ticks >= knots[k]) & (ticks <= knots[k + 1])
        u = (ticks[inside] - knots[k]) / span
        spline = CubicSpline(stops, np.eye(len(stops)))(u)
        ease = (u * u * (3 - 2 * u))[:, None]
        # This leaves of a path its bend: what it does besides easing from one end to the other.
        bend = spline - ease * np.eye(len(stops))[-1]
        bends = ((1 - ease) * bend).astype(np.float32) @ ahead + (ease * bend).astype(
            np.float32
        ) @ behind
        at_ticks[:, inside] = at_knots[:, k, None] + ease.astype(np.float32) * change + bends
    return Motion(knots, ticks, at_knots, at_ticks, forwards, backwards)
