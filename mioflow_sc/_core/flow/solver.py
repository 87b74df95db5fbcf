"""Integration of the field, as an ODE, an ODE with noise, or an SDE."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
from torchdiffeq import odeint

from ..runtime import normal_like
from .field import Field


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
