"""Seeded layers, and the loop that trains them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import reduce
from itertools import pairwise

import numpy as np
import torch
from torch import nn
from torch.optim.adamw import adamw

from .._options import Activation
from .._utils.tensors import tensor
from .._utils.threads import in_threads

ACTIVATIONS: dict[Activation, type[nn.Module]] = {
    "silu": nn.SiLU,
    "relu": nn.ReLU,
    "leaky_relu": nn.LeakyReLU,
    "celu": nn.CELU,
    "tanh": nn.Tanh,
}
_WARM_UP_STEPS = 10
"""Steps over which an annealed learning rate rises, while Adam's moments are still rough. Set by
hand."""

Losses = dict[str, torch.Tensor]


class Linear(nn.Module):
    """A dense layer that takes its first weights from `rng`, not from torch's global generator.

    Their variance is 1 / n_in (LeCun et al. 1998). With torch's third of that, the signal fades
    from layer to layer, and the first steps are spent on restoring it.
    """

    def __init__(self, n_in: int, n_out: int, rng: np.random.Generator) -> None:
        super().__init__()
        bound = n_in**-0.5
        self.weight = nn.Parameter(tensor(3**0.5 * rng.uniform(-bound, bound, (n_out, n_in))))
        self.bias = nn.Parameter(tensor(rng.uniform(-bound, bound, n_out)))

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return nn.functional.linear(x, self.weight, self.bias)


def mlp(sizes: Sequence[int], activation: Activation, rng: np.random.Generator) -> nn.Sequential:
    """Stack dense layers, with an activation between each two."""
    layers: list[nn.Module] = []
    for n_in, n_out in pairwise(sizes):
        layers += [Linear(n_in, n_out, rng), ACTIVATIONS[activation]()]
    return nn.Sequential(*layers[:-1])


class DivergedError(ValueError):
    """Training or integration left the range of numbers."""

    def __init__(self, what: str) -> None:
        super().__init__(
            f"{what} diverged. Lower the learning rates in mf.Training and mf.Geometry, "
            "or remove cells that lie far from all others."
        )


@dataclass
class History:
    """The phase and the losses of each step, and a hook that is called after it."""

    on_step: Callable[[], object] = lambda: None
    steps: list[tuple[str, dict[str, float]]] = field(default_factory=list)


def optimise(
    module: nn.Module,
    losses: Callable[[int], Losses],
    phase: str,
    steps: int,
    learning_rate: float,
    history: History,
    *,
    anneal: bool = True,
    n_parts: int = 1,
) -> None:
    """Minimise the sum of the losses with AdamW.

    With `anneal` the rate rises over the first steps, holds, and falls to zero over the second
    half. Such runs are short, so the moments forget quickly too. Otherwise β₂ is 0.99, where the
    paper has 0.999. A step can be the mean of `n_parts` consecutive losses, which are computed side
    by side. AdamW is called as a function because
    torch's optimiser classes import its compiler, which takes half as long as a small fit.
    """
    weights: list[torch.Tensor] = [w for w in module.parameters() if w.requires_grad]
    first_moments = [torch.zeros_like(weight) for weight in weights]
    second_moments = [torch.zeros_like(weight) for weight in weights]
    step_counts = [weight.new_zeros(()) for weight in weights]

    def differentiate(number: int) -> tuple[dict[str, float], Sequence[torch.Tensor]]:
        with torch.enable_grad():  # The user may have switched gradients off.
            terms = losses(number)
            total = torch.stack(list(terms.values())).sum() / n_parts
        if not total.abs().item() < 1e12:  # NaN fails this too.
            raise DivergedError(f"Training ({phase}, step {number // n_parts + 1})")
        values = {name: value.item() for name, value in terms.items()}
        return values, torch.autograd.grad(total, weights, materialize_grads=True)

    for step in range(steps):
        numbers = range(n_parts * step, n_parts * (step + 1))
        parts = in_threads(differentiate, numbers) if n_parts > 1 else [differentiate(step)]
        values, gradients = zip(*parts, strict=True)
        summed = [reduce(torch.add, terms).contiguous() for terms in zip(*gradients, strict=True)]
        rising = (step + 1) / min(_WARM_UP_STEPS, steps)
        falling = 2 * (1 - step / steps)
        with torch.no_grad():
            adamw(
                weights,
                summed,
                first_moments,
                second_moments,
                [],
                step_counts,
                fused=True,
                amsgrad=False,
                beta1=0.8 if anneal else 0.9,
                beta2=0.9 if anneal else 0.99,
                lr=learning_rate * (min(rising, falling, 1) if anneal else 1),
                weight_decay=0.01,
                eps=1e-8,
                maximize=False,
            )
        history.steps.append((phase, values[0]))
        history.on_step()
