"""Curves grouped by their shape."""

from __future__ import annotations

import numpy as np
from scipy.cluster.hierarchy import cut_tree, ward

from .._utils.arrays import Array, at_most, indicator

_MOST = 12
_ALIKE = 0.9
"""Modules whose mean shapes correlate more than this are one."""
_SMALLEST = 0.02
"""The share of the curves that a module must have."""
_LINKED = 3000
_ROUNDS = 30


def shapes_of(curves: Array, weights: Array) -> Array:
    """Turn rows of points into unit vectors, whose products are weighted correlations."""
    centred = (curves - np.average(curves, axis=1, weights=weights)[:, None]) * np.sqrt(weights)
    return _unit(centred)


def find_modules(shapes: Array, n_modules: int | None) -> tuple[Array, Array]:
    """Return each shape's module, and its correlation with that module's mean.

    Without a number, it is the largest at which all modules are distinct, and none is tiny.
    """
    counts = [n_modules] if n_modules else range(min(_MOST, len(shapes)), 0, -1)
    linked = shapes[at_most(np.arange(len(shapes)), _LINKED, np.random.default_rng(0))]
    tree = ward(linked) if len(linked) > 1 else None
    for count in counts:
        start = np.zeros(1, int) if tree is None else cut_tree(tree, count)[:, 0]
        labels, centres = _settled(shapes, _unit(indicator(start) @ linked))
        distinct = np.triu(centres @ centres.T, 1).max() <= _ALIKE
        if distinct and np.bincount(labels).min() >= _SMALLEST * len(shapes):
            break
    return labels, (shapes * centres[labels]).sum(axis=1)


def _settled(shapes: Array, centres: Array) -> tuple[Array, Array]:
    """Run k-means on the sphere. A module that empties is dropped."""
    labels = np.empty(0, int)
    for _ in range(_ROUNDS):
        before = labels
        labels = np.unique((shapes @ centres.T).argmax(axis=1), return_inverse=True)[1]
        centres = _unit(indicator(labels) @ shapes)
        if np.array_equal(labels, before):
            break
    return labels, centres


def _unit(rows: Array) -> Array:
    return np.asarray(rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300))
