"""The chance in a cell's future: before it follows the flow, it trades places with one like it.

Samples cannot show how far single cells stray. They do set a limit: cells that stray form thick
clouds, and a fixed lineage forms thin ones.
"""

from __future__ import annotations

import numpy as np

from ..arrays import Array, squared_distances
from ..flow.survey import Survey
from ..geometry.census import Census
from ..geometry.shape import noise_level, signal, thickness

_RENEWALS = 3.5
"""How often, over a whole course, cells stray as far as their cloud is thick."""
_CAP = 1.0
_ITERATIONS = 20


def variances(survey: Survey) -> Array:
    """Return how far cells stray in each interval. The thinnest later sample sets it."""
    later = np.array([_thickness(census) for census in survey.censuses[1:]])
    shares = np.diff(survey.course.times) / np.ptp(survey.course.times)
    limits = np.minimum.accumulate(later[::-1])[::-1]
    return np.asarray(limits * np.minimum(_RENEWALS * shares, _CAP))


def _thickness(census: Census) -> float:
    noise = noise_level(census.seeds, census.groups)
    own = [thickness(census.seeds[census.groups == g], noise) for g in range(census.n_groups)]
    return float(census.shares @ own)


def kernels(census: Census, variance: float) -> list[tuple[Array, Array]]:
    """Return each group's states, and the chances with which they trade places.

    No cell crosses a gap, and each state keeps its number of cells.
    """
    if variance <= 0:
        return []
    found = []
    for group in range(census.n_groups):
        states = np.flatnonzero(census.groups == group)
        places, sizes = signal(census.places[states], census.noise), census.sizes[states]
        cost = squared_distances(places, places) / (2 * variance)
        np.fill_diagonal(cost, 0)
        kernel, scaling = np.exp(-np.minimum(cost, 20)) * (cost < 20), np.ones(len(states))
        for _ in range(_ITERATIONS):
            scaling = np.sqrt(scaling / (kernel @ (scaling * sizes)))
        kernel *= scaling * sizes
        found.append((states, (kernel / kernel.sum(axis=1, keepdims=True)).astype(np.float32)))
    return found
