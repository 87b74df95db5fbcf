"""The flow's own time, which runs faster where the population changes faster.

The fitted model, and how it moves points.
"""

from __future__ import annotations

from itertools import pairwise

import numpy as np
import torch
from scipy.interpolate import CubicHermiteSpline, PchipInterpolator
from torch import nn

from .._mioflow.autoencoder import Autoencoder, Scaler
from .._mioflow.networks import DivergedError
from .._mioflow.ode import Field, StagedNetwork, solve
from .._options import Dynamics, Geometry
from .._transport.design import SHARED
from .._utils.arrays import Array, chunks
from .._utils.tensors import CPU, array, one_thread, tensor
from .._utils.threads import in_threads

_PROJECTIONS = 64


def natural_end(chord: Array, inner_slope: Array) -> Array:
    """Return the slope at the end of a cubic that leaves it without curvature there."""
    return 1.5 * chord - 0.5 * inner_slope


class TimeWarp:
    """A smooth rising map from the user's time to ticks, of which a mean interval has one."""

    def __init__(self, times: Array, ticks: Array) -> None:
        self.times, self.ticks = times, ticks
        slopes = PchipInterpolator(times, ticks)(times, 1)
        chords = np.diff(ticks) / np.diff(times)
        slopes[[0, -1]] = natural_end(chords[[0, -1]], slopes[[1, -2]])
        self._spline = CubicHermiteSpline(times, ticks, slopes)

    def __call__(self, times: Array) -> Array:
        inside = np.clip(times, self.times[0], self.times[-1])
        return self._spline(inside) + (times - inside) * self.rate(inside)

    def rate(self, times: Array) -> Array:
        """Return ticks per unit of time. Outside the sampled range the rate stays as it was."""
        return self._spline(np.clip(times, self.times[0], self.times[-1]), 1)


def learn_warp(time_series: list[tuple[Array, Array]], rng: np.random.Generator) -> TimeWarp:
    """Give each interval the geometric mean of its duration and of how far the cells moved.

    Each course is its times and a sample of times × cells × dimensions. The sliced Wasserstein
    distance grows in proportion to a shift, so steady motion keeps a steady clock.
    """
    times = np.unique(np.concatenate([own for own, _ in time_series]))
    speeds = np.full((len(time_series), len(times) - 1), np.nan)
    directions = rng.standard_normal((time_series[0][1].shape[2], _PROJECTIONS), dtype=np.float32)
    for speed, (own, samples) in zip(speeds, time_series, strict=True):
        quantiles = (np.sort((sample @ directions).T) for sample in samples)
        for (start, end), (a, b) in zip(pairwise(own), pairwise(quantiles), strict=True):
            distance = np.sqrt(np.square(b - a).mean(dtype=float)) + 1e-3
            speed[(times[:-1] >= start) & (times[1:] <= end)] = distance / (end - start)
    lengths = np.diff(times) * np.sqrt(np.nanmean(speeds, axis=0))
    return TimeWarp(times, np.concatenate([[0], np.cumsum(lengths / lengths.mean())]))


_STEPS_PER_TICK = 8
_ROWS = 2048
_GROWTH_NETWORK = Dynamics(hidden=(32, 32), layer_norm=False)


class Space(nn.Module):
    """Leads between the representation, the space of the flow and the metric of the loss."""

    def __init__(self, n_dims: int, geometry: Geometry | None, rng: np.random.Generator) -> None:
        super().__init__()
        self.geometry = geometry
        self.scaler = Scaler(n_dims)
        self.autoencoder = None if geometry is None else Autoencoder(n_dims, geometry, rng)
        self.n_state = geometry.n_latent if geometry and geometry.space == "latent" else n_dims

    @property
    def carrier(self) -> Autoencoder | None:
        """The autoencoder, if the flow runs in its embedding."""
        return self.autoencoder if self.geometry and self.geometry.space == "latent" else None

    def enter(self, points: torch.Tensor) -> torch.Tensor:
        return self.carrier.encode(points) if self.carrier else self.scaler(points)

    def leave(self, state: torch.Tensor) -> torch.Tensor:
        return self.carrier.decode(state) if self.carrier else self.scaler.undo(state)

    def measure(self, state: torch.Tensor) -> torch.Tensor:
        """Return coordinates whose straight distances are the cost of transport."""
        if self.autoencoder is None or self.carrier:
            return state
        latent = self.autoencoder.encode(self.scaler.undo(state))
        weight = self.autoencoder.geometry.weight
        stretch = (weight * state.shape[-1] / latent.shape[-1]) ** 0.5
        return torch.cat([state * (1 - weight) ** 0.5, latent * stretch], dim=-1)


class Flow(nn.Module):
    """Everything that a fit learns. Methods take arrays in the user's space and unit of time."""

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
        self.space, self.warp, self.n_conditions = space, warp, n_conditions
        n_intervals = len(warp.times) - 1
        self.mean_interval = float(np.ptp(warp.times)) / n_intervals
        self.field = Field(space.n_state, warp.ticks, n_conditions, dynamics, rng)
        self.growth = (
            StagedNetwork(space.n_state, 1, n_intervals, n_conditions, _GROWTH_NETWORK, rng)
            if growth
            else None
        )

    def rate(
        self, state: torch.Tensor, tick: torch.Tensor, condition: torch.Tensor
    ) -> torch.Tensor:
        """Return the growth rate per unit of time, as a column."""
        if self.growth is None:
            return torch.zeros_like(tick)
        return self.growth(state[:, : self.field.n_dims], tick, condition) / self.mean_interval

    def gain(
        self,
        path: torch.Tensor,
        start: torch.Tensor,
        end: torch.Tensor,
        condition: torch.Tensor,
        duration: torch.Tensor | float,
    ) -> torch.Tensor:
        """Return the logarithm of the mass that each path gains between two ticks."""
        steps = len(path) - 1
        rates = [
            self.rate((a + b) / 2, start + (step + 0.5) / steps * (end - start), condition)
            for step, (a, b) in enumerate(pairwise(path))
        ]
        return (torch.stack(rates).mean(dim=0) * duration)[:, 0]

    @torch.no_grad()
    def paths(
        self,
        points: Array,
        times: Array,
        conditions: Array,
        grid: Array,
        rng: np.random.Generator,
    ) -> tuple[Array, Array]:
        """Follow each point from its own time to all times of a rising grid.

        Returns points × grid × dimensions, and the mass of each path relative to its start. Only
        the change is decoded, so a path keeps what the autoencoder does not hold of its cell.
        """
        paths = np.empty((len(points), len(grid), points.shape[1]), dtype=np.float32)
        gains = np.empty((len(points), len(grid)), dtype=np.float32)
        with one_thread():
            for rows in chunks(len(points), _ROWS):
                start = self.space.enter(tensor(points[rows]))
                states, gains[rows] = self._sweep(start, times[rows], conditions[rows], grid, rng)
                change = self.space.leave(states) - self.space.leave(start)[:, None]
                still = (times[rows, None] == grid)[:, :, None]
                paths[rows] = points[rows, None] + np.where(still, 0, array(change))
        if not np.isfinite(paths).all():
            raise DivergedError("The flow")
        return paths, np.exp(np.clip(gains, -30, 30))

    def changes(
        self,
        points: Array,
        starts: Array,
        ends: Array,
        condition: int,
        steps: int,
        rng: np.random.Generator,
    ) -> Array:
        """Return points × (`steps` + 1) × dimensions: how far each has moved between its ticks."""

        @torch.no_grad()
        def moved(part: tuple[slice, np.random.Generator]) -> Array:
            rows, own = part
            start = self.space.enter(tensor(points[rows]))
            codes = torch.full((len(start),), condition, device=CPU)
            leg = (tensor(starts[rows, None]), tensor(ends[rows, None]), codes)
            path = solve(self.field, self.field.augment(start), *leg, steps=steps, rng=own)
            path = self.space.leave(path[..., : self.field.n_dims])
            return array(path - path[0]).swapaxes(0, 1)

        parts = list(chunks(len(points), _ROWS))
        seeds = map(np.random.default_rng, rng.integers(2**63, size=len(parts)))
        with one_thread():
            changes = np.concatenate(in_threads(moved, zip(parts, seeds, strict=True)))
        if not np.isfinite(changes).all():
            raise DivergedError("The flow")
        return changes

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
        stops = np.unique(np.concatenate([grid, times, self.warp.times]))
        ticks, condition = self.warp(stops), torch.tensor(conditions, dtype=torch.long, device=CPU)
        per_tick = max(_STEPS_PER_TICK, self.field.dynamics.solver_steps)
        columns = {time: column for column, time in enumerate(grid)}
        for sign, limit in ((1, grid[-1]), (-1, grid[0])):
            state, gain = self.field.augment(start).clone(), torch.zeros_like(start[:, 0])
            for (a, tick_a), (b, tick_b) in pairwise(list(zip(stops, ticks, strict=True))[::sign]):
                rows = torch.from_numpy(np.flatnonzero(sign * times <= sign * a))
                if sign * b > sign * limit or not len(rows):
                    continue
                steps = int(np.clip(np.ceil(abs(tick_b - tick_a) * per_tick), 1, 1000))
                begin, end = (start.new_full((len(rows), 1), tick) for tick in (tick_a, tick_b))
                leg = (begin, end, condition[rows])
                path = solve(self.field, state[rows], *leg, steps=steps, rng=rng)
                state[rows] = path[-1]
                if self.growth is not None:
                    gain[rows] += self.gain(path, *leg, float(b - a))
                if b in columns:
                    states[rows, columns[b]] = path[-1, :, : self.field.n_dims]
                    gains[rows, columns[b]] = gain[rows]
        return states, array(gains)

    @torch.no_grad()
    def rates(self, points: Array, times: Array, conditions: Array) -> tuple[Array, Array]:
        """Return each point's velocity and growth rate, per unit of time.

        A point that serves all conditions gets their mean, and one without a time NaN.
        """
        velocity, growth = np.zeros(points.shape, np.float32), np.zeros(len(points), np.float32)
        timed = ~np.isnan(times)
        velocity[~timed], growth[~timed] = np.nan, np.nan
        shares = np.where(conditions == SHARED, 1 / self.n_conditions, 1)
        for code in range(self.n_conditions):
            members = np.flatnonzero(timed & np.isin(conditions, [code, SHARED]))
            for rows in (members[chunk] for chunk in chunks(len(members), 4096)):
                state = self.space.enter(tensor(points[rows]))
                at = (
                    tensor(self.warp(times[rows]))[:, None],
                    torch.full((len(rows),), code, device=CPU),
                )
                step = 0.01 * self.field.drift(self.field.augment(state), *at)[:, : state.shape[1]]
                change = array(self.space.leave(state + step) - self.space.leave(state - step))
                factor = shares[rows] * self.warp.rate(times[rows]) / 0.02
                velocity[rows] += change * factor[:, None]
                growth[rows] += array(self.rate(state, *at))[:, 0] * shares[rows]
        return velocity, growth
