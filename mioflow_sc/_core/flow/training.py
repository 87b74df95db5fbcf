"""The order of a fit: autoencoder, couplings, clock, warm start, local and global steps."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
import torch

from ..arrays import Array, draw
from ..networks import History, optimise
from ..options import Dynamics, Geometry, Training
from ..runtime import array, one_thread, tensor
from ..snapshots import Course
from .clock import Clock, learn_clock
from .guides import cubics, take_detours
from .marginals import Marginals
from .model import Flow, Space
from .warm_start import COUPLING_SIZE, Guide, Legs, couple, jitters

_COUPLINGS = 6
"""Transport plans per interval, each on a fresh sample."""
_GROWTH_STEPS = 300
_PRIOR_LIMIT = 3.0
"""A prior changes a cell's mass over one interval by a factor of e³ at most."""


@dataclass(frozen=True)
class Recipe:
    """All options of a fit that concern the mathematics."""

    geometry: Geometry | None
    dynamics: Dynamics
    training: Training
    growth: bool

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


def train(
    points: Array,
    courses: list[Course],
    recipe: Recipe,
    *,
    prior: Array | None,
    rng: np.random.Generator,
    device: torch.device,
    history: History,
) -> Flow:
    """Fit a flow to the cells that the courses name; no other row of `points` is read.

    `prior` holds a growth rate for each row. The result is on the CPU.
    """
    training = recipe.training
    with one_thread():
        samples = [_sample(course, rng) for course in courses]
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
                _guide_course(flow, *parts, prior, training.growth_penalty, rng)
                for parts in zip(courses, samples, states, strict=True)
            ]
            paths, masses, noise = (
                tensor(np.concatenate(parts), device) for parts in zip(*guides, strict=True)
            )
            guide = Guide(flow, legs, paths, masses, noise, rng)
            warm = partial(run, rate=training.warm_start_rate, anneal=True)
            steps = training.warm_start_steps
            warm(flow.field.drift, guide.velocity_losses, phase="warm start", steps=steps)
            if flow.growth is not None:
                warm(flow.growth, guide.growth_losses, phase="growth", steps=_GROWTH_STEPS)

        marginals = Marginals(flow, points, courses, legs, training, rng)
        refine = partial(
            run, flow.field, rate=training.learning_rate, anneal=training.warm_start_steps > 0
        )
        refine(marginals.local_losses, phase="local", steps=training.local_steps)
        refine(marginals.global_losses, phase="global", steps=training.global_steps)
    return flow.cpu().requires_grad_(False)


def _sample(course: Course, rng: np.random.Generator) -> Array:
    """Draw times × sample cells, in blocks that each cover their time point evenly."""
    return np.stack(
        [
            np.concatenate([draw(cells, COUPLING_SIZE, rng) for _ in range(_COUPLINGS)])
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


def _guide_course(
    flow: Flow,
    course: Course,
    cells: Array,
    states: torch.Tensor,
    prior: Array | None,
    penalty: float,
    rng: np.random.Generator,
) -> tuple[Array, Array, Array]:
    """Return the cubic paths through one course's sample, their masses and their jitters."""
    space = flow.space
    priors = None
    if flow.growth is not None:
        rates = np.zeros(cells[:-1].shape) if prior is None else prior[cells[:-1]]
        gains = (rates - rates.mean(axis=1, keepdims=True)) * np.diff(course.times)[:, None]
        priors = np.exp(np.clip(gains, -_PRIOR_LIMIT, _PRIOR_LIMIT))
    coupled = couple(cells, array(space.measure(states)), priors, penalty, rng)
    paths = cubics(array(states), flow.clock(course.times), coupled)
    if space.autoencoder is not None and space.carrier is None:
        latent = space.autoencoder.encode(space.leave(states))
        take_detours(paths, array(states), array(latent), coupled, rng)
    return paths, coupled.masses, jitters(array(states))
