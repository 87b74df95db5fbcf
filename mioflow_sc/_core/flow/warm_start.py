"""Regression of the field on the paths between coupled cells."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch

from ..arrays import Array, squared_distances
from ..networks import Losses
from ..runtime import normal_like
from .model import Flow

_BATCH = 256
_JITTER = 0.6
_LEAST_JITTER = 0.05


def jitters(states: Array) -> Array:
    """Return the noise for the field's input in each interval, from the gaps between cells.

    Without it the field learns the few sampled cells by heart. Paths arrive beside those cells,
    and would fan out further with every interval.
    """
    gaps = []
    for sample in states:
        distinct = np.unique(sample, axis=0)
        cost = squared_distances(distinct[:: len(distinct) // 128 + 1], distinct)
        second = min(1, len(distinct) - 1)
        gaps.append(np.median(np.partition(cost, second, axis=1)[:, second]) / sample.shape[1])
    return np.maximum(_JITTER * np.sqrt(np.convolve(gaps, [0.5, 0.5], "valid")), _LEAST_JITTER)


@dataclass(frozen=True)
class Legs:
    """The intervals of all courses, one a row."""

    start: torch.Tensor
    end: torch.Tensor
    condition: torch.Tensor
    duration: torch.Tensor

    def __getitem__(self, rows: torch.Tensor) -> Legs:
        return Legs(self.start[rows], self.end[rows], self.condition[rows], self.duration[rows])


@dataclass(frozen=True)
class Guide:
    """The paths of all courses, as losses for the field and for the growth rate."""

    flow: Flow
    legs: Legs
    paths: torch.Tensor
    rates: torch.Tensor
    jitters: torch.Tensor
    rng: np.random.Generator

    def _draw(self) -> tuple[Legs, torch.Tensor, torch.Tensor, torch.Tensor, torch.Tensor]:
        """Return random points of the paths: their legs, states, ticks, velocities and rates."""
        device = self.paths.device
        size = max(_BATCH, 32 * len(self.paths))
        leg, row = (self.rng.integers(n, size=size) for n in self.paths.shape[:2])
        u = self.rng.random((size, 1), dtype=np.float32)
        # The powers of u, and their derivatives.
        basis = np.zeros((size, 2, self.paths.shape[2]), dtype=np.float32)
        basis[:, 0] = np.vander(u[:, 0], basis.shape[2], increasing=True)
        basis[:, 1, 1:] = basis[:, 0, :-1] * np.arange(1, basis.shape[2], dtype=np.float32)
        which, rows, share, weights = (
            torch.from_numpy(part).to(device)
            for part in (leg, leg * self.paths.shape[1] + row, u, basis)
        )
        state, slope = weights.bmm(self.paths.flatten(0, 1).index_select(0, rows)).unbind(dim=1)
        legs, noise = self.legs[which], self.jitters[which, None] * normal_like(state, self.rng)
        span = legs.end - legs.start
        first, last = self.rates.flatten(0, 1).index_select(0, rows).split(1, dim=1)
        rate = torch.lerp(first, last, share)
        return legs, state + noise, legs.start + share * span, slope / span, rate

    def velocity_losses(self, step: int) -> Losses:
        legs, state, tick, velocity, _ = self._draw()
        field = self.flow.field
        error = field.drift(field.augment(state), tick, legs.condition) - field.augment(velocity)
        return {"matching": (error.square() * (legs.end - legs.start)).mean()}

    def growth_losses(self, step: int) -> Losses:
        legs, state, tick, _, rate = self._draw()
        error = self.flow.rate(state, tick, legs.condition) - rate
        return {"growth": (error * legs.duration).square().mean()}
