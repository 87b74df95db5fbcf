"""The fitted flow, and how it moves points in the user's space and unit of time."""

from __future__ import annotations

from itertools import pairwise

import numpy as np
import torch
from scipy.interpolate import CubicHermiteSpline, PchipInterpolator
from torch import nn

from .._mioflow.autoencoder import Space
from .._mioflow.networks import DivergedError
from .._mioflow.ode import Field, Intervals, TimeNetwork, solve
from .._options import Dynamics
from .._transport.design import SHARED
from .._utils.arrays import Array, chunks
from .._utils.tensors import CPU, array, one_thread, tensor
from .._utils.threads import in_threads

_N_PROJECTIONS = 64
"""Random directions on which the sliced Wasserstein distance is taken. It bounds the time."""
_STEPS_PER_INTERVAL = 8
"""The fewest solver steps of a prediction in a mean interval. Training makes do with fewer. Set by
hand."""
_CHUNK_CELLS = 2048
"""Cells that are moved at once. It bounds memory."""
_GROWTH_NETWORK = Dynamics(hidden=(32, 32), layer_norm=False)
"""Stored fits do not record this shape, so it cannot change without a new format."""


def natural_end_slope(chord: Array, inner_slope: Array) -> Array:
    """Return the slope at the end of a cubic that leaves it without curvature there."""
    return 1.5 * chord - 0.5 * inner_slope


class TimeWarp:
    """A smooth rising map from the user's time to the field's, in which a mean interval is 1.

    Warped time runs faster where the population changes faster.
    """

    def __init__(self, times: Array, warped: Array) -> None:
        self.times = times
        self.warped = warped
        slopes = PchipInterpolator(times, warped)(times, 1)
        # PCHIP can end with a slope of 0, at which no cell could move.
        chords = np.diff(warped) / np.diff(times)
        slopes[[0, -1]] = natural_end_slope(chords[[0, -1]], slopes[[1, -2]])
        self._spline = CubicHermiteSpline(times, warped, slopes)

    def __call__(self, times: Array) -> Array:
        inside = np.clip(times, self.times[0], self.times[-1])
        return self._spline(inside) + (times - inside) * self.rate(inside)

    def rate(self, times: Array) -> Array:
        """Return the slope of the map. Outside the sampled range it stays as it was."""
        return self._spline(np.clip(times, self.times[0], self.times[-1]), 1)


def learn_warp(samples: list[tuple[Array, Array]], rng: np.random.Generator) -> TimeWarp:
    """Give each interval a length in proportion to √(duration × distance moved).

    `samples` holds each condition's times, and its (n_times, n_cells, n_state) states. The distance
    is the sliced Wasserstein one, which grows as a shift does. So steady motion is not warped.
    """
    all_times = np.unique(np.concatenate([times for times, _ in samples]))
    speeds = np.full((len(samples), len(all_times) - 1), np.nan)
    directions = rng.standard_normal((samples[0][1].shape[2], _N_PROJECTIONS), dtype=np.float32)
    for speed, (times, states) in zip(speeds, samples, strict=True):
        quantiles = (np.sort((cells @ directions).T) for cells in states)
        for (start, end), (before, after) in zip(pairwise(times), pairwise(quantiles), strict=True):
            distance = np.sqrt(np.square(after - before).mean(dtype=float)) + 1e-3
            # One interval of this condition may span several of another's.
            speed[(all_times[:-1] >= start) & (all_times[1:] <= end)] = distance / (end - start)
    lengths = np.diff(all_times) * np.sqrt(np.nanmean(speeds, axis=0))
    return TimeWarp(all_times, np.r_[0, np.cumsum(lengths / lengths.mean())])


class Flow(nn.Module):
    """The networks of a fit, with the warp of their time."""

    def __init__(
        self,
        space: Space,
        warp: TimeWarp,
        n_conditions: int,
        dynamics: Dynamics,
        growth: bool,
        rng: np.random.Generator,
    ) -> None:
        super().__init__()
        self.space = space
        self.warp = warp
        self.n_conditions = n_conditions
        n_intervals = len(warp.times) - 1
        self.mean_interval = float(np.ptp(warp.times)) / n_intervals
        self.field = Field(space.n_state, warp.warped, n_conditions, dynamics, rng)
        self.growth = (
            TimeNetwork(space.n_state, 1, n_intervals, n_conditions, _GROWTH_NETWORK, rng)
            if growth
            else None
        )

    def growth_rate(
        self, state: torch.Tensor, warped: torch.Tensor, condition: torch.Tensor
    ) -> torch.Tensor:
        """Return the (n, 1) growth rates r, per unit of the user's time."""
        if self.growth is None:
            return torch.zeros_like(warped)
        return self.growth(state[:, : self.space.n_state], warped, condition) / self.mean_interval

    def log_growth(
        self, path: torch.Tensor, intervals: Intervals, duration: torch.Tensor | float
    ) -> torch.Tensor:
        """Return ∫ r dt along each of a solver's paths, by the midpoint rule."""
        steps = len(path) - 1
        rates = []
        for step, (before, after) in enumerate(pairwise(path)):
            midway = intervals.start + (step + 0.5) / steps * intervals.length
            rates.append(self.growth_rate((before + after) / 2, midway, intervals.condition))
        return (torch.stack(rates).mean(dim=0) * duration)[:, 0]

    @torch.no_grad()
    def paths(
        self, points: Array, times: Array, conditions: Array, grid: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Follow each point from its own time to all times of a rising grid.

        Returns (n_points, n_grid, n_dims), and the mass of each path relative to its start.
        """
        paths = np.empty((len(points), len(grid), points.shape[1]), dtype=np.float32)
        gains = np.empty((len(points), len(grid)), dtype=np.float32)
        with one_thread():
            for rows in chunks(len(points), _CHUNK_CELLS):
                start = self.space.encode(tensor(points[rows]))
                states, gains[rows] = self._sweep(start, times[rows], conditions[rows], grid, rng)
                # Only the change is decoded, so a path keeps what the autoencoder loses.
                change = self.space.decode(states) - self.space.decode(start)[:, None]
                at_start = (times[rows, None] == grid)[:, :, None]
                paths[rows] = points[rows, None] + np.where(at_start, 0, array(change))
        if not np.isfinite(paths).all():
            raise DivergedError("The flow")
        return paths, np.exp(np.clip(gains, -30, 30))

    def _sweep(
        self,
        start: torch.Tensor,
        times: Array,
        conditions: Array,
        grid: Array,
        rng: np.random.Generator,
    ) -> tuple[torch.Tensor, Array]:
        """Walk the grid forwards and then backwards, taking up each point at its own time."""
        states = start[:, None].repeat(1, len(grid), 1)
        gains = start.new_zeros(states.shape[:2])
        stop_times = np.unique(np.concatenate([grid, times, self.warp.times]))
        stops = list(zip(stop_times, self.warp(stop_times), strict=True))
        codes = torch.tensor(conditions, dtype=torch.long, device=CPU)
        resolution = max(_STEPS_PER_INTERVAL, self.field.dynamics.solver_steps)
        columns = {time: column for column, time in enumerate(grid)}
        for sign, limit in ((1, grid[-1]), (-1, grid[0])):
            state = self.field.augment(start).clone()
            gain = torch.zeros_like(start[:, 0])
            for (time, warped), (next_time, next_warped) in pairwise(stops[::sign]):
                rows = torch.from_numpy(np.flatnonzero(sign * times <= sign * time))
                if sign * next_time > sign * limit or not len(rows):
                    continue
                steps = int(np.clip(np.ceil(abs(next_warped - warped) * resolution), 1, 1000))
                intervals = Intervals(
                    start.new_full((len(rows), 1), warped),
                    start.new_full((len(rows), 1), next_warped),
                    codes[rows],
                )
                path = solve(self.field, state[rows], intervals, steps, rng)
                state[rows] = path[-1]
                if self.growth is not None:
                    gain[rows] += self.log_growth(path, intervals, float(next_time - time))
                if next_time in columns:
                    states[rows, columns[next_time]] = path[-1, :, : self.space.n_state]
                    gains[rows, columns[next_time]] = gain[rows]
        return states, array(gains)

    def displacements(
        self,
        points: Array,
        starts: Array,
        ends: Array,
        condition: int,
        steps: int,
        rng: np.random.Generator,
    ) -> Array:
        """Return how far each point moves between its warped times: (n, steps + 1, n_dims)."""

        @torch.no_grad()
        def move(rows: slice, seed: int) -> Array:
            state = self.field.augment(self.space.encode(tensor(points[rows])))
            codes = torch.full((len(state),), condition, device=CPU)
            intervals = Intervals(tensor(starts[rows, None]), tensor(ends[rows, None]), codes)
            path = solve(self.field, state, intervals, steps, np.random.default_rng(seed))
            path = self.space.decode(path[..., : self.space.n_state])
            return array(path - path[0]).swapaxes(0, 1)

        parts = list(chunks(len(points), _CHUNK_CELLS))
        seeds = rng.integers(2**63, size=len(parts))  # Threads must not share a generator.
        with one_thread():
            moved = np.concatenate(in_threads(move, parts, seeds))
        if not np.isfinite(moved).all():
            raise DivergedError("The flow")
        return moved

    @torch.no_grad()
    def rates(self, points: Array, times: Array, conditions: Array) -> tuple[Array, Array]:
        """Return each point's velocity and growth rate, per unit of the user's time.

        A point that all conditions share gets their mean, and one without a time NaN.
        """
        timed = ~np.isnan(times)
        velocity = np.zeros(points.shape, np.float32)
        growth = np.zeros(len(points), np.float32)
        velocity[~timed] = growth[~timed] = np.nan
        shares = np.where(conditions == SHARED, 1 / self.n_conditions, 1)
        for code in range(self.n_conditions):
            cells = np.flatnonzero(timed & np.isin(conditions, [code, SHARED]))
            for chunk in chunks(len(cells), 4096):
                rows = cells[chunk]
                state = self.space.encode(tensor(points[rows]))
                warped = tensor(self.warp(times[rows]))[:, None]
                codes = torch.full((len(rows),), code, device=CPU)
                drift = self.field.drift(self.field.augment(state), warped, codes)
                # A central difference carries the drift through the decoder.
                step = 0.01 * drift[:, : self.space.n_state]
                change = array(self.space.decode(state + step) - self.space.decode(state - step))
                factors = shares[rows] * self.warp.rate(times[rows]) / 0.02
                velocity[rows] += change * factors[:, None]
                growth[rows] += array(self.growth_rate(state, warped, codes))[:, 0] * shares[rows]
        return velocity, growth
