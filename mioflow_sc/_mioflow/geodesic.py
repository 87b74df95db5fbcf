"""The diffusion geodesic distance (Section 3.1)."""

from __future__ import annotations

import warnings

import graphtools
import numpy as np
import torch

from .._options import Geometry
from .._utils.arrays import Array, typical_gap

_LEAST_PROBABILITY = 1e-18
"""Smaller probabilities are dropped: their products are denormal, and very slow to multiply."""


def diffusion_operator(points: Array, geometry: Geometry) -> tuple[Array, Array]:
    """Return the diffusion matrix P of Section 3.1, (n, n), and its stationary distribution π.

        M = Q⁻¹ K Q⁻¹,    P = D⁻¹ M,    π ∝ diag D

    K is the Gaussian or the alpha-decay kernel. Q and D are diagonal, with the row sums of K and M.
    """
    knn = min(geometry.knn, len(points) - 2)
    bandwidth = None
    decay = geometry.decay
    if geometry.kernel == "gaussian":
        # graphtools' kernel is exp(−(d / bandwidth)^decay).
        epsilon = geometry.epsilon or typical_gap(points, knn, len(points) + 1)
        bandwidth = float(np.sqrt(epsilon))
        decay = 2
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        # graphtools warns of duplicate points, which do no harm here.
        warnings.simplefilter("ignore", RuntimeWarning)
        graph = graphtools.Graph(
            points,
            graphtype="exact",
            knn=knn,
            bandwidth=bandwidth,
            decay=decay,
            anisotropy=1,  # The paper's β, which makes `graph.kernel` its M.
            thresh=0,
            verbose=0,
        )
        degrees = np.asarray(graph.kernel).sum(axis=1)
        return np.asarray(graph.diff_op), degrees / degrees.sum()


def geodesic(points: Array, geometry: Geometry, dtype: torch.dtype) -> torch.Tensor:
    """Return the distance of Definition 2 for every pair, in the order of `torch.pdist`.

        G(i, j) = Σₖ 2^(−(K − k) α) ‖Pᵢ^(2ᵏ) − Pⱼ^(2ᵏ)‖₁ + 2^(−(K + 1) / 2) |πᵢ − πⱼ|

    k runs from 0 to K = `max_scale`, and Pᵢᵗ is row i of the t-th power of P.
    """
    operator, stationary = diffusion_operator(np.asarray(points, dtype=float), geometry)
    power = torch.from_numpy(operator).to(dtype)
    pi = torch.from_numpy(stationary[:, None]).to(dtype)
    max_scale = geometry.max_scale
    distances = 2 ** (-(max_scale + 1) / 2) * torch.pdist(pi)
    for k in range(max_scale + 1):
        if k:
            power = power @ power
        power = torch.nn.functional.threshold(power, _LEAST_PROBABILITY, 0)
        distances += 2 ** (-(max_scale - k) * geometry.alpha) * torch.pdist(power, p=1)
    return distances
