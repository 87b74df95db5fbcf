"""The flow's own time, which runs faster where the population changes faster."""

from __future__ import annotations

from itertools import pairwise

import numpy as np
from scipy.interpolate import CubicHermiteSpline, PchipInterpolator

from ..arrays import Array

_PROJECTIONS = 64


def natural_end(chord: Array, inner_slope: Array) -> Array:
    """Return the slope at the end of a cubic that leaves it without curvature there."""
    return 1.5 * chord - 0.5 * inner_slope


class Clock:
    """A smooth rising map from the user's time to ticks, of which a mean interval has one."""

    def __init__(self, times: Array, ticks: Array) -> None:
        self.times, self.ticks = times, ticks
        slopes = PchipInterpolator(times, ticks)(times, 1)
        chords = np.diff(ticks) / np.diff(times)
        slopes[[0, -1]] = natural_end(chords[[0, -1]], slopes[[1, -2]])
        self._spline = CubicHermiteSpline(times, ticks, slopes)

    def __call__(self, times: Array) -> Array:
        inside = np.clip(times, self.times[0], self.times[-1])
        return self._spline(inside) + (times - inside) * self.rate(inside)

    def rate(self, times: Array) -> Array:
        """Return ticks per unit of time. Outside the sampled range the rate stays as it was."""
        return self._spline(np.clip(times, self.times[0], self.times[-1]), 1)


def learn_clock(courses: list[tuple[Array, Array]], rng: np.random.Generator) -> Clock:
    """Give each interval the geometric mean of its duration and of how far the cells moved.

    Each course is its times and a sample of times × cells × dimensions. The sliced Wasserstein
    distance grows in proportion to a shift, so steady motion keeps a steady clock.
    """
    times = np.unique(np.concatenate([own for own, _ in courses]))
    speeds = np.full((len(courses), len(times) - 1), np.nan)
    directions = rng.standard_normal((courses[0][1].shape[2], _PROJECTIONS), dtype=np.float32)
    for speed, (own, samples) in zip(speeds, courses, strict=True):
        quantiles = (np.sort((sample @ directions).T) for sample in samples)
        for (start, end), (a, b) in zip(pairwise(own), pairwise(quantiles), strict=True):
            distance = np.sqrt(np.square(b - a).mean(dtype=float)) + 1e-3
            speed[(times[:-1] >= start) & (times[1:] <= end)] = distance / (end - start)
    lengths = np.diff(times) * np.sqrt(np.nanmean(speeds, axis=0))
    return Clock(times, np.concatenate([[0], np.cumsum(lengths / lengths.mean())]))
