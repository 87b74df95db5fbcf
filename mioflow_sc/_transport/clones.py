"""What clones say of one interval.

A cell's later clone mates tell where cells like it go, and where it went itself. A state is the
cells of one clone in one metacell.
"""

from __future__ import annotations

from dataclasses import replace
from itertools import product

import numpy as np
from scipy import sparse

from .._utils.arrays import Array, by_weight, indicator
from . import settings
from .components import noise_level, signal
from .coupling import Basis, Problem, gaussian
from .metacells import Metacells

_JUDGES = 512
"""Barcoded cells on which the cross-validation is scored."""


def split_by_clone(metacells: Metacells, clones: Array) -> Metacells:
    """Give the cells of each clone a state of their own in each metacell."""
    keys = metacells.labels * (int(clones.max()) + 2) + clones[metacells.cells] + 1
    return replace(metacells, states=np.unique(keys, return_inverse=True)[1])


def with_clones(
    problem: Problem,
    earlier: Metacells,
    later: Metacells,
    clones: Array,
    rows: Array,
    distances: Array,
    *,
    first: bool,
) -> tuple[Array, sparse.csr_array, Array] | None:
    """Return the metacells' rows as the clones correct them, and the states' links to their mates.

    A metacell's row becomes Pᵢ = (κ rowsᵢ + Nᵢ) / (κ + ΣNᵢ), the mean of a Dirichlet posterior.
    Nᵢ counts the mates of the barcoded cells near it, under a Gaussian kernel on the squared
    `distances`. A barcoded cell adds its own mates in the same way. Also return ΣNᵢ / (κ + ΣNᵢ).
    Without any mates the result is None.
    """
    source, target = _States(earlier, clones), _States(later, clones)
    counts = _mates(problem, source, target, rows, first)
    if not counts.nnz:
        return None
    totals = counts.sum(axis=1)
    shares = sparse.csr_array(counts / (totals[:, None] + 1e-300))
    weights = source.sizes * totals / (1 + totals)

    # Rows are compared by the mean of smooth features, so a near miss counts as nearly right.
    denoised = signal(problem.later.points, noise_level(problem.later.points))
    features = Basis.from_points(denoised).orthogonal(denoised)
    seen, expected = shares @ features[target.metacells], rows @ features
    width, prior, guess = _cross_validated(source, weights, seen, expected, distances)
    arrivals = indicator(source.metacells, weights=weights) @ shares @ indicator(target.metacells).T
    pooled = gaussian(distances, width) @ arrivals.astype(np.float32).toarray()
    evidence = pooled.sum(axis=1)
    rows = (np.float32(prior) * rows + pooled) / (np.float32(prior) + evidence[:, None])

    own = _own_prior(counts, target.sizes, features[target.metacells], guess)
    return rows, sparse.csr_array(counts / (own + totals[:, None])), evidence / (prior + evidence)


class _States:
    """Each state's metacell, clone or −1, and number of cells."""

    def __init__(self, sample: Metacells, clones: Array) -> None:
        firsts = np.unique(sample.states, return_index=True)[1]
        self.sizes = indicator(sample.states, weights=sample.counts).sum(axis=1)
        self.metacells, self.clones = sample.labels[firsts], clones[sample.cells[firsts]]
        self.type_codes = sample.type_codes[self.metacells]


def _mates(
    problem: Problem, source: _States, target: _States, rows: Array, first: bool
) -> sparse.csr_array:
    """Return earlier × later states: how many mates descend from a cell like each earlier one.

    By Bayes' rule, cell i has the part qᵢⱼ / (u + Σₛ qₛⱼ) in mate j. The sum is over the clone's
    earlier cells, and q is the probability of j over its mean in the sample. u = 1 stands for a
    sister that was not sampled; without it, mature cells would seem to change their type. At the
    `first` time u = 0, as a clone's cells there stand for its founder.
    """
    n_clones = int(max(source.clones.max(), target.clones.max())) + 1
    if not n_clones:
        return sparse.csr_array((len(source.sizes), len(target.sizes)))
    order = np.lexsort([np.random.default_rng(0).random(len(target.clones)), target.clones])
    ranks = np.arange(len(order)) - target.clones[order].searchsorted(target.clones[order])
    followed = np.where(ranks[order.argsort()] < settings.MATES, target.clones, -1)
    pairs = (indicator(source.clones, n_clones).T @ indicator(followed, n_clones)).tocoo()
    allowed = problem.mask.allowed[source.type_codes[pairs.row], target.type_codes[pairs.col]]
    i, j = pairs.row[allowed], pairs.col[allowed]
    usual = problem.earlier.shares @ rows + 1e-300
    odds = rows[source.metacells[i], target.metacells[j]] / usual[target.metacells[j]]
    odds += settings.CLONE_SURPRISE
    parts = odds / ((not first) + np.bincount(j, odds * source.sizes[i])[j])
    return sparse.csr_array((parts * target.sizes[j], (i, j)), pairs.shape)


def _cross_validated(
    source: _States, weights: Array, seen: Array, expected: Array, distances: Array
) -> tuple[float, float, Array]:
    """Choose the width and κ that best foretell `seen`, leaving out one clone at a time.

    Of those within a standard error of the best, the largest κ wins (Hastie et al. 2009, 7.10).
    Also return each state's forecast under that choice.
    """
    judges, repeats = np.unique(by_weight(weights, _JUDGES), return_counts=True)
    related = np.flatnonzero(np.isin(source.clones, source.clones[judges]))
    same = source.clones[judges, None] == source.clones[related]
    families = np.unique(source.clones[judges], return_inverse=True)[1]
    counted = weights[:, None] * np.c_[seen, np.ones(len(seen))]
    by_metacell, homes = indicator(source.metacells) @ counted, source.metacells[judges]
    others = {}
    for width in settings.CLONE_WIDTHS:
        kernel = gaussian(distances[homes], width).astype(float)
        own = (same * kernel[:, source.metacells[related]]) @ counted[related]
        others[width] = kernel @ by_metacell - own

    def forecast(width: float, prior: float) -> Array:
        sums = others[width]
        return np.asarray((prior * expected[homes] + sums[:, :-1]) / (prior + sums[:, -1:]))

    errors = {
        key: np.bincount(families, repeats * np.square(forecast(*key) - seen[judges]).sum(axis=1))
        for key in product(settings.CLONE_WIDTHS, settings.CLONE_PRIORS)
    }
    least = min(errors.values(), key=np.sum)
    tied = [k for k, e in errors.items() if (e - least).sum() <= (e - least).std() * len(e) ** 0.5]
    width, prior = max(tied, key=lambda key: (key[1], -errors[key].sum()))
    guess = np.full(seen.shape, np.nan)
    guess[judges] = forecast(width, prior)
    return width, prior, guess


def _own_prior(counts: sparse.csr_array, sizes: Array, features: Array, guess: Array) -> float:
    """Return κ for a cell's own mates: 1 / ρ − 1, where ρ is the correlation of two of them.

    That is the moment estimate of a Dirichlet's concentration, from the mates' differences from the
    `guess`. One pair with ρ = ½ is added, so that clones without pairs have κ = 1.
    """
    judged = np.flatnonzero(~np.isnan(guess[:, 0]))
    links = counts[judged].tocoo()
    misses = features[links.col] - guess[judged][links.row]
    parts, squares = links.data, np.square(misses).sum(axis=1)
    selves, by_cell = parts**2 / sizes[links.col], indicator(links.row, weights=parts)
    variance = parts @ squares / parts.sum() + 1e-30
    products = np.square(by_cell @ misses).sum() - selves @ squares
    n_pairs = np.square(by_cell.sum(axis=1)).sum() - selves.sum()
    return float(1 / np.clip((products / variance + 0.5) / (n_pairs + 1), 1e-3, 0.9) - 1)
