"""The losses between a predicted and an observed sample."""

from __future__ import annotations

import numpy as np
import torch

from .._utils.arrays import Array, exact_plan
from .._utils.tensors import array, tensor


def transport(
    distances: torch.Tensor, masses: torch.Tensor | None, received: torch.Tensor | None = None
) -> torch.Tensor:
    """Return the 2-Wasserstein distance. Its gradient holds the optimal plan fixed."""
    cost = distances.square()
    marginals = (None if side is None else array(side) for side in (masses, received))
    rows, columns, weights = exact_plan(array(cost), *marginals)
    return (cost[rows, columns] @ tensor(weights, cost.device) + 1e-12).sqrt()


def spread(
    distances: torch.Tensor,
    predicted: torch.Tensor,
    masses: torch.Tensor | None,
    received: torch.Tensor | None,
) -> torch.Tensor:
    """Return the unbiased energy distance, less the term that only the observed cells enter."""
    across = distances.mean(dim=1) if received is None else distances @ received
    if masses is None:
        return 2 * across.mean() - torch.pdist(predicted).mean()
    within = masses @ torch.cdist(predicted, predicted) @ masses / (1 - masses @ masses + 1e-6)
    return 2 * masses @ across - within


def as_served(
    distances: torch.Tensor, masses: torch.Tensor | None, components: Array
) -> torch.Tensor | None:
    """Return masses for the observed cells that give each component the prediction's share of it.

    A loss on these does not push cells from one component to another. None stands for equal masses.
    """
    if not np.ptp(components):
        return None
    served = components[array(distances).argmin(axis=1)]
    totals = np.bincount(served, None if masses is None else array(masses), components.max() + 1)
    return tensor(
        totals[components] / totals.sum() / np.bincount(components)[components], distances.device
    )


def density(distances: torch.Tensor, knn: int, margin: float) -> torch.Tensor:
    """Return by how much the distances to the nearest observed cells exceed the margin."""
    nearest = distances.topk(min(knn, distances.shape[1]), largest=False).values
    return (nearest - margin).clamp(min=0).mean()


def kinetic_energy(path: torch.Tensor, span: torch.Tensor) -> torch.Tensor:
    """Return the mean integral of squared speed over paths given at even ticks."""
    steps = len(path) - 1
    return (path.diff(dim=0).square().sum(dim=(0, 2)) * steps / span[:, 0]).mean()
