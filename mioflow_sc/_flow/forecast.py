"""Motion past the samples, which fades as fast as earlier motion failed to last."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from .._transport.design import TimeSeries
from .._utils.arrays import Array, at_most
from .model import Flow

_AVERAGED, _FOLLOWED = 10_000, 256
"""So many cells of each time give its mean, and show how the flow moves it."""
_DAMPINGS = np.linspace(0, 0.9, 91)
_STEPS = 3


def carried(damping: Array | float, horizon: Array | float) -> Array:
    """Return g = ρ + ρ² + … + ρʰ, the damped trend of Gardner and McKenzie (1985).

    After h intervals of the last one's length, cells have moved g times as far as they did in it.
    """
    return np.asarray(damping * (1 - np.power(damping, horizon)) / (1 - damping))


@dataclass(frozen=True)
class Forecast:
    """Each array starts with the axes conditions × (before the first sample, after the last)."""

    times: Array
    """The outermost sampled time, and the one beside it."""
    damping: Array
    """ρ of the mean, and ρ of each cell's deviation from it."""
    steps: Array
    """The mean step out to the outermost time: as the samples have it, and as the flow does."""

    @classmethod
    def still(cls, flow: Flow, n_dims: int) -> Forecast:
        """Return the forecast that nothing moves."""
        times = np.tile(flow.warp.times[[[0, 1], [-1, -2]]], (flow.n_conditions, 1, 1))
        return cls(times, np.zeros(times.shape), np.zeros((*times.shape, n_dims)))

    @classmethod
    def from_flow(cls, flow: Flow, points: Array, time_series: list[TimeSeries]) -> Forecast:
        """Learn ρ by setting the step out of each interior time against the step into it.

        For the mean those are the shifts between the samples, and for the deviations the flow gives
        them. Two times show nothing of whether motion lasts, so then cells stand still.
        """
        found, rng = cls.still(flow, points.shape[1]), np.random.default_rng(0)
        for series in time_series:
            times, code = series.times, series.condition
            found.times[code] = times[[[0, 1], [-1, -2]]]
            if len(times) < 3:
                continue
            means = [points[at_most(own, _AVERAGED, rng)].mean(0, float) for own in series.cells]
            cells = [points[at_most(own, _FOLLOWED, rng)] for own in series.cells]
            shifts, gaps, pairs = np.diff(means, axis=0), np.diff(times), list(pairwise(times))
            ahead = _steps(flow, cells[:-1], code, pairs)
            back = _steps(flow, cells[1:], code, [pair[::-1] for pair in pairs])
            found.steps[code] = [-shifts[0], -ahead[0].mean(0)], [shifts[-1], -back[-1].mean(0)]
            into = [own.mean(axis=0) - own for own in back[:-1]]
            out = [own - own.mean(axis=0) for own in ahead[1:]]
            for part, steps in enumerate([pairwise(shifts), zip(into, out, strict=True)]):
                products = np.array([_products(*own) for own in steps])
                found.damping[code, 0, part] = _fitted(products[:, ::-1], gaps[:-1] / gaps[1:])
                found.damping[code, 1, part] = _fitted(products, gaps[1:] / gaps[:-1])
        return found

    def move(
        self,
        flow: Flow,
        points: Array,
        times: Array,
        conditions: Array,
        target: float,
        rng: np.random.Generator,
    ) -> tuple[Array, Array]:
        """Return where points are at a time, and their masses, which stay as the samples end.

        The flow takes them as far as their condition was sampled. From there a point x moves by
        g(ρ₁) m + g(ρ₂) (d(x) − d̄), where m is the last shift of the mean, and d its own last step.
        """
        first, last = self.times[conditions, :, 0].T
        stops = np.clip(target, np.minimum(first, times), np.maximum(last, times))
        moved, masses = np.empty(points.shape, np.float32), np.empty(len(points), np.float32)
        for stop in np.unique(stops):
            rows = stops == stop
            start = (points[rows], times[rows], conditions[rows])
            paths, gains = flow.paths(*start, np.array([stop]), rng)
            moved[rows], masses[rows] = paths[:, 0], gains[:, 0]
            for code in np.unique(conditions[rows]) if stop != target else ():
                own, side = rows & (conditions == code), int(target > stop)
                (edge, inner), (shift, usual) = self.times[code, side], self.steps[code, side]
                shares = carried(self.damping[code, side], abs((target - stop) / (edge - inner)))
                (back,) = _steps(flow, [moved[own]], code, [(edge, inner)])
                moved[own] += shares[0] * shift - shares[1] * (back + usual)
        return moved, masses


def _products(before: Array, after: Array) -> tuple[float, float, float]:
    return (
        float(np.vdot(before, before)),
        float(np.vdot(before, after)),
        float(np.vdot(after, after)),
    )


def _fitted(products: Array, horizons: Array) -> float:
    """Return the ρ that minimises Σ ‖b − g a‖² / (‖a‖² + ‖b‖²), shrunk for what it leaves.

    With K pairs of steps a and b, and a share u of the sum at ρ = 0 left, the factor is
    1 − √u / (K + 1).
    """
    before, both, after = products.T / (products[:, 0] + products[:, 2] + 1e-30)
    shares = carried(_DAMPINGS[:, None], horizons)
    errors = (after - 2 * shares * both + shares**2 * before).sum(axis=1).clip(0)
    left = errors.min() / (errors[0] + 1e-30)
    return float(_DAMPINGS[errors.argmin()] * (1 - left**0.5 / (len(horizons) + 1)))


def _steps(
    flow: Flow, cells: list[Array], condition: int, ways: Sequence[tuple[float, float]]
) -> list[Array]:
    """Return how far the flow moves each set of cells, from the first of two times to the other."""
    sizes, rng = list(map(len, cells)), np.random.default_rng(0)
    starts, ends = flow.warp(np.array(ways)).repeat(sizes, axis=0).T
    moved = flow.changes(np.concatenate(cells), starts, ends, condition, _STEPS, rng)[:, -1]
    return np.split(moved, np.cumsum(sizes)[:-1])


def predicted(
    flow: Flow,
    forecast: Forecast | None,
    start: tuple[Array, Array, Array],
    target: float,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """Return the places and masses at a time, of points with their times and conditions."""
    if forecast is not None:
        return forecast.move(flow, *start, target, rng)
    paths, masses = flow.paths(*start, np.array([target]), rng)
    return paths[:, 0], masses[:, 0]
