"""Random motion among the cells of one time."""

from __future__ import annotations

import numpy as np

from ..arrays import Array

_ITERATIONS = 20


def gaussian(distances: Array, variance: float) -> Array:
    """Return exp(−d² / 2σ²) of squared distances, with the smallest values set to 0."""
    cost = distances / np.float32(2 * variance + 1e-30)
    return np.asarray(np.exp(-np.minimum(cost, 20)) * (cost < 20))


def diffusion(distances: Array, shares: Array, variance: float) -> Array:
    """Return the stochastic matrix Dᵢⱼ = uᵢ uⱼ aⱼ exp(−dᵢⱼ² / 2σ²).

    The scaling u makes the shares a stationary, so diffusion leaves the sample as it is. It is
    found by the symmetric Sinkhorn iteration (Knight et al. 2014).
    """
    kernel, shares = gaussian(distances, variance), shares.astype(np.float32)
    np.fill_diagonal(kernel, 1)
    scaling = np.ones_like(shares)
    for _ in range(_ITERATIONS):
        scaling = np.sqrt(scaling / (kernel @ (scaling * shares)))
    kernel *= scaling * shares
    return np.asarray(kernel / kernel.sum(axis=1, keepdims=True))
