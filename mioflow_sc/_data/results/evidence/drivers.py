"""Genes that go with a fate among the cells of one time."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ...._core.arrays import Array, members
from ...._core.evidence.contrasts import skewed, two_sided
from ...._core.evidence.uncertainty import Membership
from ...inputs.blend import Weights
from ...inputs.expression import Expression
from ...store.fit import Fit
from .uncertainty import Uncertainty

_DRAWS = 64


@dataclass(frozen=True)
class Question:
    """One fate at one time. Cells are set against those of their own condition and replicate."""

    time: float
    strata: sparse.csr_array
    """Cells × strata."""
    leads: Array
    """Each cell's probability less that of its stratum, and 0 at other times."""

    @classmethod
    def of(cls, fit: Fit, time: float, probabilities: Array) -> Question:
        used, codes = fit.times == time, np.full(len(probabilities), -1)
        labels = [fit.conditions] if fit.replicates is None else [fit.conditions, fit.replicates]
        codes[used] = np.unique(np.array(labels)[:, used], axis=1, return_inverse=True)[1].ravel()
        strata, probabilities = members(codes).T, np.where(used, probabilities, 0)
        return cls(
            time, strata, probabilities - strata @ (probabilities @ strata / strata.sum(axis=0))
        )

    @property
    def freedom(self) -> int:
        return int(self.strata.nnz - self.strata.shape[1] - 1)


def correlate(
    expression: Expression, questions: list[Question], memberships: list[list[Membership]]
) -> Iterator[dict[str, Array]]:
    """Yield each question's columns, from one pass over the matrix.

    A fate is learned from the later cells, so chance among those links it to any gene that shapes
    where cells go. The variance of the covariance therefore has a part for them too.
    """
    pairs = [(q.time, own) for q, fate in zip(questions, memberships, strict=True) for own in fate]
    both = [kind for _, own in pairs for kind in (own.unlinked(), own)]
    uncertainty = Uncertainty(
        both, _DRAWS, biased=False, times=[time for time, _ in pairs for _ in range(2)]
    )
    parts = [q.strata * q.leads[:, None] ** power for q in questions for power in range(3)]
    *sums, blended = expression.sums(
        Weights(sparse.hstack(parts, "csr"), blend=uncertainty.blend), None
    )
    expression.require_finite(sums[1].sum(axis=0))
    borders = np.cumsum([part.shape[1] for part in parts])[:-1]
    firsts, seconds = (iter(np.split(part, borders)) for part in sums)
    places = itertools.count()
    for question, fate in zip(questions, memberships, strict=True):
        (total, product, tilted), (squares, _, tilted_squares) = (
            [next(part) for _ in range(3)] for part in (firsts, seconds)
        )
        means, product = total / question.strata.sum(axis=0)[:, None], product.sum(axis=0)
        spreads = (question.leads**2 @ question.strata)[:, None]
        variation, spread = (squares - total * means).sum(axis=0), spreads.sum()
        varies = variation > 1e-10 * squares.sum(axis=0)
        variation = np.where(varies, variation, np.inf)

        draws = np.zeros((2, _DRAWS, len(product)))
        for own, kind in itertools.product(fate, range(2)):
            if found := uncertainty.places.get((next(places), question.time)):
                (block, rows), chain = found, own.chain
                # The fates of cells that conditions share are a mean over those.
                share = chain.shares[0].mean() if chain.course.times[0] == question.time else 1
                weights = (question.strata.T @ uncertainty.pools[block]) @ uncertainty.tables[
                    block
                ][:, rows]
                draws[kind] += share * (blended[block][rows] - weights.T @ means)
        later = np.square(draws).mean(axis=1)
        unlinked = spread * variation / (question.freedom + 1) + later[0]
        observed = (tilted_squares - 2 * means * tilted + means**2 * spreads).sum(axis=0) + later[1]
        doubted = later[0] / unlinked
        freedom = 1 / ((1 - doubted) ** 2 / question.freedom + doubted**2 / _DRAWS)
        yield {
            "correlation": (product / np.sqrt(variation * spread)).clip(-1, 1),
            "effect": np.where(varies, product / spread, 0),
            "pvalue": two_sided(skewed(product, unlinked, observed), freedom),
        }
