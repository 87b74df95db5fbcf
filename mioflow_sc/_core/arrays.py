"""Array types, and small tools for drawing and splitting cells."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Array = NDArray[Any]
Seed = int | np.random.Generator | np.random.SeedSequence | None


def draw(cells: Array, size: int, rng: np.random.Generator) -> Array:
    """Draw exactly `size` cells, repeating each as evenly and as seldom as possible."""
    if len(cells) >= size:
        return rng.choice(cells, size, replace=False)
    return np.resize(rng.permutation(cells), size)


def at_most(cells: Array, size: int, rng: np.random.Generator) -> Array:
    """Return the cells, or `size` of them drawn at random and sorted."""
    return cells if len(cells) <= size else np.sort(draw(cells, size, rng))


def by_weight(weights: Array, size: int) -> Array:
    """Return `size` positions, each as often as its weight asks, without drawing lots."""
    totals = np.cumsum(weights, dtype=float)
    return np.asarray(totals.searchsorted((np.arange(size) + 0.5) / size * totals[-1]))


def chunks(length: int, size: int = 16_384) -> Iterator[slice]:
    """Split a range, so that temporary arrays stay small however many cells there are."""
    return (slice(start, min(start + size, length)) for start in range(0, length, size))


def members(codes: Array, size: int | None = None, weights: Array | float = 1) -> sparse.csc_array:
    """Return codes × items, with its weight where an item has a code. Negative codes are none."""
    coded = codes >= 0
    values = np.broadcast_to(np.asarray(weights, dtype=float), len(codes))[coded]
    entries = (values, codes[coded], np.r_[0, coded.cumsum()])
    return sparse.csc_array(entries, shape=(size or int(codes.max()) + 1, len(codes)))


def squared_distances(a: Array, b: Array) -> Array:
    """Return all squared distances between two sets of points, through one matrix product."""
    centre = b.mean(axis=0)
    a, b = a - centre, b - centre
    result = a @ (-2 * b.T)
    result += np.square(a).sum(axis=1)[:, None]
    result += np.square(b).sum(axis=1)
    return np.maximum(result, 0, out=result)
