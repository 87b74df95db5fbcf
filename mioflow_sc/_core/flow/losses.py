"""The losses between a predicted and an observed sample."""

from __future__ import annotations

import torch

from ..runtime import array, tensor
from .transport import exact_plan


def transport(distances: torch.Tensor, masses: torch.Tensor | None) -> torch.Tensor:
    """Return the 2-Wasserstein distance. Its gradient holds the optimal plan fixed."""
    cost = distances.square()
    rows, columns, weights = exact_plan(array(cost), None if masses is None else array(masses))
    return (cost[rows, columns] @ tensor(weights, cost.device) + 1e-12).sqrt()


def spread(
    distances: torch.Tensor, predicted: torch.Tensor, masses: torch.Tensor | None
) -> torch.Tensor:
    """Return the unbiased energy distance, less the term that only the observed cells enter."""
    if masses is None:
        return 2 * distances.mean() - torch.pdist(predicted).mean()
    within = masses @ torch.cdist(predicted, predicted) @ masses / (1 - masses @ masses + 1e-6)
    return 2 * masses @ distances.mean(dim=1) - within


def density(distances: torch.Tensor, knn: int, margin: float) -> torch.Tensor:
    """Return by how much the distances to the nearest observed cells exceed the margin."""
    nearest = distances.topk(min(knn, distances.shape[1]), largest=False).values
    return (nearest - margin).clamp(min=0).mean()


def kinetic_energy(path: torch.Tensor, span: torch.Tensor) -> torch.Tensor:
    """Return the mean integral of squared speed over paths given at even ticks."""
    steps = len(path) - 1
    return (path.diff(dim=0).square().sum(dim=(0, 2)) * steps / span[:, 0]).mean()
