"""The space in which the distances of transport are taken."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._utils.arrays import Array, neighbours
from . import settings
from .metacells import Metacells


@dataclass(frozen=True)
class Metric:
    """The map φ(x) = (z, h) / ‖(z, h)‖, with z = Σ^(−1/2) (x − mean).

    Σ is the covariance of the differences between neighbouring cells, which are mostly noise. Far
    from the mean, distances after φ are cosine distances. The height h keeps them Euclidean near
    the mean, where a direction says nothing.
    """

    centre: Array
    whitening: Array
    height: float

    @classmethod
    def from_cells(cls, points: Array) -> Metric:
        """Estimate it from single cells of all times, in any order."""
        points = np.unique(points, axis=0).astype(float)
        points = points[np.random.default_rng(0).permutation(len(points))[: settings.METRIC_CELLS]]
        centre = points.mean(axis=0)
        points -= centre
        near = neighbours(points.astype(np.float32), settings.METRIC_NEIGHBOURS)
        steps = (points[column] - points for column in near.T)
        variances, axes = np.linalg.eigh(sum(step.T @ step for step in steps) / near.size)
        # With few cells for their dimensions, the smallest variances are too small by chance.
        whitening = axes / np.sqrt(variances.clip(0) + variances.sum() / len(points) + 1e-30)
        variance = np.square(points @ whitening).mean()
        return cls(centre, whitening, float(settings.METRIC_HEIGHT * variance or 1) ** 0.5)

    def __call__(self, points: Array) -> Array:
        """Return (n, n_dims + 1) unit vectors."""
        lifted = np.c_[(points - self.centre) @ self.whitening, np.full(len(points), self.height)]
        return (lifted / np.linalg.norm(lifted, axis=1, keepdims=True)).astype(np.float32)


@dataclass(frozen=True)
class Snapshot:
    """The metacells of one time, in the space of the metric."""

    metacells: Metacells
    points: Array
    """Their centres, moved towards the mean of their neighbours, which lessens noise."""
    cells: Array
    """One cell of each. Unlike centres, these lie no closer together in a larger sample."""
    centres: Array
    """Not smoothed, as that would draw the cells of one time away from those of the others."""

    @classmethod
    def from_metacells(cls, metacells: Metacells, cells: Array, metric: Metric) -> Snapshot:
        centres = metric(metacells.centres)
        near = neighbours(centres, min(settings.SMOOTHING_NEIGHBOURS, len(centres) // 8 + 1))
        smoothed = centres + np.float32(settings.SMOOTHING) * (centres[near].mean(1) - centres)
        return cls(metacells, smoothed, metric(cells), centres)

    @property
    def shares(self) -> Array:
        return self.metacells.shares
