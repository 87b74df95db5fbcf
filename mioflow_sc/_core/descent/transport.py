"""The couplings of all intervals of a study, which the flow and the chain are both made from."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ..arrays import Array
from ..geometry.aggregation import Seeded, join
from ..geometry.metacells import Metacells
from ..geometry.neighbours import nearest
from ..snapshots import Course
from ..threads import in_threads, single_threaded_blas
from . import settings
from .coupling import Coupling, Problem, couple
from .growth import Growth, factors, fit_growth
from .initial_drift import initial_drift
from .metric import Metric, Sample
from .rules import Rules


@dataclass(frozen=True)
class Transport:
    """One course: a sample for each time, and a coupling for each interval."""

    course: Course
    samples: list[Sample]
    couplings: list[Coupling]
    rates: list[Array]
    """The growth rate of each time's metacells."""

    @property
    def metacells(self) -> list[Metacells]:
        return [sample.metacells for sample in self.samples]

    @property
    def unconverged(self) -> list[float]:
        """The first times of the intervals whose plan did not converge."""
        pairs = zip(self.course.times, self.couplings, strict=False)
        return [float(time) for time, coupling in pairs if not coupling.plan.converged]


def n_steps(courses: list[Course]) -> int:
    """Return how often `find_transport` calls `on_step`."""
    return sum(2 * len(course.times) - 1 for course in courses)


def find_transport(
    points: Array,
    courses: list[Course],
    conditions: Array,
    rules: Rules,
    growth: Growth | None,
    on_step: Callable[[], object] = lambda: None,
) -> list[Transport]:
    """Couple the cells that the courses name. Neither their order nor any seed matters.

    No metacell mixes `conditions`, so a cell that courses share is in the same one for all.
    """

    def strata(cells: Array) -> list[Seeded]:
        own = conditions[cells]
        return [Seeded.of(points, cells[own == code], rules.kinds) for code in np.unique(own)]

    def gather(cells: Array, parts: list[Seeded]) -> Sample:
        found = [part.aggregate(points, rules.kinds, metric) for part in parts]
        on_step()
        metacells, seeds = zip(*found, strict=True)
        return Sample.of(join(metacells, cells), points[np.concatenate(seeds)], metric)

    with single_threaded_blas():
        chosen = [in_threads(strata, course.cells) for course in courses]
        seeds = [part.seeds for course in chosen for parts in course for part in parts]
        metric, transports = Metric.of(points[np.concatenate(seeds)]), []
        for course, parts in zip(courses, chosen, strict=True):
            samples = in_threads(lambda pair: gather(*pair), zip(course.cells, parts, strict=True))
            transports.append(_transport(course, samples, rules, growth, on_step))
    return transports


def _transport(
    course: Course,
    samples: list[Sample],
    rules: Rules,
    growth: Growth | None,
    on_step: Callable[[], object],
) -> Transport:
    durations, rates = np.diff(course.times), [np.zeros(len(own.points)) for own in samples]
    if growth is not None and growth.prior is not None and len(durations):
        limit = settings.GROWTH_LIMIT / durations.mean()
        given = [own.metacells.means(growth.prior[own.metacells.cells]) for own in samples]
        rates = [(own - own.mean()).clip(-limit, limit) for own in given]

    grown = [factors(rates[k] * span, samples[k].shares) for k, span in enumerate(durations)]
    couplings = couple_samples(samples, rules, grown, settings.Tuning(), on_step=on_step)
    if growth is not None and couplings:
        couplings, rates = fit_growth(couplings, durations, rates, growth.penalty)
    return Transport(course, samples, couplings, rates)


def couple_samples(
    samples: list[Sample],
    rules: Rules,
    growth: list[Array],
    tuning: settings.Tuning,
    drifts: list[Array] | None = None,
    on_step: Callable[[], object] = lambda: None,
) -> list[Coupling]:
    """Couple each sample with the next. `drifts` are those to start from, if they are known."""

    def link(k: int, problem: Problem) -> Coupling:
        return couple(replace(problem, drift=drifts[k] if drifts else initial_drift(problem)))

    def first_pass(k: int) -> Coupling:
        earlier, later = samples[k : k + 2]
        mask = rules.mask(earlier.metacells.kinds, later.metacells.kinds)
        none, still = np.zeros(len(later.points), bool), 0 * earlier.points
        coupling = link(k, Problem(earlier, later, mask, growth[k], none, still, tuning))
        on_step()
        return coupling

    couplings, lost = in_threads(first_pass, range(len(growth))), samples[0].points[:0]
    for k, (earlier, later) in enumerate(pairwise(samples)):
        if (returning := _returning(lost, earlier, later)).any() and not returning.all():
            couplings[k] = link(k, replace(couplings[k].problem, returning=returning))
        lost = np.r_[lost, earlier.points[couplings[k].sinks]]
    return couplings


def _returning(lost: Array, earlier: Sample, later: Sample) -> Array:
    """Return the mask of the later components that lie nearer to `lost` cells than to earlier ones.

    The earlier sample missed that type, and none of its cells must be made to found it anew.
    """
    if not len(lost):
        return np.zeros(len(later.points), bool)
    nearer = nearest(later.points, lost)[1] < nearest(later.points, earlier.points)[1]
    components = later.metacells.components
    return np.asarray((np.bincount(components, later.shares * (nearer - 0.5)) > 0)[components])
