"""Genes that go with a fate among the cells of one time."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse, stats

from .._anndata.expression import Expression
from .._anndata.representation import rows_of
from .._anndata.tiles import Weights
from .._lineage.absorption import Membership
from .._store.fit import Fit
from .._utils.arrays import Array, at_most, indicator
from .design import Uncertainty

_DRAWS = 64
_FEWEST_CELLS = 5
_CLEAR = 0.001
"""A p-value, adjusted over the dimensions, that chance seldom reaches even in a dozen tries."""
_COMPARED = 1000
"""So many cells of each time show whether the samples differ."""


@dataclass(frozen=True)
class Fate:
    """Each cell's probability of one fate, and where that comes from in each course."""

    probabilities: Array
    memberships: list[Membership]

    def telling_times(self, fit: Fit, undecided: Array) -> list[float]:
        """Order the times but the last by how much their undecided cells differ in this fate."""

        def spread(time: float) -> float:
            cells = fit.times == time
            open_ones = self.probabilities[cells & undecided]
            return open_ones.var() * len(open_ones) / cells.sum() if len(open_ones) else 0

        return sorted(map(float, fit.timeline.times[:-1]), key=spread, reverse=True)


@dataclass(frozen=True)
class Question:
    """One fate at one time. Cells are set against those of their own condition and replicate."""

    time: float
    strata: sparse.csr_array
    """Cells × strata."""
    leads: Array
    """Each cell's probability less that of its stratum, and 0 at other times."""
    memberships: list[Membership]

    @classmethod
    def from_fate(cls, fit: Fit, time: float, fate: Fate) -> Question | None:
        """Return it, unless there are too few cells or they all have the same chance."""
        used = fit.times == time
        if used.sum() < _FEWEST_CELLS:
            return None
        codes = np.full(len(used), -1)
        labels = [fit.conditions] if fit.replicates is None else [fit.conditions, fit.replicates]
        codes[used] = np.unique(np.array(labels)[:, used], axis=1, return_inverse=True)[1].ravel()
        strata = indicator(codes).T
        probabilities = np.where(used, fate.probabilities, 0)
        leads = probabilities - strata @ (probabilities @ strata / strata.sum(axis=0))
        question = cls(time, strata, leads, fate.memberships)
        return question if question.dof >= 1 and leads @ leads >= 1e-12 else None

    @property
    def dof(self) -> int:
        return int(self.strata.nnz - self.strata.shape[1] - 1)


def samples_differ(fit: Fit) -> bool:
    """Whether any dimension's level or spread differs between the times, by Kruskal and Wallis.

    Fates are smooth in expression even if the times are shuffled, and then merely mark cells that
    look like an end state. A subset with one time only is given the benefit of the doubt.
    """
    rng = np.random.default_rng(0)
    times = np.unique(fit.times[fit.timed])
    if len(times) < 2:
        return True
    cells = [at_most(np.flatnonzero(fit.times == time), _COMPARED, rng) for time in times]
    points = rows_of(fit.source, np.concatenate(cells))
    points = points[:, np.ptp(points, axis=0) > 0]
    features = np.c_[points, np.abs(points - points.mean(axis=0))]
    samples = np.split(features, np.cumsum(list(map(len, cells)))[:-1])
    return bool(np.nanmin(stats.kruskal(*samples).pvalue) * features.shape[1] < _CLEAR)


def has_power(fit: Fit, question: Question) -> bool:
    """Whether some dimension of the representation clearly goes with the fate.

    Genes are noisier than those, so none could pass otherwise. They have no say in this choice.
    """
    dimensions = pd.DataFrame(index=range(fit.source.shape[1]))
    representation = Expression(fit.source, dimensions, "the representation", normalize=False)
    (found,) = correlate(representation, [question])
    return bool(found["pvalue"].min() * len(dimensions) < _CLEAR)


def correlate(expression: Expression, questions: list[Question]) -> Iterator[dict[str, Array]]:
    """Yield each question's columns, from one pass over the matrix.

    A fate is learned from the later cells, so chance among those links it to any gene that shapes
    where cells go. The variance of the covariance therefore has a part for them too.
    """
    pairs = [(q.time, own) for q in questions for own in q.memberships]
    both = [kind for _, own in pairs for kind in (own.unlinked(), own)]
    uncertainty = Uncertainty(both, _DRAWS, times=[time for time, _ in pairs for _ in range(2)])
    parts = [q.strata * q.leads[:, None] ** power for q in questions for power in range(3)]
    *sums, blended = expression.sums(
        Weights(sparse.hstack(parts, "csr"), bootstrap=uncertainty.blend), None
    )
    expression.require_finite(sums[1].sum(axis=0))
    borders = np.cumsum([part.shape[1] for part in parts])[:-1]
    firsts, seconds = (iter(np.split(part, borders)) for part in sums)
    places = itertools.count()
    for question in questions:
        (total, product, tilted), (squares, _, tilted_squares) = (
            [next(part) for _ in range(3)] for part in (firsts, seconds)
        )
        means, product = total / question.strata.sum(axis=0)[:, None], product.sum(axis=0)
        spreads = (question.leads**2 @ question.strata)[:, None]
        variation, spread = (squares - total * means).sum(axis=0), spreads.sum()
        varies = variation > 1e-10 * squares.sum(axis=0)
        variation = np.where(varies, variation, np.inf)

        draws = np.zeros((2, _DRAWS, len(product)))
        for own, kind in itertools.product(question.memberships, range(2)):
            if found := uncertainty.places.get((next(places), question.time)):
                (block, rows), chain = found, own.chain
                # The fates of cells that conditions share are a mean over those.
                share = chain.shares[0].mean() if chain.series.times[0] == question.time else 1
                weights = (question.strata.T @ uncertainty.pools[block]) @ uncertainty.tables[
                    block
                ][:, rows]
                draws[kind] += share * (blended[block][rows] - weights.T @ means)
        later = np.square(draws).mean(axis=1)
        unlinked = spread * variation / (question.dof + 1) + later[0]
        observed = (tilted_squares - 2 * means * tilted + means**2 * spreads).sum(axis=0) + later[1]
        doubted = later[0] / unlinked
        dof = 1 / ((1 - doubted) ** 2 / question.dof + doubted**2 / _DRAWS)
        yield {
            "correlation": (product / np.sqrt(variation * spread)).clip(-1, 1),
            "effect": np.where(varies, product / spread, 0),
            "pvalue": 2 * stats.t.sf(np.abs(skewed(product, unlinked, observed)), dof),
        }


def skewed(sums: Array, unlinked: Array, observed: Array) -> Array:
    """Return the standard scores of sums that may be made of a few large terms.

    Their variance is taken to grow linearly, from the `unlinked` one at 0 to the `observed` one, as
    that of a count does. The score is the root of the deviance.
    """
    growth = np.maximum(observed / unlinked - 1, 1e-4)
    deviance = 2 * ((1 + growth) * np.log1p(growth) - growth) / growth**2
    return np.asarray(sums * np.sqrt(deviance / unlinked))
