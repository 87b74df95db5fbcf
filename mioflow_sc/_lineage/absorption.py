"""Where cells end: the absorption probabilities of the chain, and of the walk that follows it.

The model's uncertainty about which cells are bound for a fate, as draws of other probabilities.

An early cell's probability is learned from the later cells, which are a sample too. That error is
the same in all replicates, so their disagreement cannot show it.

Where cells would end if they were moved first: they take the fates of the cells they join.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.special import softmax

from .._transport import settings
from .._transport.chain import Chain, Descent
from .._transport.graph import blocks
from .._utils.arrays import Array

_TINY = 1e-300
_TRACE = 1e-12
"""What is left of a lost cell, so that it still has fates once they are scaled to a sum of 1."""
_SETTLED = 1e-3
"""Walks are followed until no node has more than this share of them still under way."""


def absorption(
    descent: Descent, ends: Array, absorbing: Array, *, weighted: bool, ancestral: Array
) -> Array:
    """Return cells × (terminal states + 1) of probabilities. The last column is that of the sink.

    `ends` is each cell's terminal state or −1, and paths stay in those that are marked as
    `absorbing`. If `weighted`, paths count by the masses that growth gives.

    Past the last sample, the share δ of a walk stops in each step. So near states count more than
    far ones, and a cell with none ahead goes to the sink. But a stem cell has far to go. Whether a
    cell arrives at all is therefore judged with no stops in the mask `ancestral`, which holds the
    cells whose type leads to a terminal state.
    """
    stops = np.full(len(ends), settings.WALK_STOP)
    which = _solved(descent, ends, absorbing, weighted, stops)[:, :-1]
    which /= which.sum(axis=1, keepdims=True) + _TINY
    # For this question, all states that hold their paths are one, and so are the others.
    pooled = np.where(ends < 0, -1, absorbing[ends])
    whether = _solved(descent, pooled, np.array([False, True]), weighted, stops * ~ancestral)
    whether /= whether.sum(axis=1, keepdims=True) + _TINY
    return np.c_[whether[:, :-1].sum(axis=1, keepdims=True) * which, whether[:, -1]]


def _solved(descent: Descent, ends: Array, absorbing: Array, weighted: bool, stops: Array) -> Array:
    """Solve Fₖ = Pₖ Fₖ₊₁, the backward equation of a Markov chain.

    A cell without sampled descendants goes to the sink.
    """
    table = np.zeros((len(ends), len(absorbing) + 1))
    for chain in descent:
        values = _last(chain, ends, len(absorbing), stops)
        table[chain.series.cells[-1]] += chain.shares[-1][:, None] * values
        for kernel, shares in zip(chain.kernels[::-1], chain.shares[-2::-1], strict=True):
            values, own = kernel.pull(values), ends[kernel.earlier.cells]
            if weighted:
                values *= kernel.growth[kernel.earlier.labels, None]
            totals = values.sum(axis=1) if weighted else np.ones(len(values))
            lost, ended = kernel.lost, np.flatnonzero((own >= 0) & absorbing[own])
            values[lost] *= _TRACE
            values[lost, -1] = totals[lost]
            values[ended] = 0
            values[ended, own[ended]] = totals[ended]
            table[kernel.earlier.cells] += shares[:, None] * values
    return table


def _last(chain: Chain, ends: Array, n_ends: int, stops: Array) -> Array:
    """Return the last cells' table. Those in no terminal state walk on, among cells of all times.

    With W the n × n forward walk, E the n × `n_ends` shares of each node's cells in the terminal
    states, and u the share that is in none and does not stop, the fates solve F = W (E + u F).
    """
    last = chain.metacells[-1]
    outcomes = np.eye(n_ends + 1)
    values = outcomes[ends[last.cells]]
    if not (undecided := ends[last.cells] < 0).any():
        return values
    samples = chain.metacells
    going_on = (ends < 0) * (1 - stops)
    ended = np.concatenate([own.means(outcomes[ends[own.cells], :-1]) for own in samples])
    going = np.concatenate([own.means(going_on[own.cells]) for own in samples])
    walking = np.flatnonzero(going)
    steps = chain.graph.forward_walk(chain.sizes)[walking]
    arriving = steps @ ended
    onward = (steps[:, walking] * going[walking]).tocsr()
    # Solving by factors would be slow, as those of a graph in many dimensions are nearly dense.
    reached = np.zeros(arriving.shape)
    under_way = np.ones(len(walking))
    for _ in range(settings.WALK_STEPS):
        reached = arriving + onward @ reached
        if (under_way := onward @ under_way).max() < _SETTLED:
            break
    nodes = blocks(samples)[-1].start + last.labels[undecided]
    reached = reached[walking.searchsorted(nodes)]
    values[undecided] = np.c_[reached, (1 - reached.sum(axis=1)).clip(0)]
    return values


@dataclass(frozen=True)
class Membership:
    """One fate in one course. Lists hold an array over the metacells of each time."""

    chain: Chain
    undecided: Array
    """The mask of all cells whose probability is not settled by their label."""
    probabilities: list[Array]
    """The mean of each metacell's undecided cells."""
    noise: list[Array]
    """How far each metacell's mean would move if its cells' outcomes were drawn anew."""

    @classmethod
    def from_probabilities(
        cls, chain: Chain, probabilities: list[Array], undecided: Array
    ) -> Membership:
        """Summarise the cells' probabilities, which are given up to the time of the outcome."""
        means, noise = [], []
        for sample, own in zip(chain.metacells, probabilities, strict=False):
            free = 1.0 * undecided[sample.cells]
            leads = own - sample.sums(own).sum() / sample.sizes.sum()
            means.append(sample.sums(own * free) / sample.sums(free).clip(1))
            spread = np.sqrt(sample.sums(leads**2)) / sample.sizes
            noise.append(np.copysign(spread, sample.sums(leads)))
        return cls(chain, undecided, means, noise)

    def unlinked(self) -> Membership:
        """Return it with the noise that it would have if fates were dealt to cells at random."""
        noise = []
        for sample, own in zip(self.chain.metacells, self.noise, strict=False):
            variance = np.square(own * sample.sizes).sum() / sample.sizes.sum()
            noise.append(np.sqrt(variance / sample.sizes))
        return replace(self, noise=noise)

    def draws(self, count: int) -> list[Array]:
        """Return metacells × draws of errors in the undecided cells' probabilities, for each time.

        This is a wild bootstrap of the later cells, pulled back through the chain. It follows from
        the course alone, so the errors of its fates fit together.
        """
        condition = self.chain.series.condition
        errors: list[Array] = []
        carried = np.zeros((len(self.probabilities[-1]), count))
        for k in range(len(self.probabilities) - 1, -1, -1):
            errors.append(carried)
            if k:
                signs = np.random.default_rng([condition, 1, k]).choice([-1, 1], carried.shape)
                arrival = self.open_shares(k) * carried + self.noise[k][:, None] * signs
                carried = self.chain.kernels[k - 1].links @ arrival
        return errors[::-1]

    def open_shares(self, k: int) -> Array:
        """Return the share of undecided cells in each metacell of time `k`, as a column."""
        sample = self.chain.metacells[k]
        return sample.means(1.0 * self.undecided[sample.cells])[:, None]


@dataclass(frozen=True)
class Departure:
    """Some cells of one time, in one course."""

    chain: Chain
    k: int
    places: Array
    """Where they are among that time's cells."""
    fates: Array
    """All cells of the data × terminal states."""

    @property
    def time(self) -> float:
        return float(self.chain.series.times[self.k])

    @property
    def cells(self) -> Array:
        return np.asarray(self.chain.series.cells[self.k][self.places])

    @property
    def shares(self) -> Array:
        """The probability that each cell follows this course."""
        return np.asarray(self.chain.shares[self.k][self.places])

    @cached_property
    def of_metacells(self) -> Array:
        """The mean fates of that time's metacells."""
        sample = self.chain.metacells[self.k]
        return sample.means(self.fates[sample.cells])

    @cached_property
    def _slopes(self) -> Array:
        """Dimensions × fates: B = Σ⁻¹ μ of linear discriminant analysis (Hastie et al. 2009, 4.3).

        μ holds the mean position of each fate's cells, and Σ is the covariance within fates.
        """
        sample = self.chain.metacells[self.k]
        shares = sample.sizes / sample.sizes.sum()
        points, weights = sample.centres - shares @ sample.centres, self.of_metacells.T * shares
        totals = weights.sum(axis=1, keepdims=True) + 1e-12
        means = weights @ points / totals
        within = points.T * shares @ points - means.T @ (totals * means)
        ridge = (np.trace(within) / len(points) + 1e-12) * np.eye(len(within))
        return np.asarray(np.linalg.solve(within + ridge, means.T))

    def send(self, rows: Array | slice, points: Array) -> tuple[Array, sparse.csr_array]:
        """Return the fates of some of the cells at `points`, and the metacells that they join.

        F(x) ∝ F̄ exp((x − x̄) B), where F̄ and x̄ are the means over those metacells. The second
        factor carries the trend of the fates on, beyond the cells that were sampled.
        """
        sample = self.chain.metacells[self.k]
        joined = sample.around(points, sample.labels[self.places[rows]])
        beyond = (points - joined @ sample.centres) @ self._slopes
        with np.errstate(divide="ignore"):
            return softmax(np.log(joined @ self.of_metacells) + beyond, axis=1), joined


def departures(descent: Descent, fates: Array, chosen: Array) -> list[Departure]:
    """Sort the cells of a mask by course and time. Those of a course's last time go nowhere."""
    found = []
    for chain in descent:
        for k, cells in enumerate(chain.series.cells[:-1]):
            if len(places := np.flatnonzero(chosen[cells] & (chain.shares[k] > 0))):
                found.append(Departure(chain, k, places, fates))
    return found
