"""Tests and intervals for shares that add up to one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..arrays import Array, members
from .contrasts import LEVEL
from .samples import Samples


def angles(samples: Samples) -> Samples:
    """Return arcsin √p for each share p, as propeller does (Phipson et al. 2022).

    Among n cells its variance is about 1 / 4n, whatever p is.
    """
    values = np.arcsin(np.sqrt(samples.means.clip(0, 1)))
    return replace(samples, means=values, squares=values**2 + 1 / 4)


def log_shares(samples: Samples, half_a_cell: float) -> Samples:
    """Return log₂(p + half a cell) for each share p, with a variance by the delta method."""
    shares = samples.means.clip(0, 1)
    values = np.log2(shares + half_a_cell)
    slopes = 1 / (shares + half_a_cell) / np.log(2)
    return replace(samples, means=values, squares=values**2 + shares * (1 - shares) * slopes**2)


def wilson(shares: Array, margins: Array) -> tuple[Array, Array]:
    """Return Wilson's (1927) 95% interval, from the `margins` of the shares' angles.

    These stand for an effective number of cells, n = (z / 2 margin)² (Korn and Graubard 1998).
    """
    ratio = 4 * margins**2
    centre, half = shares + ratio / 2, np.sqrt(ratio * shares * (1 - shares) + ratio**2 / 4)
    lower, upper = (centre - half) / (1 + ratio), (centre + half) / (1 + ratio)
    return lower.clip(0, shares), upper.clip(shares, 1)


def changed_shares(
    shares: Samples, times: Array, test: Callable[[Samples], Array]
) -> tuple[Array, Array]:
    """Return each type's p-value, and the mask of the steady types, which may be empty.

    When one type grows, the shares of all others fall. So the type that changes most clearly is
    set aside, the rest are scaled to their usual total and tested again, and so on until none
    changes (Kadota et al. 2012). Those that are left keep the larger of their first and last
    p-values, so no type is called whose share stays the same. If they are no majority, nothing
    says that they are the unchanged ones, and the first test stands. `times` codes each level's.
    """
    of_shares = pvalues = test(shares)
    steady = np.ones(len(pvalues), dtype=bool)
    while pvalues[steady].min() < LEVEL:
        steady[np.where(steady, pvalues, 1).argmin()] = False
        if steady.mean() <= 1 / 2:
            return of_shares, np.zeros_like(steady)
        pvalues = test(_scaled(shares, times, steady))
    return np.where(steady, np.maximum(of_shares, pvalues), of_shares), steady


def _scaled(shares: Samples, times: Array, steady: Array) -> Samples:
    """Scale each sample so that its `steady` types have the mean total of its time."""
    groups = times[shares.levels]
    cells = members(groups, weights=shares.masses)
    totals = shares.means[:, steady].sum(axis=1)
    usual = (cells @ totals / cells.sum(axis=1))[groups]
    return replace(shares, means=shares.means * (usual / totals.clip(1e-100))[:, None])
