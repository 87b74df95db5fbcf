"""A linear map between two descriptions of the same cells."""

from __future__ import annotations

import numpy as np

from ..arrays import Array

_PENALTIES = np.logspace(-7, 1, 9)
"""Relative to the mean eigenvalue."""


def best_ridge(values: Array, targets: Array) -> tuple[Array, float]:
    """Regress centred targets on centred values; return the weights, and R² in unseen cells.

    Leaving out one cell at a time chooses the penalty, and whether values are standardised: with
    fewer cells than genes, components are found again only on the scale that they were computed on.
    """
    from sklearn.linear_model import RidgeCV

    spreads, best = values.std(axis=0), (np.zeros((values.shape[1], targets.shape[1])), 0.0)
    for scales in (np.ones(len(spreads)), np.where(spreads > 0, spreads, 1)):
        scaled = values / scales
        unit = np.square(scaled).sum() / min(scaled.shape) or 1.0
        model = RidgeCV(unit * _PENALTIES).fit(scaled, targets)
        explained = float(1 + model.best_score_ / (np.square(targets).mean() or 1.0))
        if explained > best[1]:
            best = np.atleast_2d(model.coef_).T / scales[:, None], explained
        if explained > 0.999:
            break
    return best
