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
_CAP = 0.48
"""Of that variance, in one interval. More blurs the order of the cells' fates on real blood."""
_FEWEST_CELLS = 20
"""A smaller sample looks thin whatever it came from."""
_ITERATIONS = 20
_DRAWS = 16


def variances(survey: Survey) -> Array:
    """Return how far cells stray in each interval, squared. The thinnest later sample sets it."""
    later = np.array([_thickness(census) for census in survey.censuses[1:]])
    telling = np.array([len(census.cells) >= _FEWEST_CELLS for census in survey.censuses[1:]])
    if telling.any():
        later[~telling] = np.median(later[telling])
    shares = np.diff(survey.course.times) / np.ptp(survey.course.times)
    limits = np.minimum.accumulate(later[::-1])[::-1]
    return np.asarray(limits * np.minimum(_RENEWALS * shares, _CAP))


def _thickness(census: Census) -> float:
    noise = noise_level(census.seeds, census.groups)
    own = [thickness(census.seeds[census.groups == g], noise) for g in range(census.n_groups)]
    return float(census.shares @ own)


def wander(
    census: Census, variance: float, logits: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Mix the logarithms of each state's chances with those of the states that it may stray to.

    Also return some draws of those states. No cell crosses a gap.
    """
    strays = np.arange(len(logits))[:, None].repeat(_DRAWS, axis=1)
    if variance <= 0:
        return logits, strays
    tops = logits.max(axis=0)
    scaled = np.exp(np.maximum(logits - tops, -50))
    for group in range(census.n_groups):
        states = np.flatnonzero(census.groups == group)
        places = signal(census.places[states], census.noise)
        kernel = _kernel(places, census.sizes[states], variance)
        scaled[states] = kernel @ scaled[states]
        lots = np.arange(len(states))[:, None] + rng.random((len(states), _DRAWS))
        strays[states] = states[kernel.cumsum(dtype=float).searchsorted(lots) % len(states)]
    return np.log(scaled) + tops, strays


def _kernel(places: Array, sizes: Array, variance: float) -> Array:
    """Return the chances with which states trade places, so that each keeps its number of cells."""
    cost = squared_distances(places, places) / (2 * variance)
    np.fill_diagonal(cost, 0)
    kernel, scaling = np.exp(-np.minimum(cost, 20)) * (cost < 20), np.ones(len(places))
    for _ in range(_ITERATIONS):
        scaling = np.sqrt(scaling / (kernel @ (scaling * sizes)))
    kernel *= scaling * sizes
    return np.asarray(kernel / kernel.sum(axis=1, keepdims=True), dtype=np.float32)
