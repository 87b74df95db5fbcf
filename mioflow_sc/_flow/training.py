"""The order in which a flow is trained, and how its options grow with the data."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch

from .._mioflow.autoencoder import Space
from .._mioflow.networks import History
from .._mioflow.ode import Intervals
from .._mioflow.training import Batch, Trainer
from .._options import Dynamics, Geometry, Training
from .._transport.design import TimeSeries
from .._transport.transport import Transport
from .._utils.arrays import Array, draw
from .._utils.tensors import array, one_thread, tensor
from .guides import guide_paths
from .matching import FlowMatching, input_noise
from .model import Flow, TimeWarp, learn_warp

_GROWTH_STEPS = 100
"""Steps in which the network of growth learns the couplings' rates. Set by hand."""
_PLAN_SIZE = 256
"""Cells of each time in one plan of the warm start, at the default scale."""
_USUAL_COMPONENTS = 4
"""The default network serves this many components."""
_CELLS_PER_COMPONENT = 64
"""Smaller components give a larger network nothing to learn from. A rule of thumb."""
_USUAL_CELLS = 4096
"""The default training serves this many cells of each time."""
_LARGEST_SCALE = 16.0
"""Times the default effort. It bounds the time of a fit."""


@dataclass(frozen=True)
class FlowOptions:
    """All options of a fit that concern its networks."""

    geometry: Geometry | None
    dynamics: Dynamics
    training: Training
    growth: bool
    plan_size: int = _PLAN_SIZE
    n_plans: int = 6
    """Plans of the warm start in each interval, each on a fresh sample of cells."""

    def __post_init__(self) -> None:
        for name, kind in dict(geometry=Geometry, dynamics=Dynamics, training=Training).items():
            value = getattr(self, name)
            if not isinstance(value, kind) and (name, value) != ("geometry", None):
                raise TypeError(f"{name} must be an mf.{kind.__name__}(...), not {value!r}.")

    @property
    def n_steps(self) -> int:
        """How often training calls `History.on_step`."""
        training = self.training
        steps = training.warm_start_steps + training.local_steps + training.global_steps
        return steps + (self.geometry.steps if self.geometry else 0) + _GROWTH_STEPS * self.growth

    def scaled(self, transports: list[Transport]) -> FlowOptions:
        """Grow the plans, and the network and the warm start where they are at their defaults."""
        training = self.training
        dynamics = self.dynamics
        if training.as_in_paper or not training.auto_scale:
            return self
        scale = _scale(transports)
        if training.warm_start_steps == Training.warm_start_steps:
            training = replace(training, warm_start_steps=round(scale * training.warm_start_steps))
        if dynamics.hidden == Dynamics.hidden:
            # The number of weights then grows in proportion to the scale.
            width = 16 * round(dynamics.hidden[0] * scale**0.5 / 16)
            depth = len(dynamics.hidden) + (scale >= 3)
            dynamics = replace(dynamics, hidden=(width,) * depth)
        plan_size = _PLAN_SIZE * round(scale**0.5)
        return replace(self, dynamics=dynamics, training=training, plan_size=plan_size)


def _scale(transports: list[Transport]) -> float:
    """Return how many times the default effort the data call for."""
    samples = [sample for transport in transports for sample in transport.metacells]
    n_cells = np.mean([len(sample.cells) for sample in samples])
    n_components = max(sample.n_components for sample in samples)
    n_components = min(n_components, n_cells / _CELLS_PER_COMPONENT)
    scale = max(n_components / _USUAL_COMPONENTS, 1) * max(n_cells / _USUAL_CELLS, 1) ** 0.25
    return float(min(scale, _LARGEST_SCALE))


def train(
    points: Array,
    transports: list[Transport],
    options: FlowOptions,
    *,
    rng: np.random.Generator,
    device: torch.device,
    history: History,
) -> Flow:
    """Fit a flow to the cells that the transports name; no other row of `points` is read.

    The result is on the CPU.
    """
    training = options.training
    time_series = [transport.series for transport in transports]
    with one_thread(), torch.inference_mode(False):
        samples = [_draw_cells(series, options, rng) for series in time_series]

        # 1. The geodesic autoencoder: the paper's Algorithm 2.
        space = Space(points.shape[1], options.geometry, rng).to(device)
        space.scaler.fit(tensor(points[np.concatenate(samples).ravel()], device))
        if space.autoencoder is not None:
            strata = [cells for series in time_series for cells in series.cells]
            space.autoencoder.fit(points, strata, rng, history)
        states = [space.encode(tensor(points[cells], device)) for cells in samples]

        # 2. The field's time, and the field with random weights.
        times = [series.times for series in time_series]
        warp = learn_warp(list(zip(times, map(array, states), strict=True)), rng)
        n_conditions = time_series[-1].condition + 1
        flow = Flow(space, warp, n_conditions, options.dynamics, options.growth, rng).to(device)
        intervals, durations = _intervals(time_series, warp, device)

        # 3. Our warm start. Growth is learned from the same paths, whichever the training.
        if options.growth or not training.as_in_paper:
            guides = [
                guide_paths(flow, transport, cells, state, options.plan_size, rng)
                for transport, cells, state in zip(transports, samples, states, strict=True)
            ]
            paths, rates = (tensor(np.concatenate(x), device) for x in zip(*guides, strict=True))
            noise = tensor(np.concatenate([input_noise(array(state)) for state in states]), device)
            matching = FlowMatching(flow, intervals, durations, paths, rates, noise, rng)
            matching.fit_velocity(training.warm_start_steps, training.warm_start_rate, history)
            matching.fit_growth(_GROWTH_STEPS, training.warm_start_rate, history)

        # 4. Local and global steps on the transport loss: the paper's Algorithm 1.
        def log_growth(path: torch.Tensor, rows: torch.Tensor) -> torch.Tensor:
            return flow.log_growth(path, intervals[rows], durations[rows])

        draw_batch = partial(_draw_batch, points, transports, space, training.batch_size, rng)
        growth = log_growth if options.growth else None
        Trainer(flow.field, space, intervals, draw_batch, growth, training, rng).run(history)
    return flow.cpu().requires_grad_(False)


def _draw_cells(series: TimeSeries, options: FlowOptions, rng: np.random.Generator) -> Array:
    """Draw (n_times, n_plans × plan_size) cells, in blocks that each cover their time evenly."""
    return np.stack(
        [
            np.concatenate([draw(cells, options.plan_size, rng) for _ in range(options.n_plans)])
            for cells in series.cells
        ]
    )


def _draw_batch(
    points: Array, transports: list[Transport], space: Space, size: int, rng: np.random.Generator
) -> Batch:
    batch = Batch([], [])
    for transport in transports:
        cells = []
        for k, sample in enumerate(transport.metacells):
            rows = draw(np.arange(len(sample.cells)), size, rng)
            cells.append(sample.cells[rows])
            if k:
                batch.components.append(sample.components[sample.labels[rows]])
        batch.states.append(space.encode(tensor(points[cells], space.scaler.centre.device)))
    return batch


def _intervals(
    time_series: list[TimeSeries], warp: TimeWarp, device: torch.device
) -> tuple[Intervals, torch.Tensor]:
    """Return the intervals of all conditions in warped time, and their durations in the user's."""
    start = np.concatenate([series.times[:-1] for series in time_series])[:, None]
    end = np.concatenate([series.times[1:] for series in time_series])[:, None]
    codes = [series.condition for series in time_series for _ in series.times[1:]]
    conditions = torch.tensor(codes, device=device)
    intervals = Intervals(tensor(warp(start), device), tensor(warp(end), device), conditions)
    return intervals, tensor(end - start, device)
