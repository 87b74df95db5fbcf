"""Distances between a weighted prediction and the cells that were observed."""

from __future__ import annotations

import numpy as np
from scipy.spatial.distance import cdist

from ..arrays import Array
from ..flow.transport import exact_plan

METRICS = ("w1", "energy", "mmd_gaussian", "mmd_mean", "nn_mean", "nn_quartile")


def compare(points: Array, weights: Array, truth: Array, scales: Array | None) -> dict[str, float]:
    """Return all `METRICS`.

    `scales` are those of the Gaussian kernel exp(−d²/scale), whose MMDs are averaged. By default
    there is one: the median squared distance among the observed cells.
    """
    weights = weights / weights.sum(dtype=float)
    across, within, among = cdist(points, truth), cdist(points, points), cdist(truth, truth)
    if scales is None:
        scales = np.array([np.median(among**2) or 1.0])

    def gaussian(distances: Array) -> Array:
        return np.asarray(sum(np.exp(-(distances**2) / scale) for scale in scales) / len(scales))

    rows, columns, masses = exact_plan(across, weights)
    nearest = across.min(axis=1)
    order = np.argsort(-nearest)
    worst = np.diff(np.minimum(np.cumsum(weights[order]), 0.25), prepend=0)
    values = (
        across[rows, columns] @ masses,
        2 * weights @ across.mean(axis=1)
        - weights @ within @ weights / max(1 - weights @ weights, 1e-12)
        - among.sum() / max(len(truth) * (len(truth) - 1), 1),
        weights @ gaussian(within) @ weights
        + gaussian(among).mean()
        - 2 * weights @ gaussian(across).mean(axis=1),
        np.square(weights @ points - truth.mean(axis=0, dtype=float)).sum(),
        weights @ nearest,
        worst @ nearest[order] / 0.25,
    )
    return dict(zip(METRICS, map(float, values), strict=True))


def sampling_error(truth: Array, n_predicted: int) -> float:
    """Return the standard deviation of the energy distance between two samples of like cells."""
    among = cdist(truth, truth)
    centred = among - among.mean(axis=0) - among.mean(axis=1, keepdims=True) + among.mean()
    np.fill_diagonal(centred, 0)
    return float(np.sqrt(2 * np.square(centred).mean()) * (1 / len(truth) + 1 / n_predicted))
