"""The learned functions of state, tick and condition: velocity, noise and growth."""

from __future__ import annotations

import numpy as np
import torch
from torch import nn

from ..arrays import Array
from ..networks import ACTIVATIONS, Linear, mlp
from ..options import Dynamics
from ..runtime import tensor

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
