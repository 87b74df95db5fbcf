"""One interval of descent: follow the flow, and land on a state of the next time point.

One deterministic path gives a cell one fate. The landing adds the chance that the flow leaves out.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import logsumexp, softmax

from ..arrays import Array, squared_distances
from ..flow.balance import Side, near_cost, potentials, spread
from ..flow.model import Flow
from ..flow.survey import Survey
from ..geometry.census import Census
from .wander import kernels

_WIDTH = 0.85
"""Width of the kernel, relative to the squared distance to a near cell over √dimensions."""
_SENDING_PRICE = 0.3
_STATE_PRICE = 1.0
"""Of missing a state's share of arrivals. An outlier must not draw cells from far away."""
_LINKS = 48
_PARENTS = 6
_NEEDED = 0.5
"""A group that sends less than this much of its sampled share soon ceases to count as followed."""


@dataclass(frozen=True)
class Hop:
    """The chances that lead from the states of one time point to those of the next."""

    earlier: Census
    later: Census
    chances: sparse.csr_array
    """Earlier × later states. Rows sum to 1."""
    gains: Array
    """By how much each earlier state multiplies; 1 without growth."""
    followed: Array
    """1 for a state whose descendants were sampled, and near 0 for one that the later sample has
    no need of. Its chances then lead to the nearest strangers."""
    width: float
    attraction: Array
    """Added to the logarithm of the kernel, so that each later state gets about its share."""

    @property
    def offspring(self) -> Array:
        """How much each earlier cell counts as an ancestor of the later sample."""
        return np.asarray((self.gains * self.followed)[self.earlier.states])

    @property
    def lost(self) -> Array:
        """The mask of the earlier cells whose descendants were not sampled."""
        return np.asarray(self.followed[self.earlier.states] < 0.25)

    def pull(self, values: Array) -> Array:
        """Return, for each earlier cell, the mean of `values` over the cells that it may become."""
        return np.asarray((self.chances @ self.later.means(values))[self.earlier.states])

    def push(self, weights: Array) -> Array:
        """Pass the earlier cells' weights on to the later cells."""
        arriving = self.chances.T @ self.earlier.sums(weights) / self.later.sizes
        return np.asarray(arriving[self.later.states])

    def land(self, arrived: Array) -> Array:
        """Return the chances of the later states, for any points that the flow has carried."""
        cost = squared_distances(arrived, self.later.places) / self.width
        return np.asarray(softmax(self.attraction - cost, axis=1))


def build_hop(flow: Flow, survey: Survey, k: int, variance: float) -> Hop:
    """Link time `k` of a course to the next. The result depends on no seed."""
    (earlier, later), course = survey.censuses[k : k + 2], survey.course
    (start, end), rng = course.times[k : k + 2], np.random.default_rng(k)
    arrived, gains = flow.move(earlier.places, course.condition, start, end, rng)
    # Single cells set the width: the means of states lie closer together the more cells there are.
    near = near_cost(arrived + earlier.seeds - earlier.places, later.seeds)
    width = _WIDTH * near / arrived.shape[1] ** 0.5
    cost = squared_distances(arrived, later.places) / width
    sent = spread(survey.sent[k], earlier.groups, earlier.sizes * gains)
    received = spread(survey.received[k], later.groups, later.sizes)
    f, g = potentials(
        cost,
        Side(sent, earlier.groups, _SENDING_PRICE),
        Side(received, later.groups, 2 * survey.price, _STATE_PRICE),
    )
    followed = (survey.sent[k] / earlier.shares / _NEEDED).clip(0.01, 1)[earlier.groups] ** 4
    logits = f.astype(np.float32)[:, None] + g.astype(np.float32) - cost
    totals = logsumexp(logits, axis=1, keepdims=True)
    logits -= totals
    tops = logits.max(axis=0)
    scaled = np.exp(np.maximum(logits - tops, -50))
    for states, kernel in kernels(earlier, variance):
        scaled[states] = kernel @ scaled[states]
    logits = np.log(scaled) + tops + totals
    order = later.order
    return Hop(earlier, later, _thinned(logits[:, order], rng)[:, order.argsort()], gains.astype(float), followed, width, g)


def _thinned(logits: Array, rng: np.random.Generator) -> sparse.csr_array:
    """Return a sparse plan's rows as chances, which are those of the dense one on average.

    Strong links stay as they are, and weak ones are sampled. Keeping only the strongest would
    make every fate surer than it is. Each column keeps its likeliest rows, and so has ancestors.
    """

    def expected(links: int, axis: int) -> Array:
        values = logits - logits.max(axis=axis, keepdims=True)
        np.exp(np.maximum(values, -60, out=values), out=values)
        values *= links / values.sum(axis=axis, keepdims=True)
        return np.asarray(values)

    kept = np.maximum(expected(_LINKS, 1), expected(_PARENTS, 0)).clip(max=1)
    kept[logits.argmax(axis=0), np.arange(logits.shape[1])] = 1
    marks = np.floor(np.c_[rng.random(len(kept), np.float32), kept].cumsum(axis=1))
    rows, columns = np.nonzero((marks[:, 1:] > marks[:, :-1]) | (kept == 1))
    below = (logits[rows, columns] - logits.max(axis=1)[rows]).astype(float)
    values = np.exp(below.clip(-100)) / kept[rows, columns]
    return sparse.csr_array((values / np.bincount(rows, values)[rows], (rows, columns)), kept.shape)
