"""Curves grouped by their shape."""

from __future__ import annotations

import numpy as np
from scipy.cluster import hierarchy

from .._utils.arrays import TINY, Array, at_most, indicator, kmeans

_MOST_MODULES = 12
"""As many as one figure shows well."""
_ALIKE = 0.9
"""Modules whose mean shapes correlate more than this are one. A rule of thumb."""
_SMALLEST_MODULE = 0.02
"""The share of the curves that a module must have. A rule of thumb."""
_LINKED_CURVES = 3000
"""Curves in Ward's tree, which gives the start. It bounds the time."""


def curve_shapes(curves: Array, weights: Array) -> Array:
    """Turn (n_curves, n_times) rows into unit vectors, whose products are weighted correlations."""
    centred = curves - np.average(curves, axis=1, weights=weights)[:, None]
    return _unit_rows(centred * np.sqrt(weights))


def find_modules(shapes: Array, n_modules: int | None) -> tuple[Array, Array]:
    """Return each shape's module, and its correlation with that module's mean.

    Without a number, it is the largest at which all modules are distinct, and none is tiny.
    """
    counts = [n_modules] if n_modules else range(min(_MOST_MODULES, len(shapes)), 0, -1)
    linked = shapes[at_most(np.arange(len(shapes)), _LINKED_CURVES, np.random.default_rng(0))]
    tree = hierarchy.ward(linked) if len(linked) > 1 else None
    for count in counts:
        start = np.zeros(1, int) if tree is None else hierarchy.cut_tree(tree, count)[:, 0]
        labels = kmeans(shapes, indicator(start) @ linked / np.bincount(start)[:, None], 30)
        centres = _unit_rows(indicator(labels) @ shapes)
        distinct = np.triu(centres @ centres.T, 1).max() <= _ALIKE
        if distinct and np.bincount(labels).min() >= _SMALLEST_MODULE * len(shapes):
            break
    return labels, (shapes * centres[labels]).sum(axis=1)


def _unit_rows(rows: Array) -> Array:
    return rows / (np.linalg.norm(rows, axis=1, keepdims=True) + TINY)
