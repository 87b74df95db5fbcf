"""The learned functions of state, tick and condition: velocity, noise and growth.

Integration of the field, as an ODE, an ODE with noise, or an SDE.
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


class StagedNetwork(nn.Module):
    """A perceptron of state and tick, with learned terms for each condition and stage.

    The terms are a bias of the first layer and, for a velocity, a stretch and a shift of each
    coordinate, which a narrow network cannot express in many dimensions. They are interpolated
    linearly between stages. Outside the sampled range the function stays as it was at the edge.

    Training sees only states near the cells. Elsewhere the gains of the layers multiply, and a
    path that strays can meet speeds a thousand times those of any cell. With `layer_norm` (Ba et
    al. 2016) the n units of the last hidden layer have a length of at most √n, so the output
    W h + b is at most ‖W‖ √n + ‖b‖ for any state. Only the stretch is then left to grow with the
    state, and it is linear, so no path reaches infinity in a finite time.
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
        self.span = n_intervals
        self.first = Linear(n_state + 1, width, rng)
        self.activation = ACTIVATIONS[dynamics.activation]()
        self.rest = mlp([*dynamics.hidden, n_out], dynamics.activation, rng)
        if dynamics.layer_norm:
            norm = nn.LayerNorm(dynamics.hidden[-1], elementwise_affine=False)
            self.rest.insert(len(self.rest) - 1, norm)
        self.n_stages = _STAGES_PER_INTERVAL * n_intervals + 1 if dynamics.time_features else 1
        self.affine = dynamics.time_features and n_out == n_state
        self.widths = [width, n_out, n_out] if self.affine else [width]
        self.terms = nn.Parameter(
            tensor(np.zeros((n_conditions * self.n_stages, sum(self.widths))))
        )

    def forward(
        self, state: torch.Tensor, tick: torch.Tensor, condition: torch.Tensor
    ) -> torch.Tensor:
        """Evaluate at rows of states, each with its tick (a column) and its condition."""
        progress = (tick / self.span).clamp(0, 1)
        stage = progress.detach() * (self.n_stages - 1)
        stages = torch.arange(self.n_stages, device=state.device)
        shares = (1 - (stage - stages).abs()).clamp(min=0)
        if len(self.terms) > self.n_stages:
            chosen = nn.functional.one_hot(condition, len(self.terms) // self.n_stages)
            shares = (chosen[:, :, None] * shares[:, None, :]).flatten(1)
        bias, *affine = (shares @ terms for terms in self.terms.split(self.widths, dim=1))
        hidden = self.first(torch.cat([state, 4 * progress - 2], dim=1)) + bias
        result: torch.Tensor = self.rest(self.activation(hidden))
        return result + affine[0] * state + affine[1] if self.affine else result


class Field(nn.Module):
    """The drift per tick, and the scale of the noise in each interval."""

    borders: torch.Tensor

    def __init__(
        self,
        n_dims: int,
        ticks: Array,
        n_conditions: int,
        dynamics: Dynamics,
        rng: np.random.Generator,
    ) -> None:
        super().__init__()
        self.dynamics, self.n_dims = dynamics, n_dims
        n_state, n_intervals = n_dims + dynamics.augmented, len(ticks) - 1
        self.drift = StagedNetwork(n_state, n_state, n_intervals, n_conditions, dynamics, rng)
        self.noise = nn.Parameter(
            tensor(np.full(n_intervals, dynamics.noise)),
            requires_grad=dynamics.noise > 0 and dynamics.solver != "sde",
        )
        self.register_buffer("borders", tensor(ticks[1:-1]), persistent=False)

    def augment(self, points: torch.Tensor) -> torch.Tensor:
        """Append the augmented dimensions, as zeros."""
        return nn.functional.pad(points, (0, self.dynamics.augmented))

    def noise_at(self, tick: torch.Tensor) -> torch.Tensor:
        """Return the noise scale of each coordinate. Augmented dimensions have none."""
        scale = self.noise[torch.bucketize(tick, self.borders, right=True)]
        return self.augment(scale.expand(-1, self.n_dims))


@dataclass
class _Rescaled:
    """The field along s in [0, 1], which each row maps to its own interval.

    So all intervals go through one solver call. The names are those that torchsde asks for.
    """

    field: Field
    start: torch.Tensor
    span: torch.Tensor
    condition: torch.Tensor
    noise_type = "diagonal"
    sde_type = "ito"

    def f(self, s: torch.Tensor, state: torch.Tensor) -> torch.Tensor:
        return self.span * self.field.drift(state, self.start + s * self.span, self.condition)

    def g(self, s: torch.Tensor, state: torch.Tensor) -> torch.Tensor:
        # Reversing a diffusion would need the density's score, so backwards there is no noise.
        return self.span.clamp(min=0).sqrt() * self.field.noise_at(self.start + s * self.span)


def solve(
    field: Field,
    state: torch.Tensor,
    start: torch.Tensor,
    end: torch.Tensor,
    condition: torch.Tensor,
    *,
    steps: int,
    rng: np.random.Generator,
) -> torch.Tensor:
    """Move each row from its start to its end tick; return the states at `steps` + 1 even ticks."""
    system = _Rescaled(field, start, end - start, condition)
    grid = torch.linspace(0, 1, steps + 1, dtype=torch.float32, device=state.device)
    method = field.dynamics.solver
    path: torch.Tensor
    if method == "sde":
        import torchsde

        motion = torchsde.BrownianInterval(
            0.0,
            1.0,
            size=state.shape,
            dtype=state.dtype,
            device=state.device,
            entropy=int(rng.integers(2**31)),
        )
        path = torchsde.sdeint(system, state, grid, bm=motion, method="euler", dt=0.25 / steps)
    elif field.dynamics.noise:
        states = [state]
        for s, next_s in pairwise(grid):
            moved = odeint(system.f, states[-1], torch.stack([s, next_s]), method=method)[-1]
            scale = system.g((s + next_s) / 2, moved) / steps**0.5
            states.append(moved + scale * normal_like(moved, rng))
        path = torch.stack(states)
    else:
        path = odeint(system.f, state, grid, method=method, rtol=1e-4, atol=1e-5)
    return path
