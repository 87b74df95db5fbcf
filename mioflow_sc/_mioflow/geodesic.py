"""The diffusion geodesic distance (Huguet et al. 2022, definition 2)."""

from __future__ import annotations

import warnings

import graphtools
import numpy as np
import torch

from .._options import Geometry
from .._utils.arrays import Array, squared_distances

_NEGLIGIBLE = 1e-18
"""Smaller probabilities are dropped: their products are denormal, and very slow to multiply."""


def diffusion_operator(points: Array, geometry: Geometry) -> tuple[Array, Array]:
    """Return the density-normalised Markov matrix and its stationary distribution."""
    knn = min(geometry.knn, len(points) - 2)
    bandwidth, decay = None, geometry.decay
    if geometry.kernel == "gaussian":
        epsilon = geometry.epsilon or np.median(
            np.partition(squared_distances(points, points), knn, axis=1)[:, knn]
        )
        bandwidth, decay = float(np.sqrt(epsilon)), 2
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        # graphtools warns of duplicate points, which do no harm here.
        warnings.simplefilter("ignore", RuntimeWarning)
        graph = graphtools.Graph(
            points,
            graphtype="exact",
            knn=knn,
            bandwidth=bandwidth,
            decay=decay,
            anisotropy=1,
            thresh=0,
            verbose=0,
        )
        degrees = np.asarray(graph.kernel).sum(axis=1)
        return np.asarray(graph.diff_op), degrees / degrees.sum()


def geodesic(points: Array, geometry: Geometry, dtype: torch.dtype) -> torch.Tensor:
    """Return the distance of every pair, in the condensed order of `torch.pdist`."""
    operator, stationary = diffusion_operator(np.asarray(points, dtype=float), geometry)
    shares, walk = (torch.from_numpy(part).to(dtype) for part in (stationary[:, None], operator))
    top = geometry.max_scale
    distances = 2 ** (-(top + 1) / 2) * torch.pdist(shares)
    for scale in range(top + 1):
        if scale:
            walk = walk @ walk
        walk = torch.nn.functional.threshold(walk, _NEGLIGIBLE, 0)
        distances += 2 ** (-(top - scale) * geometry.alpha) * torch.pdist(walk, p=1)
    return distances
