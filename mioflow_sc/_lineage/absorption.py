"""Fate probabilities: as the chain gives them, their error, and what they are at other places."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.special import softmax

from .._transport import settings
from .._transport.chain import Chain, Descent
from .._utils.arrays import TINY, Array

_SETTLED = 1e-3
"""Walks are followed until no node has more than this share of them still under way. Set by
hand."""


def absorption(
    descent: Descent, ends: Array, absorbing: Array, *, weighted: bool, ancestral: Array
) -> Array:
    """Return (n_cells, n_states + 1) probabilities. The last column is that of the sink.

    `ends` is each cell's terminal state or −1, and paths stay in those that are marked as
    `absorbing`. If `weighted`, paths count by the masses that growth gives.

    Past the last sample, the share δ of a walk stops in each step. So near states count more than
    far ones, and a cell with none ahead goes to the sink. But a stem cell has far to go. Whether a
    cell arrives at all is therefore judged with no stops in the mask `ancestral`, which holds the
    cells whose type leads to a terminal state.
    """
    stops = np.full(len(ends), settings.WALK_STOP)
    which = _solve_backwards(descent, ends, absorbing, weighted, stops)[:, :-1]
    which /= which.sum(axis=1, keepdims=True) + TINY
    # For this question, all states that hold their paths are one, and so are the others.
    pooled = np.where(ends < 0, -1, absorbing[ends])
    whether = _solve_backwards(
        descent, pooled, np.array([False, True]), weighted, stops * ~ancestral
    )
    whether /= whether.sum(axis=1, keepdims=True) + TINY
    return np.c_[whether[:, :-1].sum(axis=1, keepdims=True) * which, whether[:, -1]]


def _solve_backwards(
    descent: Descent, ends: Array, absorbing: Array, weighted: bool, stops: Array
) -> Array:
    """Solve Fₖ = Pₖ Fₖ₊₁, the backward equation of a Markov chain.

    Pₖ is (nₖ, nₖ₊₁), and F has a column for each terminal state and one for the sink.
    """
    table = np.zeros((len(ends), len(absorbing) + 1))
    for chain in descent:
        fates = _last_fates(chain, ends, len(absorbing), stops)
        table[chain.series.cells[-1]] += chain.shares[-1][:, None] * fates
        for kernel, shares in zip(chain.kernels[::-1], chain.shares[-2::-1], strict=True):
            fates = kernel.pull(fates)
            if weighted:
                fates *= kernel.cell_growth[:, None]
            totals = fates.sum(axis=1) if weighted else np.ones(len(fates))
            # A cell without sampled descendants goes to the sink. A trace of it is left, so that it
            # still has fates once they are scaled to a sum of 1.
            lost = kernel.lost
            fates[lost] *= 1e-12
            fates[lost, -1] = totals[lost]
            states = ends[kernel.earlier.cells]
            absorbed = np.flatnonzero((states >= 0) & absorbing[states])
            fates[absorbed] = 0
            fates[absorbed, states[absorbed]] = totals[absorbed]
            table[kernel.earlier.cells] += shares[:, None] * fates
    return table


def _last_fates(chain: Chain, ends: Array, n_states: int, stops: Array) -> Array:
    """Return the last cells' fates. Those in no terminal state walk on, among cells of all times.

    With W the (n, n) forward walk, E the (n, n_states) shares of each node's cells in the terminal
    states, and u the share that is in none and does not stop, the fates solve F = W (E + u F).
    """
    samples = chain.metacells
    last = samples[-1]
    outcomes = np.eye(n_states + 1)
    fates = outcomes[ends[last.cells]]
    undecided = ends[last.cells] < 0
    if not undecided.any():
        return fates
    goes_on = (ends < 0) * (1 - stops)
    ended = np.concatenate([sample.means(outcomes[ends[sample.cells], :-1]) for sample in samples])
    going = np.concatenate([sample.means(goes_on[sample.cells]) for sample in samples])
    walking = np.flatnonzero(going)
    steps = chain.graph.forward_walk(chain.sizes)[walking]
    arriving = steps @ ended
    onward = (steps[:, walking] * going[walking]).tocsr()
    # Solving by factors would be slow, as those of a graph in many dimensions are nearly dense.
    reached = np.zeros(arriving.shape)
    under_way = np.ones(len(walking))
    for _ in range(settings.WALK_STEPS):
        reached = arriving + onward @ reached
        under_way = onward @ under_way
        if under_way.max() < _SETTLED:
            break
    reached = reached[walking.searchsorted(chain.nodes[-1].start + last.labels[undecided])]
    fates[undecided] = np.c_[reached, (1 - reached.sum(axis=1)).clip(0)]
    return fates


@dataclass(frozen=True)
class FateBootstrap:
    """The error of one fate's probabilities in one chain.

    An early cell's probability is learned from the later cells, which are a sample too. That error
    is the same in all replicates, so their disagreement cannot show it.
    """

    chain: Chain
    undecided: Array
    """The mask of all cells whose probability is not settled by their label."""
    noise: list[Array]
    """For each time: how far each metacell's mean would move if its outcomes were drawn anew."""

    @classmethod
    def from_probabilities(
        cls, chain: Chain, probabilities: list[Array], undecided: Array
    ) -> FateBootstrap:
        """Summarise the cells' probabilities, which are given up to the time of the outcome."""
        noise = []
        for sample, values in zip(chain.metacells, probabilities, strict=False):
            residuals = values - sample.sums(values).sum() / sample.sizes.sum()
            errors = np.sqrt(sample.sums(residuals**2)) / sample.sizes
            noise.append(np.copysign(errors, sample.sums(residuals)))
        return cls(chain, undecided, noise)

    def under_null(self) -> FateBootstrap:
        """Return it with the noise that it would have if fates were dealt to cells at random."""
        noise = []
        for sample, errors in zip(self.chain.metacells, self.noise, strict=False):
            variance = np.square(errors * sample.sizes).sum() / sample.sizes.sum()
            noise.append(np.sqrt(variance / sample.sizes))
        return replace(self, noise=noise)

    def draws(self, count: int) -> list[Array]:
        """Return for each time (n_metacells, count) errors in the undecided cells' probabilities.

        This is a wild bootstrap of the later cells, pulled back through the chain. Its signs follow
        from the chain alone, so the errors of several fates fit together.
        """
        errors = [np.zeros((len(self.noise[-1]), count))]
        for k in range(len(self.noise) - 1, 0, -1):
            rng = np.random.default_rng([self.chain.series.condition, 1, k])
            signs = rng.choice([-1, 1], errors[-1].shape)
            later = self.undecided_shares(k) * errors[-1] + self.noise[k][:, None] * signs
            errors.append(self.chain.kernels[k - 1].links @ later)
        return errors[::-1]

    def undecided_shares(self, k: int) -> Array:
        """Return the share of undecided cells in each metacell of time `k`, as a column."""
        sample = self.chain.metacells[k]
        return sample.means(1.0 * self.undecided[sample.cells])[:, None]


@dataclass(frozen=True)
class MovableCells:
    """Some cells of one time and chain. Moved elsewhere, they take the fates of those they join."""

    chain: Chain
    k: int
    rows: Array
    """Where they are among the cells of time `k`."""
    fates: Array
    """(n_cells, n_states), for all cells of the data."""

    @property
    def time(self) -> float:
        return float(self.chain.series.times[self.k])

    @property
    def cells(self) -> Array:
        return self.chain.series.cells[self.k][self.rows]

    @property
    def shares(self) -> Array:
        """The probability that each cell follows this chain."""
        return self.chain.shares[self.k][self.rows]

    @cached_property
    def metacell_fates(self) -> Array:
        sample = self.chain.metacells[self.k]
        return sample.means(self.fates[sample.cells])

    @cached_property
    def _slopes(self) -> Array:
        """B = Σ⁻¹ μ of linear discriminant analysis (Hastie et al. 2009, 4.3), (n_dims, n_states).

        μ holds the mean position of each fate's cells, and Σ is the covariance within fates.
        """
        sample = self.chain.metacells[self.k]
        points = sample.centres - sample.shares @ sample.centres
        weights = self.metacell_fates.T * sample.shares
        totals = weights.sum(axis=1, keepdims=True) + 1e-12
        means = weights @ points / totals
        within = points.T * sample.shares @ points - means.T @ (totals * means)
        ridge = (np.trace(within) / len(points) + 1e-12) * np.eye(len(within))
        return np.linalg.solve(within + ridge, means.T)

    def fates_at(
        self, points: Array, which: Array | slice = slice(None)
    ) -> tuple[Array, sparse.csr_array]:
        """Return the fates that some of the cells have at `points`, and the metacells they join.

        F(x) ∝ F̄ exp((x − x̄) B), where F̄ and x̄ are the means over those metacells. The second
        factor carries the trend of the fates on, beyond the cells that were sampled.
        """
        sample = self.chain.metacells[self.k]
        joined = sample.weights_at(points, sample.labels[self.rows[which]])
        beyond = (points - joined @ sample.centres) @ self._slopes
        with np.errstate(divide="ignore"):
            return softmax(np.log(joined @ self.metacell_fates) + beyond, axis=1), joined
