"""The order of a fit: autoencoder, clock, guide paths, warm start, local and global steps."""

from __future__ import annotations

from functools import partial

import numpy as np
import torch

from .._mioflow.networks import History, optimise
from .._transport.design import TimeSeries
from .._transport.transport import Transport
from .._utils.arrays import Array, draw
from .._utils.tensors import array, one_thread, tensor
from .guides import guide_paths
from .marginals import Marginals
from .matching import Guide, Intervals, jitters
from .model import Flow, Space, TimeWarp, learn_warp
from .recipe import GROWTH_STEPS, Recipe


def train(
    points: Array,
    transports: list[Transport],
    recipe: Recipe,
    *,
    rng: np.random.Generator,
    device: torch.device,
    history: History,
) -> Flow:
    """Fit a flow to the cells that the transports name; no other row of `points` is read.

    The result is on the CPU.
    """
    training, time_series = recipe.training, [transport.series for transport in transports]
    with one_thread(), torch.inference_mode(False):
        samples = [_sample(series, recipe, rng) for series in time_series]
        space = Space(points.shape[1], recipe.geometry, rng).to(device)
        space.scaler.adapt(tensor(points[np.concatenate(samples).ravel()], device))
        if space.autoencoder is not None:
            strata = [cells for series in time_series for cells in series.cells]
            space.autoencoder.learn(points, strata, rng, history)

        states = [space.enter(tensor(points[cells], device)) for cells in samples]
        warp = learn_warp(
            [(c.times, array(s)) for c, s in zip(time_series, states, strict=True)], rng
        )
        n_conditions = time_series[-1].condition + 1
        flow = Flow(space, warp, n_conditions, recipe.dynamics, recipe.growth, rng).to(device)
        intervals = _legs(time_series, warp, device)
        run = partial(optimise, history=history)

        if training.warm_start_steps or recipe.growth:
            guides = [
                (
                    *guide_paths(flow, transport, cells, state, recipe, rng),
                    jitters(array(state)),
                )
                for transport, cells, state in zip(transports, samples, states, strict=True)
            ]
            paths, rates, noise = (
                tensor(np.concatenate(parts), device) for parts in zip(*guides, strict=True)
            )
            guide = Guide(flow, intervals, paths, rates, noise, rng)
            warm = partial(run, rate=training.warm_start_rate, anneal=True)
            steps = training.warm_start_steps
            losses = guide.velocity_losses(steps)
            warm(flow.field.drift, losses, phase="warm start", steps=steps, n_parts=guide.n_parts)
            if flow.growth is not None:
                losses = guide.growth_losses(GROWTH_STEPS)
                warm(flow.growth, losses, phase="growth", steps=GROWTH_STEPS)

        marginals = Marginals(flow, points, transports, intervals, training, rng)
        refine = partial(
            run, flow.field, rate=training.learning_rate, anneal=training.warm_start_steps > 0
        )
        refine(marginals.local_losses, phase="local", steps=training.local_steps)
        refine(marginals.global_losses, phase="global", steps=training.global_steps)
    return flow.cpu().requires_grad_(False)


def _sample(series: TimeSeries, recipe: Recipe, rng: np.random.Generator) -> Array:
    """Draw times × sample cells, in blocks that each cover their time point evenly."""
    return np.stack(
        [
            np.concatenate([draw(cells, recipe.plan_size, rng) for _ in range(recipe.n_plans)])
            for cells in series.cells
        ]
    )


def _legs(time_series: list[TimeSeries], warp: TimeWarp, device: torch.device) -> Intervals:
    start = np.concatenate([series.times[:-1] for series in time_series])[:, None]
    end = np.concatenate([series.times[1:] for series in time_series])[:, None]
    condition = [series.condition for series in time_series for _ in series.times[1:]]
    return Intervals(
        tensor(warp(start), device),
        tensor(warp(end), device),
        torch.tensor(condition, device=device),
        tensor(end - start, device),
    )
