"""The warm start: flow matching, a regression of the field on the slopes of the guide paths.

It calls no solver, so a step costs a small part of one of the paper's.
"""

from __future__ import annotations

import threading
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import torch

from .._mioflow.networks import History, Losses, optimise
from .._mioflow.ode import Intervals
from .._utils.arrays import Array, chunks, typical_gap
from .._utils.threads import one_ahead
from .model import Flow

_BATCH_SIZE = 512
"""Points of paths in a step, or 64 for each interval if that is more. Set by hand."""
_WIDE = 96
"""Units. From this width on, a batch takes long enough to be halved between two threads."""
_CHUNK_COEFFICIENTS = 2**21
"""Coefficients of paths that are gathered at once. It bounds memory."""
_JITTER = 0.6
"""The noise on the field's input, in units of the gap between cells. Set by hand."""
_LEAST_JITTER = 0.05
"""The same, in units of a coordinate's standard deviation. Set by hand."""


def input_noise(states: Array) -> Array:
    """Return the noise for the field's input in each interval of (n_times, n, n_state) states.

    Without it the field learns the few sampled cells by heart. Paths arrive beside those cells,
    and would fan out further with every interval.
    """
    gaps = []
    for sample in states:
        distinct = np.unique(sample, axis=0)
        gaps.append(typical_gap(distinct, min(1, len(distinct) - 1), 128) / sample.shape[1])
    # An interval takes the mean of its two ends.
    return np.maximum(_JITTER * np.sqrt(np.convolve(gaps, [0.5, 0.5], "valid")), _LEAST_JITTER)


class _Points(NamedTuple):
    """Points of the guide paths, one a row."""

    state: torch.Tensor
    warped_time: torch.Tensor
    condition: torch.Tensor
    velocity: torch.Tensor
    growth_rate: torch.Tensor
    warped_length: torch.Tensor
    """Of its interval, whose length in the user's unit is `duration`."""
    duration: torch.Tensor


@dataclass(frozen=True)
class FlowMatching:
    """The guide paths of all conditions. Each tensor has a row for each interval."""

    flow: Flow
    intervals: Intervals
    durations: torch.Tensor
    paths: torch.Tensor
    growth_rates: torch.Tensor
    noise: torch.Tensor
    rng: np.random.Generator

    def fit_velocity(self, steps: int, learning_rate: float, history: History) -> None:
        """Minimise E Δt ‖f(x(t) + noise, t) − x′(t)‖² over the paths x and their times t."""
        field = self.flow.field
        # The parts depend on the network and not on the cores, and so does the result.
        n_parts = 2 if max(field.dynamics.hidden) >= _WIDE else 1
        batches = self._batches(steps)
        current: dict[int, _Points] = {}
        lock = threading.Lock()

        def losses(number: int) -> Losses:
            step, part = divmod(number, n_parts)
            with lock:  # Whichever part comes first fetches the batch of this step.
                if step not in current:
                    current.clear()
                    current[step] = next(batches)
            batch = _Points(*(values.chunk(n_parts)[part] for values in current[step]))
            drift = field.drift(field.augment(batch.state), batch.warped_time, batch.condition)
            error = drift - field.augment(batch.velocity)
            return {"matching": (error.square() * batch.warped_length).mean()}

        optimise(field.drift, losses, "warm start", steps, learning_rate, history, n_parts=n_parts)

    def fit_growth(self, steps: int, learning_rate: float, history: History) -> None:
        """Minimise E (Δt (r(x(t), t) − g(t)))², where g is the couplings' growth rate."""
        batches = self._batches(steps)

        def losses(step: int) -> Losses:
            batch = next(batches)
            rate = self.flow.growth_rate(batch.state, batch.warped_time, batch.condition)
            return {"growth": ((rate - batch.growth_rate) * batch.duration).square().mean()}

        if self.flow.growth is not None:
            optimise(self.flow.growth, losses, "growth", steps, learning_rate, history)

    def _batches(self, steps: int) -> Iterator[_Points]:
        """Yield a batch for each step.

        Another thread draws the next few while these are used, so nothing else may use `rng`.
        """
        size = max(_BATCH_SIZE, 64 * len(self.paths))
        at_once = max(_CHUNK_COEFFICIENTS // (size * self.paths[0, 0].numel()), 1)
        counts = [chunk.stop - chunk.start for chunk in chunks(steps, at_once)]
        for points in one_ahead(partial(self._draw, size), counts):
            yield from map(_Points, *(values.split(size) for values in points))

    def _draw(self, size: int, count: int) -> _Points:
        """Draw `count` batches. The random numbers do not depend on how many are drawn together."""
        n_intervals, n_paths, n_powers, n_state = self.paths.shape
        draws = [
            (
                self.rng.integers(n_intervals, size=size),
                self.rng.integers(n_paths, size=size),
                self.rng.random((size, 1), dtype=np.float32),
                self.rng.standard_normal((size, n_state), dtype=np.float32),
            )
            for _ in range(count)
        ]
        arrays = [np.concatenate(column) for column in zip(*draws, strict=True)]
        # The powers of u, and their derivatives.
        basis = np.zeros((size * count, 2, n_powers), dtype=np.float32)
        basis[:, 0] = np.vander(arrays[2][:, 0], n_powers, increasing=True)
        basis[:, 1, 1:] = basis[:, 0, :-1] * np.arange(1, n_powers, dtype=np.float32)
        interval, path, u, normal, powers = (
            torch.from_numpy(values).to(self.paths.device) for values in (*arrays, basis)
        )
        rows = interval * n_paths + path  # One index is gathered faster than two.
        state, slope = powers.bmm(self.paths.flatten(0, 1).index_select(0, rows)).unbind(dim=1)
        first, last = self.growth_rates.flatten(0, 1).index_select(0, rows).split(1, dim=1)
        intervals = self.intervals[interval]
        length = intervals.length
        return _Points(
            state=state + self.noise[interval, None] * normal,
            warped_time=intervals.start + u * length,
            condition=intervals.condition,
            velocity=slope / length,
            growth_rate=torch.lerp(first, last, u),
            warped_length=length,
            duration=self.durations[interval],
        )
