"""Smooth paths through coupled cells, which the warm start teaches the field."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import PchipInterpolator

from ..arrays import Array, at_most, chunks, squared_distances
from .clock import natural_end

_STOPS = np.linspace(0, 1, 9, dtype=np.float32)[1:-1]
_POWERS = _STOPS[:, None] ** np.arange(4, dtype=np.float32)
_BENDS = np.array([[0, 1, -1, 0], [0, 0, 1, -1]], dtype=np.float32)
"""The cubics u(1 − u) and u²(1 − u), which change a path and keep its ends."""
_LANDMARKS = 1024


@dataclass(frozen=True)
class Coupled:
    """Equal samples of one course's times, and how the cells of each interval are paired."""

    cells: Array
    """Times × sample: the cells' indices."""
    children: Array
    """Intervals × sample: where in the next sample each cell goes."""
    parents: Array
    """Intervals × sample: where in the previous sample each cell comes from."""
    masses: Array
    """Intervals × sample: by how much each cell multiplies."""


def cubics(states: Array, ticks: Array, coupled: Coupled) -> Array:
    """Join each cell to its child; return intervals × sample × 4 × dimensions coefficients.

    The slope at a cell is the monotone one (PCHIP) through its parent and its child. A natural
    spline would overshoot on uneven times. Coefficients are of 1, u, u², u³ for u in [0, 1].
    """
    children, last = coupled.children, len(states) - 1
    slopes = {
        k: PchipInterpolator(
            ticks[k - 1 : k + 2],
            [states[k - 1][coupled.parents[k - 1]], states[k], states[k + 1][children[k]]],
        )(ticks[k], 1)
        for k in range(1, last)
    }
    result = np.empty((last, states.shape[1], 4, states.shape[2]), dtype=np.float32)
    for k, span in enumerate(np.diff(ticks)):
        chord = states[k + 1][children[k]] - states[k]
        out = span * slopes[k] if k > 0 else chord
        into = span * slopes[k + 1][children[k]] if k + 1 < last else natural_end(chord, out)
        if k == 0:
            out = natural_end(chord, into)
        terms = [states[k], out, 3 * chord - 2 * out - into, out + into - 2 * chord]
        result[k] = np.stack(terms, axis=1)
    return result


def take_detours(
    paths: Array, states: Array, latent: Array, coupled: Coupled, rng: np.random.Generator
) -> None:
    """Bend, in place, the paths that cross empty space where the data offer a way round.

    The way round follows the cells that lie nearest to the straight line in the geodesic
    embedding. It is taken only if it halves the greatest squared distance from the data, so a
    gap that no cell was sampled in is still crossed directly.
    """
    chosen = at_most(np.unique(coupled.cells, return_index=True)[1], _LANDMARKS, rng)
    marks = states.reshape(-1, states.shape[2])[chosen]
    latent_marks = latent.reshape(-1, latent.shape[2])[chosen]
    spacing = np.quantile(np.partition(squared_distances(marks, marks), 1, axis=1)[:, 1], 0.9)

    def farthest(points: Array) -> Array:
        """Return each path's greatest squared distance from the data, beyond that of a cell."""
        flat = points.reshape(-1, points.shape[2])
        gaps = [squared_distances(flat[rows], marks).min(axis=1) for rows in chunks(len(flat), 256)]
        return np.concatenate(gaps).reshape(points.shape[:2]).max(axis=1) - spacing

    fit_bends = _BENDS.T @ np.linalg.pinv(_POWERS @ _BENDS.T)
    for k, path in enumerate(paths):
        rows = np.flatnonzero(farthest(_POWERS[[len(_STOPS) // 2]] @ path) > spacing)
        if not len(rows):
            continue
        start, end = latent[k][rows, None], latent[k + 1][coupled.children[k][rows], None]
        line = (start + _STOPS[:, None] * (end - start)).reshape(-1, latent.shape[2])
        direct = _POWERS @ path[rows]
        route = marks[squared_distances(line, latent_marks).argmin(axis=1)].reshape(direct.shape)
        route = _at_even_pace(path[rows, :1], route, path[rows].sum(axis=1, keepdims=True))
        # Only bend sideways: a path could also stay near the data by rushing across the gap.
        chord, offset = path[rows, 1:].sum(axis=1, keepdims=True), route - direct
        chord /= np.linalg.norm(chord, axis=2, keepdims=True) + 1e-9
        bent = path[rows] + fit_bends @ (offset - offset @ chord.swapaxes(1, 2) * chord)
        better = 2 * farthest(_POWERS @ bent) < farthest(direct)
        path[rows[better]] = bent[better]


def _at_even_pace(*parts: Array) -> Array:
    """Join routes × stops × dimensions, and return their points at `_STOPS` of their length."""
    routes = np.concatenate(parts, axis=1)
    steps = np.diff(routes, axis=1)
    lengths = np.linalg.norm(steps, axis=2)[:, None] + 1e-9
    reached = lengths.cumsum(axis=2)
    done = (1 + (_STOPS[:, None] * reached[:, :, -1:] - reached) / lengths).clip(0, 1)
    return np.asarray(routes[:, :1] + done @ steps)
