"""Smooth paths through coupled cells, which the warm start teaches the field."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..geometry.routes import STOPS
from .bends import bends
from .clock import natural_end

_HUMP = np.array([0, 0, 16, -32, 16, 0], dtype=np.float32)
"""16 u² (1 − u)², which is 1 midway, and flat at both ends."""


@dataclass(frozen=True)
class Coupled:
    """How equal samples of a course's times are paired."""

    children: Array
    """Intervals × sample: where in the next sample each cell goes."""
    parents: Array
    """Intervals × sample: where in the previous sample each cell comes from."""


def cubics(states: Array, ticks: Array, coupled: Coupled) -> Array:
    """Join each cell to its child; return intervals × sample × 4 × dimensions coefficients.

    Coefficients are of 1, u, u², u³ for u in [0, 1].
    """
    children, last = coupled.children, len(states) - 1
    slopes = {
        k: _slopes(
            states[k] - states[k - 1][coupled.parents[k - 1]],
            states[k + 1][children[k]] - states[k],
            np.diff(ticks[k - 1 : k + 2]),
        )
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


def _slopes(before: Array, after: Array, spans: Array) -> Array:
    """Return the slope from each cell's parent to its child, at most twice its slower step's.

    Without that limit a path would overshoot where it comes to rest. A limit on each coordinate, as
    in PCHIP, would depend on the axes, and flatten every turn.
    """
    slopes = (before + after) / spans.sum()
    slower = np.minimum(*(np.linalg.norm([before, after], axis=2) / spans[:, None]))
    return np.asarray(
        slopes * (2 * slower / (np.linalg.norm(slopes, axis=1) + 1e-12)).clip(max=1)[:, None]
    )


def bent(paths: Array, families: Array) -> Array:
    """Move the middles of quintics to where a population would be. Their ends stay as they are."""
    starts, middles, ends = (u ** np.arange(6, dtype=np.float32) @ paths for u in (0, 0.5, 1))
    return np.asarray(paths + _HUMP[:, None] * bends(starts, middles, ends, families)[:, None])


def quintics(paths: Array, detours: Array, offsets: Array) -> Array:
    """Raise cubics to quintics, and let those that have a detour follow its offsets."""
    powers = STOPS[:, None] ** np.arange(6)
    # The polynomials uⁿ(1 − u) change a path and keep its ends.
    bends = (np.eye(4, 6, 1) - np.eye(4, 6, 2)).T
    result, rows = np.pad(paths, ((0, 0), (0, 2), (0, 0))), detours >= 0
    result[rows, 1], result[rows, 2:] = paths[rows, 1:].sum(axis=1), 0
    result[rows] += (bends @ np.linalg.pinv(powers @ bends) @ offsets)[detours[rows]]
    return result
