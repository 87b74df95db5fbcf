"""Shares that add up to one, as logarithms that one type's change leaves alone in the others."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..arrays import Array, members
from .samples import Samples

_LEVEL = 0.05
_STEADY = 25
"""A type of so many cells in a sample has as much noise from counting as from the replicates."""


def angles(samples: Samples) -> Samples:
    """Return arcsin √p for each share p, whose variance is about 1 / 4n whatever p is."""
    values = np.arcsin(np.sqrt(samples.means.clip(0, 1)))
    return replace(samples, means=values, squares=values**2 + 1 / 4)


def wilson(shares: Array, margins: Array) -> tuple[Array, Array]:
    """Return Wilson's (1927) 95% interval, from the `margins` of the shares' angles.

    These stand for an effective number of cells, n = (z / 2 margin)² (Korn and Graubard 1998).
    """
    ratio = 4 * margins**2
    centre, half = shares + ratio / 2, np.sqrt(ratio * shares * (1 - shares) + ratio**2 / 4)
    lower, upper = (centre - half) / (1 + ratio), (centre + half) / (1 + ratio)
    return lower.clip(0, shares), upper.clip(shares, 1)


def log_ratios(samples: Samples, alike: Array, reference: Array) -> Samples:
    """Return y = log(p / f + c) for each share p, with its variance by the delta method.

    The factor f = Σ a p is the mean, over the mask of `reference` types, of each share's ratio to
    that in `alike` levels. Types are weighted by n / (n + n₀) for n cells, and c is half a cell.
    """
    groups, shares = alike[samples.levels], samples.means
    average = members(groups, weights=samples.sizes).toarray()
    usual = (average @ shares / average.sum(axis=1, keepdims=True))[groups]
    size = np.median(samples.sizes)
    # Where no type of the reference was sampled, all others stand in.
    weights = (reference + 1e-3) * size / (usual * size + _STEADY)
    weights /= (weights * usual).sum(axis=1, keepdims=True)
    factors = (weights * shares).sum(axis=1, keepdims=True) + 0.5 / size
    values, slopes = np.log(shares / factors + 0.5 / size), 1 / (shares + factors * 0.5 / size)
    weights, pulled = weights / factors, shares * slopes
    variances = pulled * slopes - 2 * pulled**2 * weights
    variances += pulled**2 * (shares * weights**2).sum(axis=1, keepdims=True)
    return replace(samples, means=values, squares=values**2 + variances.clip(0))


def unchanged(n_types: int, test: Callable[[Array], Array]) -> Array:
    """Return the mask of the types that serve as the reference.

    It starts with all. Those that `test` finds to change most clearly against it are dropped in
    turn, while more than half are left. Like scCODA (Büttner et al. 2021), this takes some types
    for unchanged, as shares alone cannot tell a rise of one type from a fall of all others.
    """
    reference = np.ones(n_types, dtype=bool)
    while (room := int(reference.sum()) - (n_types // 2 + 1)) > 0:
        pvalues = np.where(reference, test(reference), 1)
        worst = np.argsort(pvalues, kind="stable")[: min(room, max(n_types // 10, 1))]
        if not len(worst := worst[pvalues[worst] < _LEVEL]):
            break
        reference[worst] = False
    return reference
