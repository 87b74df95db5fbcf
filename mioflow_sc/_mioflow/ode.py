"""The neural ODE (Section 3.2, Equation 4), and its diffusion ("Modeling Diffusion").

    dX = f(X, t) dt + σ(t) dB

The paper numbers its samples t = 0, 1, 2, ... Here t is any time in which the mean interval between
two samples has length 1. `_flow.model.TimeWarp` maps the user's times to it. Our σ is
the standard deviation of the noise, which the paper writes as √σ.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
from torch import nn
from torchdiffeq import odeint

from .._options import Dynamics
from .._utils.arrays import Array
from .._utils.tensors import normal_like, tensor
from .networks import ACTIVATIONS, Linear, mlp

_STAGES_PER_INTERVAL = 2
"""Knots of the learned terms of `TimeNetwork`: one at each sample, and one between."""


class TimeNetwork(nn.Module):
    """A perceptron of state and time: the paper's f. Outside the sampled range time stands still.

    Two things are ours, and `paper_settings` switches both off.

    `time_features` adds learned terms for each stage of the time series. They are a bias of the
    first layer and, for a velocity, a stretch and a shift of each coordinate, which a narrow
    network cannot express in many dimensions. They are interpolated linearly between stages, and
    each condition has its own.

    `layer_norm` (Ba et al. 2016) bounds the speed. Training sees only states near the cells.
    Elsewhere the gains of the layers multiply, and a path that strays can meet speeds a thousand
    times those of any cell. With it, the n units of the last hidden layer have a length of at most
    √n, so the output W h + b is at most ‖W‖ √n + ‖b‖. Only the stretch is then left to grow with
    the state, and it is linear, so no path reaches infinity in a finite time.
    """

    def __init__(
        self,
        n_state: int,
        n_out: int,
        n_intervals: int,
        n_conditions: int,
        dynamics: Dynamics,
        rng: np.random.Generator,
    ) -> None:
        super().__init__()
        width = dynamics.hidden[0]
        self.n_intervals = n_intervals
        self.n_conditions = n_conditions
        self.first = Linear(n_state + 1, width, rng)
        self.activation = ACTIVATIONS[dynamics.activation]()
        self.rest = mlp([*dynamics.hidden, n_out], dynamics.activation, rng)
        if dynamics.layer_norm:
            norm = nn.LayerNorm(dynamics.hidden[-1], elementwise_affine=False)
            self.rest.insert(len(self.rest) - 1, norm)
        self.n_stages = _STAGES_PER_INTERVAL * n_intervals + 1 if dynamics.time_features else 1
        is_affine = dynamics.time_features and n_out == n_state
        self.widths = [width, n_out, n_out] if is_affine else [width]
        shape = (n_conditions * self.n_stages, sum(self.widths))
        self.terms = nn.Parameter(tensor(np.zeros(shape)))

    def forward(
        self, state: torch.Tensor, time: torch.Tensor, condition: torch.Tensor
    ) -> torch.Tensor:
        """Return (n, n_out), for (n, n_state) states, (n, 1) times and (n,) conditions."""
        progress = (time / self.n_intervals).clamp(0, 1)
        stage = progress.detach() * (self.n_stages - 1)
        # Hat functions, which weight the two stages around each time.
        weights = (1 - (stage - torch.arange(self.n_stages, device=state.device)).abs()).clamp(0)
        if self.n_conditions > 1:
            one_hot = nn.functional.one_hot(condition, self.n_conditions)
            weights = (one_hot[:, :, None] * weights[:, None, :]).flatten(1)
        bias, *affine = (weights @ terms for terms in self.terms.split(self.widths, dim=1))
        # From −2 to 2, time varies about as much as a scaled coordinate.
        hidden = self.first(torch.cat([state, 4 * progress - 2], dim=1)) + bias
        output = self.rest(self.activation(hidden))
        if not affine:
            return output
        stretch, shift = affine
        return output + stretch * state + shift


class Field(nn.Module):
    """The drift f, and a scale σ of the noise for each interval between the sampled `times`."""

    inner_times: torch.Tensor

    def __init__(
        self,
        n_dims: int,
        times: Array,
        n_conditions: int,
        dynamics: Dynamics,
        rng: np.random.Generator,
    ) -> None:
        super().__init__()
        self.dynamics = dynamics
        self.n_dims = n_dims
        n_state = n_dims + dynamics.augmented
        n_intervals = len(times) - 1
        self.drift = TimeNetwork(n_state, n_state, n_intervals, n_conditions, dynamics, rng)
        self.noise = nn.Parameter(
            tensor(np.full(n_intervals, dynamics.noise)),
            requires_grad=dynamics.noise > 0 and dynamics.solver != "sde",
        )
        self.register_buffer("inner_times", tensor(times[1:-1]), persistent=False)

    def augment(self, points: torch.Tensor) -> torch.Tensor:
        """Append the augmented dimensions, as zeros."""
        return nn.functional.pad(points, (0, self.dynamics.augmented))

    def noise_at(self, time: torch.Tensor) -> torch.Tensor:
        """Return σ for each coordinate at (n, 1) times. Augmented dimensions have none."""
        scale = self.noise[torch.bucketize(time, self.inner_times, right=True)]
        return self.augment(scale.expand(-1, self.n_dims))


@dataclass(frozen=True)
class Intervals:
    """One stretch of time in each row, with the condition under which it is passed."""

    start: torch.Tensor
    """(n, 1), as is `end`."""
    end: torch.Tensor
    condition: torch.Tensor
    """(n,)."""

    @property
    def length(self) -> torch.Tensor:
        return self.end - self.start

    def __getitem__(self, rows: torch.Tensor) -> Intervals:
        return Intervals(self.start[rows], self.end[rows], self.condition[rows])


class _Rescaled:
    """The equation along s in [0, 1], which each row maps to its own interval.

    So all intervals go through one call of the solver. The names are those that torchsde asks for.
    """

    noise_type = "diagonal"
    sde_type = "ito"

    def __init__(self, field: Field, intervals: Intervals) -> None:
        self.field = field
        self.start = intervals.start
        self.length = intervals.length
        self.condition = intervals.condition

    def f(self, s: torch.Tensor, state: torch.Tensor) -> torch.Tensor:
        return self.length * self.field.drift(state, self.start + s * self.length, self.condition)

    def g(self, s: torch.Tensor, state: torch.Tensor) -> torch.Tensor:
        # Reversing a diffusion would need the density's score, so backwards there is no noise.
        return self.length.clamp(min=0).sqrt() * self.field.noise_at(self.start + s * self.length)


def solve(
    field: Field, state: torch.Tensor, intervals: Intervals, steps: int, rng: np.random.Generator
) -> torch.Tensor:
    """Move each of (n, n_state) states through its interval: the paper's ψ, by Equation 4.

    Returns (steps + 1, n, n_state), at evenly spaced times.
    """
    system = _Rescaled(field, intervals)
    grid = torch.linspace(0, 1, steps + 1, dtype=torch.float32, device=state.device)
    method = field.dynamics.solver
    if method == "sde":
        import torchsde

        brownian = torchsde.BrownianInterval(
            0.0,
            1.0,
            size=state.shape,
            dtype=state.dtype,
            device=state.device,
            entropy=int(rng.integers(2**31)),
        )
        # Four Euler steps evaluate the field as often as one of RK4.
        return torchsde.sdeint(system, state, grid, bm=brownian, method="euler", dt=0.25 / steps)
    if not field.dynamics.noise:
        return odeint(system.f, state, grid, method=method, rtol=1e-4, atol=1e-5)
    # The paper's way for a small σ: an ODE solver, with noise after each of its steps.
    states = [state]
    for s, next_s in pairwise(grid):
        moved = odeint(system.f, states[-1], torch.stack([s, next_s]), method=method)[-1]
        scale = system.g((s + next_s) / 2, moved) / steps**0.5
        states.append(moved + scale * normal_like(moved, rng))
    return torch.stack(states)
