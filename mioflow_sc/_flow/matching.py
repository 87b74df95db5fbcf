"""Regression of the field on the paths between coupled cells."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import torch

from .._mioflow.networks import Losses
from .._utils.arrays import Array, chunks, squared_distances
from .._utils.threads import one_ahead
from .model import Flow

_BATCH = 512
_WIDE = 96
"""From this width on, a batch takes long enough to be halved between two threads."""
_VALUES = 2**21
"""So many coefficients of paths are gathered at once."""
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
class Intervals:
    """The intervals of all courses, one a row."""

    start: torch.Tensor
    end: torch.Tensor
    condition: torch.Tensor
    duration: torch.Tensor

    def __getitem__(self, rows: torch.Tensor) -> Intervals:
        return Intervals(
            self.start[rows], self.end[rows], self.condition[rows], self.duration[rows]
        )


class _Batch(NamedTuple):
    """Points of the paths, one a row."""

    state: torch.Tensor
    tick: torch.Tensor
    condition: torch.Tensor
    velocity: torch.Tensor
    span: torch.Tensor
    rate: torch.Tensor
    duration: torch.Tensor


@dataclass(frozen=True)
class Guide:
    """The paths of all courses, as losses for the field and for the growth rate."""

    flow: Flow
    intervals: Intervals
    paths: torch.Tensor
    rates: torch.Tensor
    jitters: torch.Tensor
    rng: np.random.Generator

    @property
    def n_parts(self) -> int:
        """Into how many parts a batch of the field is cut. It does not depend on the cores."""
        return 2 if max(self.flow.field.dynamics.hidden) >= _WIDE else 1

    def velocity_losses(self, steps: int) -> Callable[[int], Losses]:
        """Return the field's loss for so many steps. Until the last, nothing else may use `rng`."""
        field, n_parts, lock = self.flow.field, self.n_parts, threading.Lock()
        batches, drawn = self._batches(steps), dict[int, _Batch]()

        def losses(number: int) -> Losses:
            step, part = divmod(number, n_parts)
            with lock:
                if step not in drawn:
                    drawn.clear()
                    drawn[step] = next(batches)
            batch = _Batch(*(own.chunk(n_parts)[part] for own in drawn[step]))
            drift = field.drift(field.augment(batch.state), batch.tick, batch.condition)
            return {
                "matching": ((drift - field.augment(batch.velocity)).square() * batch.span).mean()
            }

        return losses

    def growth_losses(self, steps: int) -> Callable[[int], Losses]:
        """Likewise for the growth rate."""
        batches = self._batches(steps)

        def losses(step: int) -> Losses:
            batch = next(batches)
            error = self.flow.rate(batch.state, batch.tick, batch.condition) - batch.rate
            return {"growth": (error * batch.duration).square().mean()}

        return losses

    def _batches(self, steps: int) -> Iterator[_Batch]:
        """Yield a batch for each step. Another thread draws the next few while these are used."""
        size = max(_BATCH, 64 * len(self.paths))
        at_once = max(_VALUES // (size * self.paths[0, 0].numel()), 1)
        counts = [len(range(steps)[part]) for part in chunks(steps, at_once)]
        for drawn in one_ahead(partial(self._draw, size), counts):
            yield from map(_Batch, *(part.split(size) for part in drawn))

    def _draw(self, size: int, count: int) -> _Batch:
        """Draw `count` batches. The random numbers do not depend on how many are drawn together."""
        n_legs, n_rows, n_powers, n_dims = self.paths.shape
        draws = [
            (
                self.rng.integers(n_legs, size=size),
                self.rng.integers(n_rows, size=size),
                self.rng.random((size, 1), dtype=np.float32),
                self.rng.standard_normal((size, n_dims), dtype=np.float32),
            )
            for _ in range(count)
        ]
        leg, row, u, normal = map(np.concatenate, zip(*draws, strict=True))
        # The powers of u, and their derivatives.
        basis = np.zeros((len(u), 2, n_powers), dtype=np.float32)
        basis[:, 0] = np.vander(u[:, 0], n_powers, increasing=True)
        basis[:, 1, 1:] = basis[:, 0, :-1] * np.arange(1, n_powers, dtype=np.float32)
        which, rows, share, weights, noise = (
            torch.from_numpy(part).to(self.paths.device)
            for part in (leg, leg * n_rows + row, u, basis, normal)
        )
        state, slope = weights.bmm(self.paths.flatten(0, 1).index_select(0, rows)).unbind(dim=1)
        intervals, state = self.intervals[which], state + self.jitters[which, None] * noise
        span = intervals.end - intervals.start
        first, last = self.rates.flatten(0, 1).index_select(0, rows).split(1, dim=1)
        tick, rate = intervals.start + share * span, torch.lerp(first, last, share)
        return _Batch(
            state, tick, intervals.condition, slope / span, span, rate, intervals.duration
        )
