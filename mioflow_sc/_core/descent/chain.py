"""The model of descent: a Markov chain on the cells of each condition."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..arrays import Array, members
from ..geometry.metacells import Metacells
from ..snapshots import SHARED, Course
from ..threads import in_threads
from .clones import split_by_clone
from .diffusion import random_walk
from .kernel import Kernel, build_kernel
from .rules import Rules
from .transport import Transport


@dataclass(frozen=True)
class Chain:
    """One course. Lists hold an entry for each of its times, or for each interval."""

    course: Course
    metacells: list[Metacells]
    kernels: list[Kernel]
    walk: sparse.csr_array
    """A random walk among the metacells of the last time, after which nothing was sampled."""
    shares: list[Array]
    """The probability that each cell follows this course, and not that of another condition."""

    def between(self, k: int, codes: Array, n_codes: int, weights: Array) -> Array:
        """Sum kernel `k` by the codes at both ends, weighting the earlier cells."""
        (leave, cross, arrive), cells = self.kernels[k].factors, self.course.cells
        earlier, later = (members(codes[own], n_codes) for own in cells[k : k + 2])
        weights = weights * self.metacells[k].counts
        return np.asarray(((earlier * weights) @ leave @ cross @ (arrive @ later.T)).toarray())


Descent = list[Chain]
"""A chain for each condition."""


def build_descent(
    transports: list[Transport],
    conditions: Array,
    rules: Rules,
    clones: Array | None,
    chance: float,
    on_step: Callable[[], object],
) -> Descent:
    """Turn couplings into chains. `clones` holds each cell's clone or −1."""
    shares = [course_shares(own.course, conditions, len(transports)) for own in transports]
    pairs = zip(transports, shares, strict=True)
    return [link(*pair, rules, clones, chance, on_step) for pair in pairs]


def link(
    transport: Transport,
    shares: list[Array],
    rules: Rules,
    clones: Array | None,
    chance: float,
    on_step: Callable[[], object] = lambda: None,
) -> Chain:
    """Turn the couplings of one course into its chain."""
    samples, last = transport.metacells, transport.samples[-1]
    if clones is not None:
        samples = [split_by_clone(sample, clones) for sample in samples]

    def kernel(k: int) -> Kernel:
        earlier, later = samples[k : k + 2]
        found = build_kernel(transport.couplings[k], earlier, later, chance, clones, first=k == 0)
        on_step()
        return found

    kinds = last.metacells.kinds
    walk = random_walk(
        last.points, last.metacells.sizes, (rules.steps | rules.chains)[kinds][:, kinds]
    )
    kernels = in_threads(kernel, range(len(transport.couplings)))
    return Chain(transport.course, samples, kernels, walk, shares)


def course_shares(course: Course, conditions: Array, n_courses: int) -> list[Array]:
    """Return the probability that each cell follows a course.

    A cell that all conditions share takes each alike, and one that a course only borrows has 0.
    """
    return [
        np.where(conditions[cells] == SHARED, 1 / n_courses, conditions[cells] == course.condition)
        for cells in course.cells
    ]


def relatives(descent: Descent, chosen: Array) -> tuple[Array, Array]:
    """Return each cell's weight as a descendant of the mask `chosen`, and as an ancestor.

    The first includes the chosen cells. Both count descendants, and so agree by Bayes' rule.
    """
    after, before = chosen.astype(float), np.zeros(len(chosen))
    for chain in descent:
        weights = chosen[chain.course.cells[0]] * chain.shares[0]
        for kernel in chain.kernels:
            weights = kernel.push(weights * kernel.offspring) + chosen[kernel.later.cells]
            after[kernel.later.cells] = weights
        weights = np.zeros(len(chain.course.cells[-1]))
        for kernel in chain.kernels[::-1]:
            weights = kernel.pull(weights + chosen[kernel.later.cells]) * kernel.offspring
            before[kernel.earlier.cells] += weights
    return after, before
