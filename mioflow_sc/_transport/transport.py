"""The couplings of all intervals of a study, which the flow and the chain are both made from."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from .._utils.arrays import Array, nearest
from .._utils.threads import in_threads, single_threaded_blas
from . import settings
from .coupling import Basis, Coupling, Problem, couple
from .design import Rules, TimeSeries
from .metacells import Metacells, Seeds, join_metacells
from .metric import Metric, Snapshot


@dataclass(frozen=True)
class Growth:
    """The request to learn growth."""

    prior: Array | None
    """A rate for each cell of the data."""
    penalty: float


@dataclass(frozen=True)
class Transport:
    """One condition: a snapshot for each time, and a coupling for each interval."""

    series: TimeSeries
    snapshots: list[Snapshot]
    couplings: list[Coupling]
    growth_rates: list[Array]
    """Of each time's metacells."""

    @property
    def metacells(self) -> list[Metacells]:
        return [snapshot.metacells for snapshot in self.snapshots]


def find_transport(
    points: Array,
    time_series: list[TimeSeries],
    conditions: Array,
    rules: Rules,
    growth: Growth | None,
    on_step: Callable[[], object] = lambda: None,
) -> list[Transport]:
    """Couple the cells of each time series. Neither their order nor any seed matters.

    `on_step` is called for each sample and for each interval.
    """

    def seed(cells: Array) -> list[Seeds]:
        # No metacell mixes conditions, so a cell that they share is in the same one for all.
        codes = conditions[cells]
        parts = (cells[codes == code] for code in np.unique(codes))
        return [Seeds.from_cells(points, part, rules.type_codes) for part in parts]

    def gather(cells: Array, parts: list[Seeds]) -> Snapshot:
        aggregated = [part.aggregate(points, rules.type_codes, metric) for part in parts]
        metacells, seeds = zip(*aggregated, strict=True)
        on_step()
        joined = join_metacells(metacells, cells)
        return Snapshot.from_metacells(joined, points[np.concatenate(seeds)], metric)

    transports = []
    with single_threaded_blas():
        seeded = [in_threads(seed, series.cells) for series in time_series]
        seeds = [part.seeds for samples in seeded for parts in samples for part in parts]
        metric = Metric.from_cells(points[np.concatenate(seeds)])
        for series, samples in zip(time_series, seeded, strict=True):
            snapshots = in_threads(gather, series.cells, samples)
            durations = np.diff(series.times)
            rates = [_prior_rates(snapshot.metacells, growth, durations) for snapshot in snapshots]
            factors = [_growth_factors(rates[k] * t, snapshots[k]) for k, t in enumerate(durations)]
            couplings = couple_all(snapshots, rules, factors, settings.Tuning(), on_step=on_step)
            if growth is not None and couplings:
                couplings, rates = _fit_growth(couplings, durations, rates, growth.penalty)
            transports.append(Transport(series, snapshots, couplings, rates))
    return transports


def couple_all(
    snapshots: list[Snapshot],
    rules: Rules,
    growth: list[Array],
    tuning: settings.Tuning,
    drifts: list[Array] | None = None,
    on_step: Callable[[], object] = lambda: None,
) -> list[Coupling]:
    """Couple each snapshot with the next. `drifts` are those to start from, if they are known."""

    def couple_interval(k: int, returning: Array | bool = False) -> Coupling:
        earlier, later = snapshots[k : k + 2]
        mask = rules.mask(earlier.metacells.type_codes, later.metacells.type_codes)
        problem = Problem(earlier, later, mask, growth[k], tuning, returning=returning)
        return couple(problem, drifts[k] if drifts else None)

    def first_pass(k: int) -> Coupling:
        coupling = couple_interval(k)
        on_step()
        return coupling

    couplings = in_threads(first_pass, range(len(growth)))
    # Only now is it known which cells went missing on the way, and may turn up again later.
    lost = snapshots[0].points[:0]
    for k, (earlier, later) in enumerate(pairwise(snapshots)):
        returning = _returning(lost, earlier, later)
        if returning.any() and not returning.all():
            couplings[k] = couple_interval(k, returning)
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
    return (np.bincount(components, later.shares * (nearer - 0.5)) > 0)[components]


def _prior_rates(sample: Metacells, growth: Growth | None, durations: Array) -> Array:
    """Return the user's growth rates of some metacells, centred and bounded, or else zeros."""
    if growth is None or growth.prior is None or not len(durations):
        return np.zeros(len(sample.sizes))
    limit = settings.GROWTH_LIMIT / durations.mean()
    rates = sample.means(growth.prior[sample.cells])
    return (rates - rates.mean()).clip(-limit, limit)


def _growth_factors(log_factors: Array, snapshot: Snapshot) -> Array:
    """Return exp(log_factors), bounded and scaled so that the sample as a whole does not grow."""
    centred = log_factors - snapshot.shares @ log_factors
    factors = np.exp(centred.clip(-settings.GROWTH_LIMIT, settings.GROWTH_LIMIT))
    return factors / (snapshot.shares @ factors)


def _fit_growth(
    couplings: list[Coupling], durations: Array, prior: list[Array], penalty: float
) -> tuple[list[Coupling], list[Array]]:
    """Return the couplings under the fitted growth, and the rates of each time's metacells.

    Growth is what the drift leaves unexplained of how the shares change. The plan of an interval
    asks metacell i for the factor

        log gᵢ = log (π1 / sampled share)ᵢ − Σⱼ Pᵢⱼ log (πᵀ1 / b)ⱼ,

    and a rate r gives it Δt (r(xᵢ) + Σⱼ Pᵢⱼ r(yⱼ)) / 2, up to a constant. One interval says little,
    so one smooth r is regressed on all of them, around the `prior`. As in Waddington-OT
    (Schiebinger et al. 2019), the plans are then solved again with the new growth.
    """
    snapshots = [couplings[0].problem.earlier, *(coupling.problem.later for coupling in couplings)]
    basis = Basis.from_points(np.concatenate([snapshot.points for snapshot in snapshots]))
    # Column 0 carries the prior, and the others the features, in units of a mean interval.
    features = [
        np.c_[rates, basis(snapshot.points) / durations.mean()]
        for snapshot, rates in zip(snapshots, prior, strict=True)
    ]

    def equations(k: int, coupling: Coupling) -> Array:
        """Return what the plan asks for, and then what each column of the features gives."""
        probabilities = coupling.probabilities()
        excess = np.log(coupling.plan.received / coupling.problem.masses[1])
        asked = np.log(coupling.offspring) - probabilities @ excess
        asked = asked.clip(-settings.GROWTH_LIMIT, settings.GROWTH_LIMIT)
        table = np.c_[asked, durations[k] * (features[k] + probabilities @ features[k + 1]) / 2]
        return table - snapshots[k].shares @ table

    tables = in_threads(equations, range(len(couplings)), couplings)
    stacked = np.concatenate(tables)
    weights = np.concatenate([snapshot.shares for snapshot in snapshots[:-1]])
    unexplained = stacked[:, 0] - stacked[:, 1]
    ridge = settings.GROWTH_PENALTY * penalty
    coefficients = np.r_[1, basis.regress(stacked[:, 2:], unexplained, weights, ridge)]

    def solve_again(coupling: Coupling, table: Array) -> Coupling:
        growth = _growth_factors(table[:, 1:] @ coefficients, coupling.problem.earlier)
        problem = replace(coupling.problem, growth=growth)
        return replace(coupling, problem=problem, plan=problem.solve(coupling.plan)[0])

    rates = [columns @ coefficients for columns in features]
    rates = [rate - snapshot.shares @ rate for rate, snapshot in zip(rates, snapshots, strict=True)]
    return in_threads(solve_again, couplings, tables), rates
