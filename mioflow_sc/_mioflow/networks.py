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

_RISE = 10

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
    """The losses of each step, and a hook that is called after it."""

    on_step: Callable[[], object] = lambda: None
    rows: list[dict[str, str | float]] = field(default_factory=list)


def optimise(
    module: nn.Module,
    losses: Callable[[int], Losses],
    *,
    phase: str,
    steps: int,
    rate: float,
    anneal: bool,
    history: History,
    n_parts: int = 1,
) -> None:
    """Minimise the sum of the losses with AdamW.

    With `anneal` the rate rises over the first steps, holds, and falls to zero over the second
    half. Such runs are short, so the moments forget quickly too. A step can be the mean of
    `n_parts` consecutive losses, which are computed side by side. AdamW is called as a function
    because torch's optimiser classes import its compiler, which takes as long as a fit.
    """
    weights: list[torch.Tensor] = [w for w in module.parameters() if w.requires_grad]
    means = [torch.zeros_like(weight) for weight in weights]
    squares = [torch.zeros_like(weight) for weight in weights]
    counts = [weight.new_zeros(()) for weight in weights]

    def differentiate(number: int) -> tuple[dict[str, float], Sequence[torch.Tensor]]:
        with torch.enable_grad():
            terms = losses(number)
            total = torch.stack(list(terms.values())).sum() / n_parts
        if not total.abs().item() < 1e12:
            raise DivergedError(f"Training ({phase}, step {number // n_parts + 1})")
        values = {name: value.item() for name, value in terms.items()}
        return values, torch.autograd.grad(total, weights, materialize_grads=True)

    for step in range(steps):
        numbers = range(n_parts * step, n_parts * (step + 1))
        parts = in_threads(differentiate, numbers) if n_parts > 1 else [differentiate(step)]
        gradients = [reduce(torch.add, own) for own in zip(*(p[1] for p in parts), strict=True)]
        share = min((step + 1) / min(_RISE, steps), 2 * (1 - step / steps), 1) if anneal else 1
        with torch.no_grad():
            adamw(
                weights,
                [gradient.contiguous() for gradient in gradients],
                means,
                squares,
                [],
                counts,
                fused=True,
                amsgrad=False,
                beta1=0.8 if anneal else 0.9,
                beta2=0.9 if anneal else 0.99,
                lr=rate * share,
                weight_decay=0.01,
                eps=1e-8,
                maximize=False,
            )
        history.rows.append({"phase": phase, **parts[0][0]})
        history.on_step()
