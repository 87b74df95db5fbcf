"""Relative growth rates: what the drift leaves unexplained of how the samples' shares change.

The couplings of all intervals of a study, which the flow and the chain are both made from.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from .._utils.arrays import Array, nearest
from .._utils.threads import in_threads, single_threaded_blas
from . import settings
from .coupling import Basis, Coupling, Problem, couple, initial_drift
from .design import Rules, TimeSeries
from .metacells import Metacells, Seeds, join
from .metric import Metric, Snapshot


@dataclass(frozen=True)
class Growth:
    """The request to learn growth."""

    prior: Array | None
    """A rate for each cell of the data."""
    penalty: float


def factors(gains: Array, shares: Array) -> Array:
    """Return exp(gains), bounded and scaled so that the sample as a whole does not grow."""
    grown = np.exp((gains - shares @ gains).clip(-settings.GROWTH_LIMIT, settings.GROWTH_LIMIT))
    return np.asarray(grown / (shares @ grown))


def fit_growth(
    couplings: list[Coupling], durations: Array, prior: list[Array], penalty: float
) -> tuple[list[Coupling], list[Array]]:
    """Return a course's couplings under the fitted growth, and the rates of each time's metacells.

    The plan of an interval asks metacell i for the growth factor

        log gᵢ = log (π1 / sampled share)ᵢ − Σⱼ Pᵢⱼ log (πᵀ1 / b)ⱼ,

    and a rate r gives it Δt (r(xᵢ) + Σⱼ Pᵢⱼ r(yⱼ)) / 2, up to a constant. One interval says little,
    so one smooth r is regressed on all of them, around the `prior`. As in Waddington-OT
    (Schiebinger et al. 2019), the plans are then solved again with the new growth.
    """
    samples = [couplings[0].problem.earlier, *(own.problem.later for own in couplings)]
    basis = Basis.from_points(np.concatenate([sample.points for sample in samples]))
    # Column 0 carries the prior, and the others the features, in units of a mean interval.
    columns = [
        np.c_[rates, basis(sample.points) / durations.mean()]
        for sample, rates in zip(samples, prior, strict=True)
    ]
    weights = np.concatenate([sample.shares for sample in samples[:-1]])

    def equations(k: int) -> Array:
        """Return what the plan asks for, and then what each column gives."""
        coupling, rows = couplings[k], couplings[k].rows()
        excess = np.log(coupling.plan.received / coupling.problem.masses[1])
        asked = np.log(coupling.offspring) - rows @ excess
        asked = asked.clip(-settings.GROWTH_LIMIT, settings.GROWTH_LIMIT)
        table = np.c_[asked, durations[k] * (columns[k] + rows @ columns[k + 1]) / 2]
        return np.asarray(table - samples[k].shares @ table)

    def regrown(coupling: Coupling, gains: Array) -> Coupling:
        growth = factors(gains, coupling.problem.earlier.shares)
        problem = replace(coupling.problem, growth=growth)
        return replace(coupling, problem=problem, plan=problem.solved(coupling.plan)[0])

    tables = in_threads(equations, range(len(couplings)))
    table, ridge = np.concatenate(tables), settings.GROWTH_PENALTY * penalty
    fitted = np.r_[1, basis.regress(table[:, 2:], table[:, 0] - table[:, 1], weights, ridge)]
    gains = [own[:, 1:] @ fitted for own in tables]
    couplings = in_threads(lambda pair: regrown(*pair), zip(couplings, gains, strict=True))
    rates = [own @ fitted for own in columns]
    return couplings, [r - sample.shares @ r for r, sample in zip(rates, samples, strict=True)]


@dataclass(frozen=True)
class Transport:
    """One course: a sample for each time, and a coupling for each interval."""

    series: TimeSeries
    samples: list[Snapshot]
    couplings: list[Coupling]
    rates: list[Array]
    """The growth rate of each time's metacells."""

    @property
    def metacells(self) -> list[Metacells]:
        return [sample.metacells for sample in self.samples]

    @property
    def unconverged(self) -> list[float]:
        """The first times of the intervals whose plan did not converge."""
        pairs = zip(self.series.times, self.couplings, strict=False)
        return [float(time) for time, coupling in pairs if not coupling.plan.converged]


def n_steps(time_series: list[TimeSeries]) -> int:
    """Return how often `find_transport` calls `on_step`."""
    return sum(2 * len(series.times) - 1 for series in time_series)


def find_transport(
    points: Array,
    time_series: list[TimeSeries],
    conditions: Array,
    rules: Rules,
    growth: Growth | None,
    on_step: Callable[[], object] = lambda: None,
) -> list[Transport]:
    """Couple the cells that the courses name. Neither their order nor any seed matters.

    No metacell mixes `conditions`, so a cell that courses share is in the same one for all.
    """

    def strata(cells: Array) -> list[Seeds]:
        own = conditions[cells]
        return [
            Seeds.from_cells(points, cells[own == code], rules.type_codes)
            for code in np.unique(own)
        ]

    def gather(cells: Array, parts: list[Seeds]) -> Snapshot:
        found = [part.aggregate(points, rules.type_codes, metric) for part in parts]
        on_step()
        metacells, seeds = zip(*found, strict=True)
        return Snapshot.from_metacells(
            join(metacells, cells), points[np.concatenate(seeds)], metric
        )

    with single_threaded_blas():
        chosen = [in_threads(strata, series.cells) for series in time_series]
        seeds = [part.seeds for series in chosen for parts in series for part in parts]
        metric, transports = Metric.from_cells(points[np.concatenate(seeds)]), []
        for series, parts in zip(time_series, chosen, strict=True):
            samples = in_threads(lambda pair: gather(*pair), zip(series.cells, parts, strict=True))
            transports.append(_transport(series, samples, rules, growth, on_step))
    return transports


def _transport(
    series: TimeSeries,
    samples: list[Snapshot],
    rules: Rules,
    growth: Growth | None,
    on_step: Callable[[], object],
) -> Transport:
    durations, rates = np.diff(series.times), [np.zeros(len(own.points)) for own in samples]
    if growth is not None and growth.prior is not None and len(durations):
        limit = settings.GROWTH_LIMIT / durations.mean()
        given = [own.metacells.means(growth.prior[own.metacells.cells]) for own in samples]
        rates = [(own - own.mean()).clip(-limit, limit) for own in given]

    grown = [factors(rates[k] * span, samples[k].shares) for k, span in enumerate(durations)]
    couplings = couple_samples(samples, rules, grown, settings.Tuning(), on_step=on_step)
    if growth is not None and couplings:
        couplings, rates = fit_growth(couplings, durations, rates, growth.penalty)
    return Transport(series, samples, couplings, rates)


def couple_samples(
    samples: list[Snapshot],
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
        mask = rules.mask(earlier.metacells.type_codes, later.metacells.type_codes)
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


def _returning(lost: Array, earlier: Snapshot, later: Snapshot) -> Array:
    """Return the mask of the later components that lie nearer to `lost` cells than to earlier ones.

    The earlier sample missed that type, and none of its cells must be made to found it anew.
    """
    if not len(lost):
        return np.zeros(len(later.points), bool)
    nearer = nearest(later.points, lost)[1] < nearest(later.points, earlier.points)[1]
    components = later.metacells.components
    return np.asarray((np.bincount(components, later.shares * (nearer - 0.5)) > 0)[components])
