"""What clones say of one interval.

A cell's later clone mates tell where cells like it go, and where it went itself. A state is the
cells of one clone in one metacell.
"""

from __future__ import annotations

from dataclasses import replace
from itertools import product

import numpy as np
from scipy import sparse

from .._utils.arrays import TINY, Array, first_of_each, gaussian_kernel, indicator, renumber
from . import settings
from .components import denoise
from .coupling import Basis, Problem
from .metacells import Metacells

_VALIDATION_CELLS = 512
"""Barcoded cells on which the cross-validation is scored. It bounds the time."""


def split_by_clone(sample: Metacells, clones: Array) -> Metacells:
    """Give the cells of each clone a state of their own in each metacell."""
    codes = sample.labels * (int(clones.max()) + 2) + clones[sample.cells] + 1
    return replace(sample, states=renumber(codes))


class _States:
    """Each state's metacell, clone or −1, type code, and number of cells."""

    def __init__(self, sample: Metacells, clones: Array) -> None:
        first_cells = first_of_each(sample.states)
        self.metacells = sample.labels[first_cells]
        self.clones = clones[sample.cells[first_cells]]
        self.type_codes = sample.type_codes[self.metacells]
        self.sizes = indicator(sample.states, weights=sample.counts).sum(axis=1)


def update_by_clones(
    problem: Problem,
    earlier: Metacells,
    later: Metacells,
    clones: Array,
    probabilities: Array,
    distances: Array,
    *,
    first: bool,
) -> tuple[Array, sparse.csr_array, Array] | None:
    """Correct the (n_earlier, n_later) `probabilities` of the metacells by the clones.

        Pᵢ ← (κ Pᵢ + Nᵢ) / (κ + ΣNᵢ)

    That is the mean of a Dirichlet posterior. Nᵢ counts the mates of the barcoded cells near
    metacell i, under a Gaussian kernel on the squared `distances`. A barcoded cell adds its own
    mates in the same way.

    Returns P, the states' links to their mates, and ΣNᵢ / (κ + ΣNᵢ); or None if there are no mates.
    """
    source = _States(earlier, clones)
    target = _States(later, clones)
    mates = _count_mates(problem, source, target, probabilities, first)
    if not mates.nnz:
        return None
    n_mates = mates.sum(axis=1)
    shares = sparse.csr_array(mates / (n_mates[:, None] + TINY))
    # Mates are not independent, so those of one cell count for less than one observation.
    weights = source.sizes * n_mates / (1 + n_mates)

    # Rows are compared by the mean of smooth features, so a near miss counts as nearly right.
    denoised = denoise(problem.later.points)
    features = Basis.from_points(denoised).orthogonal(denoised)
    state_features = features[target.metacells]
    width, prior, predicted = _cross_validate(
        source, weights, shares @ state_features, probabilities @ features, distances
    )

    by_source = indicator(source.metacells, weights=weights)
    arrivals = by_source @ shares @ indicator(target.metacells).T
    counts = gaussian_kernel(distances, width) @ arrivals.astype(np.float32).toarray()
    totals = counts.sum(axis=1)
    posterior = (np.float32(prior) * probabilities + counts) / (np.float32(prior) + totals[:, None])
    concentration = _concentration(mates, target.sizes, state_features, predicted)
    links = sparse.csr_array(mates / (concentration + n_mates[:, None]))
    return posterior, links, totals / (prior + totals)


def _count_mates(
    problem: Problem, source: _States, target: _States, probabilities: Array, first: bool
) -> sparse.csr_array:
    """Return how many mates in each later state descend from a cell of each earlier state.

    By Bayes' rule, cell i has the part qᵢⱼ / (u + Σₛ qₛⱼ) in mate j. The sum is over the clone's
    earlier cells, and q is the probability of j over its mean in the sample. u = 1 stands for a
    sister that was not sampled; without it, mature cells would seem to change their type. At the
    `first` time u = 0, as a clone's cells there stand for its founder.
    """
    n_clones = int(max(source.clones.max(), target.clones.max())) + 1
    if not n_clones:
        return sparse.csr_array((len(source.sizes), len(target.sizes)))
    # A large clone keeps a random few of its later states, or its pairs would fill the memory.
    order = np.lexsort([np.random.default_rng(0).random(len(target.clones)), target.clones])
    ranks = np.arange(len(order)) - target.clones[order].searchsorted(target.clones[order])
    followed = np.where(ranks[order.argsort()] < settings.MATES, target.clones, -1)
    pairs = (indicator(source.clones, n_clones).T @ indicator(followed, n_clones)).tocoo()
    allowed = problem.mask.allowed[source.type_codes[pairs.row], target.type_codes[pairs.col]]
    i = pairs.row[allowed]
    j = pairs.col[allowed]

    mean = problem.earlier.shares @ probabilities + TINY
    q = probabilities[source.metacells[i], target.metacells[j]] / mean[target.metacells[j]]
    q += settings.CLONE_SURPRISE
    parts = q / ((not first) + np.bincount(j, q * source.sizes[i])[j])
    return sparse.csr_array((parts * target.sizes[j], (i, j)), pairs.shape)


def _cross_validate(
    source: _States, weights: Array, observed: Array, expected: Array, distances: Array
) -> tuple[float, float, Array]:
    """Choose the width and κ that best foretell each state's mates, leaving out its clone.

    `observed` has the mates' mean features for each state, and `expected` the plan's for each
    metacell. Of the choices within a standard error of the best, the largest κ wins (Hastie et al.
    2009, 7.10). Also return that choice's predictions, with NaN for the states not scored.
    """
    # A systematic sample of the states, by their weights.
    totals = np.cumsum(weights, dtype=float)
    marks = (np.arange(_VALIDATION_CELLS) + 0.5) / _VALIDATION_CELLS * totals[-1]
    scored, repeats = np.unique(totals.searchsorted(marks), return_counts=True)
    metacells = source.metacells[scored]
    clones = source.clones[scored]
    relatives = np.flatnonzero(np.isin(source.clones, clones))
    same_clone = clones[:, None] == source.clones[relatives]

    # The last column sums the weights themselves.
    weighted = weights[:, None] * np.c_[observed, np.ones(len(observed))]
    by_metacell = indicator(source.metacells) @ weighted
    of_other_clones = {}
    for width in settings.CLONE_WIDTHS:
        kernel = gaussian_kernel(distances[metacells], width).astype(float)
        of_relatives = (same_clone * kernel[:, source.metacells[relatives]]) @ weighted[relatives]
        of_other_clones[width] = kernel @ by_metacell - of_relatives

    def predict(width: float, prior: float) -> Array:
        sums = of_other_clones[width]
        return (prior * expected[metacells] + sums[:, :-1]) / (prior + sums[:, -1:])

    errors = {}
    for choice in product(settings.CLONE_WIDTHS, settings.CLONE_PRIORS):
        squares = np.square(predict(*choice) - observed[scored]).sum(axis=1)
        errors[choice] = np.bincount(renumber(clones), repeats * squares)
    least = min(errors.values(), key=np.sum)
    excess = {choice: by_clone - least for choice, by_clone in errors.items()}
    tied = [choice for choice, e in excess.items() if e.sum() <= e.std() * len(e) ** 0.5]
    width, prior = max(tied, key=lambda choice: (choice[1], -errors[choice].sum()))
    predicted = np.full(observed.shape, np.nan)
    predicted[scored] = predict(width, prior)
    return width, prior, predicted


def _concentration(
    mates: sparse.csr_array, sizes: Array, features: Array, predicted: Array
) -> float:
    """Return κ for a cell's own mates: 1 / ρ − 1, where ρ is the correlation of two of them.

    That is the moment estimate of a Dirichlet's concentration, from the mates' residuals. One pair
    with ρ = ½ is added, so that clones without pairs have κ = 1.
    """
    scored = np.flatnonzero(~np.isnan(predicted[:, 0]))
    links = mates[scored].tocoo()
    residuals = features[links.col] - predicted[scored][links.row]
    squares = np.square(residuals).sum(axis=1)
    variance = links.data @ squares / links.data.sum() + 1e-30
    # The sum over all pairs of one cell's mates, less those of a mate with itself.
    by_cell = indicator(links.row, weights=links.data)
    self_pairs = links.data**2 / sizes[links.col]
    products = np.square(by_cell @ residuals).sum() - self_pairs @ squares
    n_pairs = np.square(by_cell.sum(axis=1)).sum() - self_pairs.sum()
    return float(1 / np.clip((products / variance + 0.5) / (n_pairs + 1), 1e-3, 0.9) - 1)
