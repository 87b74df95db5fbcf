"""Relative growth rates: what motion cannot explain of how the samples' shares change.

One interval cannot tell growth from motion, as a plan favours the front of a moving cloud. So
motion is kept simple, and rates are shared among like cells of all times. The two are fitted in
turn, on compact pieces of each time point, whose means have lost the noise of single cells.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from ..arrays import Array, members, squared_distances
from ..geometry.census import Census
from ..options import Training
from .balance import Side, potentials
from .survey import Survey

_PIECES = 48
_MOST_PIECES = 800
"""Over all times, as one system of equations holds them."""
_ROUNDS = 20
_BLUR = 0.2
"""Entropy of the plans. Like all squared lengths here, it is relative to the cells' variance."""
_SLACK = 3.0
"""The price of missing a piece's mass, in units of that entropy."""
_STIFFNESS = 0.3
"""Against stretching and turning a group; shifting it is free."""
_REACH = 4.0
"""Rates are alike within this squared distance."""
_OWN = 0.03
"""The share of a rate's variance that belongs to its time alone."""
_RIDGE = 2.0
_FREE = 10.0
"""The variance of what all cells of an interval gain alike, which says nothing of rates."""
_LIMIT = 3.0
"""A mass changes by a factor of e³ at most over an interval."""


@dataclass(frozen=True)
class _Pieces:
    of_states: Array
    places: Array
    """Relative to the mean of their time."""
    shares: Array
    groups: Array
    kinds: Array

    @classmethod
    def of(cls, census: Census, count: int) -> _Pieces:
        pieces = census.pieces(count)
        weights = members(pieces) * (census.sizes / census.sizes.sum())
        shares, firsts = weights.sum(axis=1), np.unique(pieces, return_index=True)[1]
        places = weights @ census.places / shares[:, None]
        return cls(
            pieces, places - shares @ places, shares, census.groups[firsts], census.kinds[firsts]
        )


def find_growth(
    survey: Survey, prior: Array | None, penalty: float
) -> tuple[list[Array], list[Array]]:
    """Return each time's rates, cell by cell, and the relative masses that they reach by the next.

    No time point grows as a whole. `prior` holds a rate for each cell of the data.
    """
    count = min(_PIECES, _MOST_PIECES // len(survey.censuses) + 1)
    samples = [_Pieces.of(census, count) for census in survey.censuses]
    own = [sample.of_states[c.states] for sample, c in zip(samples, survey.censuses, strict=True)]
    limit = _LIMIT / np.diff(survey.course.times).mean()
    given = [np.zeros(len(c)) if prior is None else prior[c] for c in survey.course.cells]
    given = [(rates - rates.mean()).clip(-limit, limit) for rates in given]
    means = [np.bincount(p, r) / np.bincount(p) for p, r in zip(own, given, strict=True)]
    found, gains = _corrections(survey, samples, means, _RIDGE * penalty / Training.growth_penalty)
    rates = [r + f.clip(-limit, limit)[p] for r, f, p in zip(given, found, own, strict=True)]
    masses = [np.exp(gain)[pieces] for gain, pieces in zip(gains, own, strict=False)]
    return [part - part.mean() for part in rates], masses


def _corrections(
    survey: Survey, samples: list[_Pieces], prior: list[Array], ridge: float
) -> tuple[list[Array], list[Array]]:
    """Return by how much each piece's rate exceeds its prior one, and the log of its next mass.

    The rates are a kernel ridge regression of the masses that the plans need.
    """
    unit = np.mean([s.shares @ np.square(s.places).sum(axis=1) for s in samples]) ** 0.5 + 1e-12
    places, durations = [s.places / unit for s in samples], np.diff(survey.course.times)
    bounds, given = np.cumsum([0, *map(len, places)]), np.concatenate(prior)
    same_time = block_diag(*(np.ones((len(part),) * 2) for part in places))
    noise = np.concatenate([ridge / (s.shares * len(s.shares)) for s in samples[:-1]])
    unexplained = np.diag(noise) + _FREE * same_time[: len(noise), : len(noise)]
    exposure = np.eye(len(noise), len(given)) * np.repeat(durations, np.diff(bounds)[:-1])[:, None]
    steps = [np.zeros_like(part) for part in places[:-1]]
    found, needed = np.zeros(len(given)), np.zeros(len(noise))
    for _ in range(_ROUNDS):
        aligned, drift = [places[0]], 0
        for k, gate in enumerate(survey.gates):
            source, target = samples[k : k + 2]
            rows, columns = slice(*bounds[k : k + 2]), slice(*bounds[k + 1 : k + 3])
            cost = squared_distances(places[k] + steps[k], places[k + 1]) / _BLUR
            masses, chances = _plan(
                cost + gate.toll(source.kinds, target.kinds),
                source.shares * np.exp((exposure[rows] @ (given + found)).clip(-_LIMIT, _LIMIT)),
                target.shares * gate.receives(target.kinds),
            )
            needed[rows] = np.log(masses / source.shares).clip(-_LIMIT, _LIMIT)
            # A piece gains by the mean of the rate where it starts and the rate where it arrives.
            exposure[rows, rows] = np.eye(len(masses)) * durations[k] / 2
            exposure[rows, columns] = chances * durations[k] / 2
            asked = chances @ places[k + 1] - places[k]
            steps[k] = _motion(places[k], source.groups, masses, asked)
            # Like cells of different times are found by taking out the mean motion, not growth.
            drift += source.shares @ steps[k]
            aligned.append(places[k + 1] - drift)
        points = np.concatenate(aligned)
        alike = np.exp(-squared_distances(points, points) / (2 * _REACH)) / durations.mean() ** 2
        shared = alike * (1 - _OWN + _OWN * same_time) @ exposure.T
        found = shared @ np.linalg.solve(exposure @ shared + unexplained, needed - exposure @ given)
    gains = (exposure @ (given + found)).clip(-_LIMIT, _LIMIT)
    return np.split(found, bounds[1:-1]), np.split(gains, bounds[1:-2])


def _plan(cost: Array, sent: Array, received: Array) -> tuple[Array, Array]:
    """Return the sources' masses and chances in a plan that may miss `sent`, at a price."""
    f, g = potentials(
        cost.astype(np.float32),
        Side(sent, np.zeros(len(sent), int), np.inf, _SLACK),
        Side(received, np.zeros(len(received), int), np.inf),
    )
    logits = f[:, None] + g - cost
    plan = np.exp((logits - logits.max()).clip(-60))
    return plan.sum(axis=1) / plan.sum(), plan / plan.sum(axis=1, keepdims=True)


def _motion(places: Array, groups: Array, masses: Array, steps: Array) -> Array:
    """Return the steps of an affine map for each group that comes near to `steps`."""
    kernel = (1000 + 10 * places @ places.T) * (groups[:, None] == groups)
    noise = _STIFFNESS / (masses * len(masses))
    return np.asarray(kernel @ np.linalg.solve(kernel + np.diag(noise), steps))
