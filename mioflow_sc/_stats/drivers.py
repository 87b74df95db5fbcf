"""Genes that go with a fate among the cells of one time."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from scipy import sparse, stats

from .._anndata.expression import Expression
from .._anndata.representation import rows_of
from .._anndata.sums import Pending, Sums, Weights
from .._anndata.times import Time
from .._lineage.absorption import FateBootstrap
from .._store.fit import Fit
from .._transport import settings
from .._utils.arrays import Array, at_most, blocks, indicator, split_rows
from .._utils.messages import info, listing, warn
from .design import FateDraws

_N_DRIVER_DRAWS = 64
"""Bootstrap draws of the error in the fate. It bounds the time."""
_CLEAR = 0.001
"""A p-value, adjusted over the dimensions, that chance seldom reaches even in a dozen tries. A
convention."""
_TESTED_CELLS = 1000
"""Cells of each time that show whether the samples differ. It bounds the time."""


@dataclass(frozen=True)
class FateAtTime:
    """One fate at one time. Cells are set against those of their own condition and replicate."""

    time: float
    strata: sparse.csr_array
    """(n_cells, n_strata)."""
    residuals: Array
    """Each cell's probability less the mean of its stratum, and 0 at other times."""
    bootstraps: list[FateBootstrap]
    """One for each chain."""

    @classmethod
    def from_fate(
        cls, fit: Fit, time: float, probabilities: Array, bootstraps: list[FateBootstrap]
    ) -> FateAtTime | None:
        """Return it, unless there are too few cells or they all have the same chance."""
        used = fit.times == time
        if used.sum() < settings.FEWEST_CELLS:
            return None
        codes = np.full(len(used), -1)
        labels = [fit.conditions] if fit.replicates is None else [fit.conditions, fit.replicates]
        codes[used] = np.unique(np.array(labels)[:, used], axis=1, return_inverse=True)[1].ravel()
        strata = indicator(codes).T
        probabilities = np.where(used, probabilities, 0)
        residuals = probabilities - strata @ (probabilities @ strata / strata.sum(axis=0))
        fate = cls(time, strata, residuals, bootstraps)
        return fate if fate.dof >= 1 and residuals @ residuals >= 1e-12 else None

    @property
    def dof(self) -> int:
        return int(self.strata.nnz - self.strata.shape[1] - 1)


def choose_times(
    fit: Fit,
    table: pd.DataFrame,
    bootstraps: list[list[FateBootstrap]],
    undecided: Array,
    time: Time | None,
    *,
    ordered: bool,
) -> dict[str, FateAtTime]:
    """Choose a time for each fate of a table, and leave out those that cannot be asked about.

    Without a `time`, it is the one at which the undecided cells differ most, of those with power.
    """
    chosen = {}
    powerless = []
    for (name, column), errors in zip(table.items(), bootstraps, strict=True):
        probabilities = column.to_numpy()
        if time is None:
            spread = partial(_spread, fit, probabilities, undecided)
            times = sorted(map(float, fit.timeline.times[:-1]), key=spread, reverse=True)
        else:
            times = [fit.timeline.sampled(time)]
        candidates = [
            f for t in times if (f := FateAtTime.from_fate(fit, t, probabilities, errors))
        ]
        if not candidates:
            continue
        fate = candidates[0]
        if time is None and ordered:
            if clear := next((f for f in candidates if _has_power(fit, f)), None):
                fate = clear
            else:
                powerless.append(name)
        label = fit.timeline.label(fate.time)
        info(f"finding drivers of {name!r} among {fate.strata.nnz} cells at {label!r}")
        chosen[name] = fate
    if lacking := [name for name in table if name not in chosen]:
        at = "every time" if time is None else repr(fit.timeline.label(fit.timeline.sampled(time)))
        message = (
            f"At {at} there are too few cells, or all have the same chance of {listing(lacking)}. "
            "Choose another time=, or more end states in mf.tl.fates."
        )
        if not chosen:
            raise ValueError(message)
        warn(message)
    if powerless:
        warn(
            f"At no time do the cells foretell {listing(powerless)} clearly better than chance, so "
            "expect few drivers or none. That is a lack of power, and no sign that there are none."
        )
    return chosen


def _spread(fit: Fit, probabilities: Array, undecided: Array, time: float) -> float:
    """Return the variance of a fate among the undecided cells of a time, times their share."""
    cells = fit.times == time
    values = probabilities[cells & undecided]
    return values.var() * len(values) / cells.sum() if len(values) else 0


def _has_power(fit: Fit, fate: FateAtTime) -> bool:
    """Whether some dimension of the representation clearly goes with the fate.

    Genes are noisier than those, so none could pass otherwise. They have no say in this choice.
    """
    dimensions = pd.DataFrame(index=range(fit.source.shape[1]))
    representation = Expression(fit.source, dimensions, "the representation", normalize=False)
    (columns,) = ask_correlations(representation, [fate])
    return bool(columns["pvalue"].min() * len(dimensions) < _CLEAR)


def samples_differ(fit: Fit) -> bool:
    """Whether any dimension's level or spread differs between the times, by Kruskal and Wallis.

    Fates are smooth in expression even if the times are shuffled, and then merely mark cells that
    look like an end state. A subset with one time only is given the benefit of the doubt.
    """
    rng = np.random.default_rng(0)
    times = np.unique(fit.times[fit.timed])
    if len(times) < 2:
        return True
    cells = [at_most(np.flatnonzero(fit.times == time), _TESTED_CELLS, rng) for time in times]
    points = rows_of(fit.source, np.concatenate(cells))
    points = points[:, np.ptp(points, axis=0) > 0]
    features = np.c_[points, np.abs(points - points.mean(axis=0))]
    pvalues = stats.kruskal(*split_rows(features, map(len, cells))).pvalue
    return bool(np.nanmin(pvalues) * features.shape[1] < _CLEAR)


def ask_correlations(expression: Expression, fates: list[FateAtTime]) -> Iterator[dict[str, Array]]:
    """Ask for each fate's columns of the table of drivers. Nothing is read until one is taken.

    The statistic is S = Σ r (y − ȳ), with r the fate's residuals and ȳ a gene's mean in the cell's
    stratum. A fate is learned from the later cells, so chance among those links it to any gene that
    shapes where cells go. The variance of S therefore has a part for them too.
    """
    # Each bootstrap is drawn twice: as it would be without any link, and as it was observed.
    pairs = [(fate.time, bootstrap) for fate in fates for bootstrap in fate.bootstraps]
    both = [version for _, bootstrap in pairs for version in (bootstrap.under_null(), bootstrap)]
    draws = FateDraws(both, _N_DRIVER_DRAWS, times=[time for time, _ in pairs for _ in range(2)])
    # The sums of y and y² in each stratum, weighted by 1, r and r².
    parts = [fate.strata * fate.residuals[:, None] ** power for fate in fates for power in range(3)]
    weights = Weights(sparse.hstack(parts, "csr"), bootstrap=draws.weights)
    return _correlations(expression, expression.ask_sums(weights, None), fates, draws)


def _correlations(
    expression: Expression, pending: Pending[Sums], fates: list[FateAtTime], draws: FateDraws
) -> Iterator[dict[str, Array]]:
    all_sums, all_squares, drawn_sums = pending()
    expression.require_finite(all_squares.sum(axis=0))

    numbers = itertools.count()  # The loops below meet the bootstraps in the order of `draws`.
    for fate, rows in zip(fates, blocks(3 * fate.strata.shape[1] for fate in fates), strict=True):
        sum_y, sum_ry, sum_rry = np.split(all_sums[rows], 3)
        sum_yy, _, sum_rryy = np.split(all_squares[rows], 3)
        sum_rr = (fate.residuals**2 @ fate.strata)[:, None]
        means = sum_y / fate.strata.sum(axis=0)[:, None]
        statistic = sum_ry.sum(axis=0)
        fate_scatter = sum_rr.sum()
        gene_scatter = (sum_yy - sum_y * means).sum(axis=0)
        varies = gene_scatter > 1e-10 * sum_yy.sum(axis=0)
        gene_scatter = np.where(varies, gene_scatter, np.inf)

        errors = np.zeros((2, _N_DRIVER_DRAWS, len(statistic)))
        for bootstrap, version in product(fate.bootstraps, range(2)):
            if entry := draws.index.get((next(numbers), fate.time)):
                block, which = entry
                chain = bootstrap.chain
                # The fates of cells that conditions share are a mean over those.
                share = chain.shares[0].mean() if chain.series.times[0] == fate.time else 1
                by_stratum = (fate.strata.T @ draws.pools[block]) @ draws.tables[block][:, which]
                errors[version] += share * (drawn_sums[block][which] - by_stratum.T @ means)
        later_null, later_observed = np.square(errors).mean(axis=1)
        null = fate_scatter * gene_scatter / (fate.dof + 1) + later_null
        observed = (sum_rryy - 2 * means * sum_rry + means**2 * sum_rr).sum(axis=0) + later_observed
        # Satterthwaite's degrees of freedom, for the two parts of the variance.
        later_share = later_null / null
        dof = 1 / ((1 - later_share) ** 2 / fate.dof + later_share**2 / _N_DRIVER_DRAWS)
        yield {
            "correlation": (statistic / np.sqrt(gene_scatter * fate_scatter)).clip(-1, 1),
            "effect": np.where(varies, statistic / fate_scatter, 0),
            "pvalue": 2 * stats.t.sf(np.abs(deviance_scores(statistic, null, observed)), dof),
        }


def deviance_scores(sums: Array, null: Array, observed: Array) -> Array:
    """Return the standard scores of sums that may be made of a few large terms.

    Their variance is taken to grow linearly, from the `null` one at 0 to the `observed` one, as
    that of a count does. With g = observed / null − 1, the root of the deviance is

        z = S √(2 ((1 + g) log(1 + g) − g) / (g² null)).
    """
    growth = np.maximum(observed / null - 1, 1e-4)
    deviance = 2 * ((1 + growth) * np.log1p(growth) - growth) / growth**2
    return sums * np.sqrt(deviance / null)
