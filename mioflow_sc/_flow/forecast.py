"""Motion past the samples, which fades as fast as earlier motion failed to last."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from .._transport.design import TimeSeries
from .._utils.arrays import Array, at_most, split_rows
from .model import Flow

_MEAN_CELLS = 10_000
"""Cells of each time that give its mean. It bounds the time."""
_MOVED_CELLS = 256
"""Cells of each time that show how the flow moves it. It bounds the time."""
_DAMPINGS = np.linspace(0, 0.9, 91)
"""The values of ρ that are tried. At the largest, cells go on for nine intervals' worth."""


def damped_trend(damping: Array | float, horizon: Array | float) -> Array:
    """Return g = ρ + ρ² + … + ρʰ, the damped trend of Gardner and McKenzie (1985).

    After h intervals of the last one's length, cells have moved g times as far as they did in it.
    """
    return damping * (1 - np.power(damping, horizon)) / (1 - damping)


@dataclass(frozen=True)
class Forecast:
    """Each array has the axes (n_conditions, 2 sides, 2, ...). The sides are before and after."""

    times: Array
    """The outermost sampled time, and the one beside it."""
    damping: Array
    """ρ of the mean, and ρ of each cell's deviation from it."""
    steps: Array
    """The mean step out to the outermost time: as the samples have it, and as the flow does."""

    @classmethod
    def still(cls, flow: Flow) -> Forecast:
        """Return the forecast that nothing moves."""
        times = np.tile(flow.warp.times[[[0, 1], [-1, -2]]], (flow.n_conditions, 1, 1))
        return cls(times, np.zeros(times.shape), np.zeros((*times.shape, flow.space.n_dims)))

    @classmethod
    def from_flow(cls, flow: Flow, points: Array, time_series: list[TimeSeries]) -> Forecast:
        """Learn ρ by setting the step out of each interior time against the step into it.

        For the mean those are the shifts between the samples, and for the deviations the flow gives
        them. Two times show nothing of whether motion lasts, so then cells stand still.
        """
        forecast = cls.still(flow)
        rng = np.random.default_rng(0)
        for series in time_series:
            times = series.times
            code = series.condition
            forecast.times[code] = times[[[0, 1], [-1, -2]]]
            if len(times) < 3:
                continue
            means = [points[at_most(c, _MEAN_CELLS, rng)].mean(0, float) for c in series.cells]
            samples = [points[at_most(cells, _MOVED_CELLS, rng)] for cells in series.cells]
            shifts = np.diff(means, axis=0)
            ahead = _steps(flow, samples[:-1], code, times[:-1], times[1:])
            back = _steps(flow, samples[1:], code, times[1:], times[:-1])
            forecast.steps[code, 0] = -shifts[0], -ahead[0].mean(axis=0)
            forecast.steps[code, 1] = shifts[-1], -back[-1].mean(axis=0)

            into = [steps.mean(axis=0) - steps for steps in back[:-1]]
            out = [steps - steps.mean(axis=0) for steps in ahead[1:]]
            gaps = np.diff(times)
            for part, pairs in enumerate([pairwise(shifts), zip(into, out, strict=True)]):
                rows = [(np.vdot(a, a), np.vdot(a, b), np.vdot(b, b)) for a, b in pairs]
                products = np.array(rows, dtype=float)
                forecast.damping[code, 0, part] = fit_damping(
                    products[:, ::-1], gaps[:-1] / gaps[1:]
                )
                forecast.damping[code, 1, part] = fit_damping(products, gaps[1:] / gaps[:-1])
        return forecast


def fit_damping(products: Array, horizons: Array) -> float:
    """Return the ρ that minimises Σ ‖b − g a‖² / (‖a‖² + ‖b‖²), shrunk for what it leaves.

    `products` is (K, 3), with a·a, a·b and b·b of K pairs of consecutive steps. If a share u of the
    sum at ρ = 0 is left, ρ is multiplied by 1 − √u / (K + 1).
    """
    aa, ab, bb = products.T / (products[:, 0] + products[:, 2] + 1e-30)
    g = damped_trend(_DAMPINGS[:, None], horizons)
    errors = (bb - 2 * g * ab + g**2 * aa).sum(axis=1).clip(0)
    left = errors.min() / (errors[0] + 1e-30)
    return float(_DAMPINGS[errors.argmin()] * (1 - left**0.5 / (len(horizons) + 1)))


def _steps(
    flow: Flow, samples: list[Array], condition: int, starts: Array, ends: Array
) -> list[Array]:
    """Return how far the flow moves each sample of points, from its start to its end time."""
    sizes = list(map(len, samples))
    starts = flow.warp(starts).repeat(sizes)
    ends = flow.warp(ends).repeat(sizes)
    rng = np.random.default_rng(0)
    moved = flow.displacements(np.concatenate(samples), starts, ends, condition, 3, rng)
    return split_rows(moved[:, -1], sizes)


def move_points(
    flow: Flow,
    forecast: Forecast | None,
    points: Array,
    times: Array,
    conditions: Array,
    target: float,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """Return where points of some times and conditions are at `target`, and their masses.

    With a forecast, the flow takes them only as far as their condition was sampled. From there the
    mass stays, and a point x moves by g(ρ₁) m + g(ρ₂) (d(x) − d̄). m is the last shift of the mean,
    and d the point's own last step.
    """
    if forecast is None:
        paths, gains = flow.paths(points, times, conditions, np.array([target]), rng)
        return paths[:, 0], gains[:, 0]
    first, last = forecast.times[conditions, :, 0].T
    stops = np.clip(target, np.minimum(first, times), np.maximum(last, times))
    moved = np.empty(points.shape, np.float32)
    masses = np.empty(len(points), np.float32)
    for stop in np.unique(stops):
        rows = stops == stop
        paths, gains = flow.paths(points[rows], times[rows], conditions[rows], stop[None], rng)
        moved[rows] = paths[:, 0]
        masses[rows] = gains[:, 0]
        if stop == target:
            continue
        side = int(target > stop)
        for code in np.unique(conditions[rows]):
            cells = rows & (conditions == code)
            edge, inner = forecast.times[code, side]
            shift, mean_step = forecast.steps[code, side]
            g = damped_trend(forecast.damping[code, side], abs((target - stop) / (edge - inner)))
            (back,) = _steps(flow, [moved[cells]], code, edge[None], inner[None])
            moved[cells] += g[0] * shift - g[1] * (back + mean_step)
    return moved, masses
