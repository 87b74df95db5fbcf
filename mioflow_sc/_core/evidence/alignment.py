"""Where the means of one course lie along those of another."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import pairwise

import numpy as np
from scipy.interpolate import CubicHermiteSpline

from ..arrays import Array, squared_distances
from .contrasts import Contrasts
from .intervals import unseen
from .linear import LinearModel
from .samples import Samples

_STEPS = 50
"""Times that are tried in each interval."""


@dataclass(frozen=True)
class Alignment:
    """For each of a course's times, the time at which the reference was as far along."""

    times: Array
    lower: Array
    upper: Array
    beyond: Array
    """Whether the course is clearly past an end of the reference."""


def align(
    samples: Samples, covariances: Array, knots: Array, contrasts: Callable[[Samples], Contrasts]
) -> Alignment:
    """Align the last levels to the first ones, which are the reference at the times `knots`.

    The reference is the cubic curve m(τ) = Σ w_j(τ) m_j through its means. The times τ_k minimise
    Σ ‖y_k − m(τ_k)‖² and never fall, as in dynamic time warping (Sakoe and Chiba 1978). The noise
    of the m_j adds Σ w_j² tr Var m_j to a squared distance, which is taken off. The interval holds
    each τ at which y_k − m(τ) has no significant part along the curve. `covariances` are those of
    each sample's cells.
    """
    n_knots, unit = len(knots), np.eye(len(knots))
    grid = np.interp(np.arange((n_knots - 1) * _STEPS + 1) / _STEPS, np.arange(n_knots), knots)
    spline = CubicHermiteSpline(knots, unit, np.gradient(unit, knots, axis=0))
    weights, slopes = spline(grid), spline(grid, 1)
    reference, own = np.split(LinearModel.plain(samples).weights, [n_knots])
    noise = np.square(reference) @ (np.trace(covariances, axis1=1, axis2=2) / samples.sizes)
    curve, tangents = (part @ reference @ samples.means for part in (weights, slopes))
    means = own @ samples.means
    places = _rising(squared_distances(means, curve) - np.square(weights) @ noise)

    def margin(row: int, place: int) -> float:
        """Return half the interval of (y − m(τ)) · m'(τ). Both factors are noisy."""
        sums = np.array([own[row] - weights[place] @ reference, slopes[place] @ reference])
        # The dimensions themselves lend their degrees of freedom.
        axes = np.r_[[tangents[place], means[row] - curve[place]], np.eye(means.shape[1])]
        lengths = np.linalg.norm(axes, axis=1) + 1e-100
        axes /= lengths[:, None]
        along = samples.means @ axes.T
        squares = along**2 + ((axes @ covariances) * axes).sum(axis=2)
        model = contrasts(replace(samples, means=along, squares=squares))
        found = [lengths[k] * model.margins(w)[k] for k, w in enumerate(sums) if w @ w > 1e-18]
        return float(np.linalg.norm(found))

    rows = []
    for row, place in enumerate(places.tolist()):
        seen = ((means[row] - curve) * tangents).sum(axis=1)
        ahead = seen + (weights * slopes) @ noise
        margins = cache(partial(margin, row))
        first = _rejected(ahead, np.arange(place, -1, -1), margins)
        last = _rejected(-ahead, np.arange(place, len(grid)), margins)
        side = int(place == len(grid) - 1) - int(place == 0)
        rows.append((grid[first], grid[last], side * seen[place] > margins(place) + 1e-9))
    lower, upper, beyond = map(np.array, zip(*rows, strict=True))
    times, between = grid[places], unseen(knots, grid, grid[:, None])[places, 0]
    lower, upper = (
        times - np.hypot(times - lower, between),
        times + np.hypot(upper - times, between),
    )
    return Alignment(times, lower.clip(knots[0]), upper.clip(max=knots[-1]), beyond)


def _rising(costs: Array) -> Array:
    """Return a column for each row, never falling, with the least sum of costs."""
    totals = costs.copy()
    for row in range(1, len(costs)):
        totals[row] += np.minimum.accumulate(totals[row - 1])
    places = [costs.shape[1] - 1]
    for own in totals[::-1]:
        places.append(int(own[: places[-1] + 1].argmin()))
    return np.array(places[:0:-1])


def _rejected(statistics: Array, way: Array, margin: Callable[[int], float]) -> int:
    """Return the first place on a way whose statistic exceeds its margin, or else the last.

    Margins are computed twice in each interval, and interpolated between.
    """
    stops = np.union1d(0, np.flatnonzero(way % (_STEPS // 2) == 0))
    for start, end in pairwise(stops):
        part = way[start : end + 1]
        margins = np.linspace(margin(int(part[0])), margin(int(part[-1])), len(part))
        if (over := statistics[part] > margins).any():
            return int(part[over.argmax()])
    return int(way[-1])
