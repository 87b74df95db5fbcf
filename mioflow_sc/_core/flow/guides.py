"""Smooth paths through coupled cells, which the warm start teaches the field."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import PchipInterpolator

from ..arrays import Array
from ..geometry.routes import STOPS
from .clock import natural_end


@dataclass(frozen=True)
class Coupled:
    """How equal samples of a course's times are paired."""

    children: Array
    """Intervals × sample: where in the next sample each cell goes."""
    parents: Array
    """Intervals × sample: where in the previous sample each cell comes from."""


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


def quintics(paths: Array, detours: Array, offsets: Array) -> Array:
    """Raise cubics to quintics, and let those that have a detour follow its offsets."""
    powers = STOPS[:, None] ** np.arange(6)
    # The polynomials uⁿ(1 − u) change a path and keep its ends.
    bends = (np.eye(4, 6, 1) - np.eye(4, 6, 2)).T
    result, rows = np.pad(paths, ((0, 0), (0, 2), (0, 0))), detours >= 0
    result[rows, 1], result[rows, 2:] = paths[rows, 1:].sum(axis=1), 0
    result[rows] += (bends @ np.linalg.pinv(powers @ bends) @ offsets)[detours[rows]]
    return result
