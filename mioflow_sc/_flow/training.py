"""The order of a fit: autoencoder, clock, guide paths, warm start, local and global steps."""

from __future__ import annotations

from functools import partial

import numpy as np
import torch

from .._mioflow.networks import History, optimise
from .._transport.design import Course
from .._transport.transport import Transport
from .._utils.arrays import Array, draw
from .._utils.tensors import array, one_thread, tensor
from .guides import guide_paths
from .marginals import Marginals
from .matching import Guide, Legs, jitters
from .model import Clock, Flow, Space, learn_clock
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
    training, courses = recipe.training, [transport.course for transport in transports]
    with one_thread(), torch.inference_mode(False):
        samples = [_sample(course, recipe, rng) for course in courses]
        space = Space(points.shape[1], recipe.geometry, rng).to(device)
        space.scaler.adapt(tensor(points[np.concatenate(samples).ravel()], device))
        if space.autoencoder is not None:
            strata = [cells for course in courses for cells in course.cells]
            space.autoencoder.learn(points, strata, rng, history)

        states = [space.enter(tensor(points[cells], device)) for cells in samples]
        clock = learn_clock(
            [(c.times, array(s)) for c, s in zip(courses, states, strict=True)], rng
        )
        n_conditions = courses[-1].condition + 1
        flow = Flow(space, clock, n_conditions, recipe.dynamics, recipe.growth, rng).to(device)
        legs = _legs(courses, clock, device)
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
            guide = Guide(flow, legs, paths, rates, noise, rng)
            warm = partial(run, rate=training.warm_start_rate, anneal=True)
            steps = training.warm_start_steps
            losses = guide.velocity_losses(steps)
            warm(flow.field.drift, losses, phase="warm start", steps=steps, n_parts=guide.n_parts)
            if flow.growth is not None:
                losses = guide.growth_losses(GROWTH_STEPS)
                warm(flow.growth, losses, phase="growth", steps=GROWTH_STEPS)

        marginals = Marginals(flow, points, transports, legs, training, rng)
        refine = partial(
            run, flow.field, rate=training.learning_rate, anneal=training.warm_start_steps > 0
        )
        refine(marginals.local_losses, phase="local", steps=training.local_steps)
        refine(marginals.global_losses, phase="global", steps=training.global_steps)
    return flow.cpu().requires_grad_(False)


def _sample(course: Course, recipe: Recipe, rng: np.random.Generator) -> Array:
    """Draw times × sample cells, in blocks that each cover their time point evenly."""
    return np.stack(
        [
            np.concatenate([draw(cells, recipe.plan_size, rng) for _ in range(recipe.n_plans)])
            for cells in course.cells
        ]
    )


def _legs(courses: list[Course], clock: Clock, device: torch.device) -> Legs:
    start = np.concatenate([course.times[:-1] for course in courses])[:, None]
    end = np.concatenate([course.times[1:] for course in courses])[:, None]
    condition = [course.condition for course in courses for _ in course.times[1:]]
    return Legs(
        tensor(clock(start), device),
        tensor(clock(end), device),
        torch.tensor(condition, device=device),
        tensor(end - start, device),
    )
