"""Gene trends, and the band of cells around them.

A trend is made in one of three ways. `SampledTrend` joins a lineage's means at the sampled times by
the flow. `CellTimeTrend` smooths its cells along their own times. `PathTrend` averages paths.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, get_args

import numpy as np
from scipy import sparse, stats

from .._anndata import keys
from .._anndata.genes import Names
from .._anndata.representation import rows_of
from .._anndata.sums import Pending, Sums, Weights
from .._flow.curves import Motion, follow, interpolate
from .._lineage.lineages import Lineage, Subpopulation, find_lineages, population
from .._lineage.paths import Trajectories, time_grid
from .._store.fates import Groupby
from .._store.fit import Fit
from .._transport.chain import cell_times
from .._transport.groups import CellGroups
from .._utils.arrays import TINY, Array, blocks, chunks, indicator, renumber, split_rows
from .._utils.threads import in_threads
from .features import CHUNK_VALUES, Features

_BAND = (0.1, 0.9)
"""The quantiles of the cells that the band encloses. A convention."""
_BAND_CELLS = 1000
"""Cells at each time from which those are taken. It bounds the time."""
_FOLLOWED_CELLS = 1024
"""Cells of each time whose flow shapes the curves of all lineages. The means take all cells. It
bounds the time."""
_N_TIME_BINS = 50
"""Points of a trend along cell time. A convention."""
_SMOOTHING_WIDTH = 0.06
"""Of its Gaussian kernel, as a share of a lineage's cells. Narrower ones show noise as peaks. Set
by hand."""


@dataclass(frozen=True)
class Trend:
    """One group's curve."""

    times: Array
    mean: Array
    """(n_times, n_genes)."""


@dataclass(frozen=True)
class Measured:
    """A subpopulation, with its motion and the (n_times, n_genes) means of its cells."""

    subpop: Subpopulation
    motion: Motion
    means: Array
    errors: Array
    """Their squared standard errors."""


@dataclass(frozen=True)
class SampledTrend(Trend):
    """A curve through the means at the sampled times."""

    parts: list[Measured]
    """One for each condition."""


@dataclass(frozen=True)
class CellTimeTrend(Trend):
    """A kernel mean of all of a lineage's cells, in the order of their own times."""

    bins: TimeBins
    variances: Array
    """Of the cells about the curve."""


@dataclass(frozen=True)
class PathTrend(Trend):
    """The mean of the stored paths, for as long as any of them lasts."""

    trajectories: Trajectories


def find_trends(
    features: Features, groupby: Groupby, groups: Names | None, along: keys.Along
) -> Mapping[str, Trend]:
    """Return the trend of each lineage or condition, or that of the stored paths as "all"."""
    fit = features.fit
    if along not in get_args(keys.Along):
        raise ValueError(f"along must be 'time' or 'cell_time', not {along!r}.")
    if groupby is not None or groups is not None:
        lineages = find_lineages(fit, groupby, groups)
        grid = time_grid(fit.timeline.times)
    elif along == "cell_time" or (fit.record.get("population") and fit.n_gone == 0):
        # The stored paths are only a sample of the population, and all cells say more.
        lineages = {"all": population(fit)}
        grid = np.asarray(fit.record["times"])
    else:
        return {"all": _path_trend(features, Trajectories.load(fit))}
    if along == "cell_time":
        return ask_cell_time_trends(features, lineages)()
    measured = measure_lineages(features, lineages, grid)
    return {name: _sampled_trend(features, parts, grid) for name, parts in measured.items()}


def trend_attrs(fit: Fit, trends: Mapping[str, Trend]) -> dict[str, str]:
    """Return the `attrs` that say what some trends run along, and which cells they show."""
    trend = next(iter(trends.values()))
    return {
        "along": "cell_time" if isinstance(trend, CellTimeTrend) else "time",
        "cells": "chosen" if isinstance(trend, PathTrend) and fit.has_chosen_paths else "all",
    }


def stack_trends(trends: Collection[Trend]) -> tuple[Array, Array, Array]:
    """Return the points of all trends: their times, the trend of each, and (n_points, n_genes)."""
    times = [trend.times for trend in trends]
    owners = np.repeat(np.arange(len(times)), list(map(len, times)))
    return np.concatenate(times), owners, np.concatenate([trend.mean for trend in trends])


def measure_lineages(
    features: Features, lineages: dict[str, Lineage], grid: Array
) -> dict[str, list[Measured]]:
    """Take all means in one pass over the matrix, and follow the cells by the flow."""
    subpops = [subpop for lineage in lineages.values() for subpop in lineage]
    sizes = [len(subpop.times) for subpop in subpops]
    means, errors = (split_rows(rows, sizes) for rows in ask_means(features, subpops)())
    measured = map(Measured, subpops, _motions(features.fit, subpops, grid), means, errors)
    return {name: [next(measured) for _ in lineage] for name, lineage in lineages.items()}


def ask_means(features: Features, subpops: list[Subpopulation]) -> Pending[tuple[Array, Array]]:
    """As `Features.ask_means`, with a row for each time of each subpopulation."""
    return features.ask_means(
        subpops[0].cell_groups,
        [groups for subpop in subpops for groups in subpop.members],
        [probabilities for subpop in subpops for probabilities in subpop.probabilities],
    )


def _motions(fit: Fit, subpops: list[Subpopulation], grid: Array) -> list[Motion]:
    """Return how the flow moves the mean of each subpopulation."""
    n_cells = int(fit.timed.sum())
    samples = []
    for subpop in subpops:
        # The size does not depend on what else was asked for, so neither does the curve.
        size = int(np.clip(_FOLLOWED_CELLS * subpop.sizes.sum() / n_cells, 32, 256))
        draw = partial(subpop.cell_groups.systematic_sample, size=size)
        samples.append(np.stack(list(map(draw, subpop.members, subpop.probabilities)), axis=1))
    points = rows_of(fit.source, np.concatenate(samples, axis=None))
    anchors = split_rows(points, (cells.size for cells in samples))

    # Those with the same times share calls of the solver.
    alike = defaultdict(list)
    for i, subpop in enumerate(subpops):
        alike[subpop.condition, subpop.skipped, *subpop.times].append(i)
    motions = {}
    for indices in alike.values():
        first = subpops[indices[0]]
        for chunk in chunks(len(indices), 32):
            batch = indices[chunk]
            starts = np.concatenate([anchors[i].reshape(*samples[i].shape, -1) for i in batch])
            rng = np.random.default_rng(0)
            motion = follow(
                fit.flow, starts, first.times, first.condition, grid, rng, first.skipped
            )
            for i, rows in zip(batch, blocks(len(samples[i]) for i in batch), strict=True):
                motions[i] = motion.mean(rows)
    return [motions[i] for i in range(len(subpops))]


def _sampled_trend(features: Features, parts: list[Measured], grid: Array) -> SampledTrend:
    """Join each condition's means by the flow, and weight the conditions by their cells."""
    sampled = features.fit.timeline.times
    times = np.concatenate([part.subpop.times for part in parts])
    inside = (grid >= times.min()) & (grid <= times.max())
    sizes = np.array([part.subpop.size_at(sampled) for part in parts])
    weights = interpolate(sampled, sizes, grid[inside], axis=1).clip(0) + TINY
    decoder = features.decoder
    mean = sum(
        shares[:, None] * part.motion.through(part.means[None], decoder.loadings)[0, inside]
        for shares, part in zip(weights / weights.sum(axis=0), parts, strict=True)
    )
    return SampledTrend(grid[inside], np.maximum(mean, decoder.floors), parts)


class TimeBins:
    """A lineage, cut by cell time into bins of equal weight, and a kernel that smooths those."""

    def __init__(self, cell_groups: CellGroups, times: Array, weights: Array) -> None:
        """Take the cell time of each group, and the weight of its cells."""
        self.cell_groups = cell_groups
        self.members = np.flatnonzero(weights)
        self.weights = weights[self.members]
        times = times[self.members]
        masses = self.weights * cell_groups.sizes[self.members]
        # Cells of one time share a rank, so no two bins have the same time.
        ties = renumber(times)
        shares = np.bincount(ties, masses) / masses.sum()
        ranks = (shares.cumsum() - shares / 2)[ties]
        self.codes = renumber((_N_TIME_BINS * ranks).astype(int).clip(max=_N_TIME_BINS - 1))
        totals = np.bincount(self.codes, masses)
        self.times = np.bincount(self.codes, masses * times) / totals
        middles = np.bincount(self.codes, masses * ranks) / totals
        # With the cells' weights, each row of the kernel gives a weighted mean of all cells.
        self.kernel = stats.norm.pdf(middles[:, None], middles, _SMOOTHING_WIDTH)
        self.kernel /= (self.kernel @ totals)[:, None]

    @property
    def table(self) -> sparse.csr_array:
        """(n_groups, n_bins): the weight of each group's cells."""
        shape = (len(self.cell_groups.sizes), len(self.times))
        return sparse.csr_array((self.weights, (self.members, self.codes)), shape)

    @property
    def effective_sizes(self) -> Array:
        """The effective sample size 1 / Σ w² of each mean (Kish 1965)."""
        squares = self.weights**2 * self.cell_groups.sizes[self.members]
        return 1 / (self.kernel**2 @ (indicator(self.codes) @ squares))

    def systematic_sample(self, size: int) -> Array:
        """Return (n_bins, size) cells, each as often as its weight at that time asks."""
        draw = partial(self.cell_groups.systematic_sample, self.members, size=size)
        return np.array([draw(row[self.codes] * self.weights) for row in self.kernel])


def ask_cell_time_trends(
    features: Features, lineages: dict[str, Lineage]
) -> Pending[dict[str, CellTimeTrend]]:
    """Order the cells of each lineage, whenever they were sampled, and smooth their genes."""
    fit = features.fit
    coarse = next(iter(lineages.values()))[0].cell_groups
    cell_groups = CellGroups.from_labels([coarse.codes], fit.descent)
    times = cell_times(fit.descent, fit.adata.n_obs)[cell_groups.first_cells]
    binned = {}
    for name, lineage in lineages.items():
        weights = np.zeros(len(coarse.sizes))
        for subpop in lineage:
            for groups, probabilities in zip(subpop.members, subpop.probabilities, strict=True):
                # A cell that conditions share counts once.
                weights[groups] = np.maximum(weights[groups], probabilities)
        binned[name] = TimeBins(cell_groups, times, weights[coarse.codes[cell_groups.first_cells]])
    table = sparse.hstack([bins.table for bins in binned.values()], "csr")
    pending = features.expression.ask_sums(Weights(table, cell_groups.codes), features.columns)
    return partial(_smoothed, features, binned, pending)


def _smoothed(
    features: Features, binned: dict[str, TimeBins], pending: Pending[Sums]
) -> dict[str, CellTimeTrend]:
    """Return each lineage's kernel means, from the sums of all their bins."""
    sums, squares, _ = pending()
    features.expression.require_finite(squares.sum(axis=0))
    trends = {}
    bin_rows = blocks(len(bins.times) for bins in binned.values())
    for (name, bins), rows in zip(binned.items(), bin_rows, strict=True):
        means = bins.kernel @ sums[rows]
        variances = (bins.kernel @ squares[rows] - means**2).clip(0)
        trends[name] = CellTimeTrend(bins.times, means, bins, variances)
    return trends


def values_along(features: Features, trajectories: Trajectories) -> Iterator[Array]:
    """Yield (n_paths, n_times, n_genes), for some genes at a time.

    Positions are decoded, and what that misses of the cells on the way is carried along.
    """
    anchors = trajectories.anchors(features.fit)
    warped = features.fit.flow.warp(trajectories.times)
    at_once = max(CHUNK_VALUES // 4 // trajectories.weights.size, 1)
    for genes in chunks(len(features.names), at_once):
        values = features.decoder(trajectories.paths, genes)
        for rows, columns, cells in anchors:
            residuals = features.values(cells, genes) - values[rows][:, columns]
            values[rows] += interpolate(warped[columns], residuals, warped, axis=1)
        yield np.maximum(values, features.decoder.floors[genes])


def _path_trend(features: Features, trajectories: Trajectories) -> PathTrend:
    alive = trajectories.weights.any(axis=0)
    weights = trajectories.weights[:, alive]
    shares = weights / weights.sum(axis=0, dtype=float)
    parts = values_along(features, trajectories)
    means = [np.einsum("pt,ptg->tg", shares, values[:, alive]) for values in parts]
    return PathTrend(trajectories.times[alive], np.hstack(means), trajectories)


def cell_bands(features: Features, trends: Collection[Trend]) -> Iterator[tuple[Array, Array]]:
    """Yield the edges of the middle 80% of each trend's cells, widened to hold its mean."""
    warp = features.fit.flow.warp
    # The cells of all sampled trends are read together.
    samples = [_cells_by_time(trend.parts) for trend in trends if isinstance(trend, SampledTrend)]
    quantiles = _band_quantiles(features, [cells for _, cells, _ in samples]) if samples else []
    for i, trend in enumerate(trends):
        if isinstance(trend, PathTrend):
            alive = trend.trajectories.weights.any(axis=0)
            parts = []
            for values in values_along(features, trend.trajectories):
                weights = np.broadcast_to(trend.trajectories.weights[:, :, None], values.shape)
                options: dict[str, Any] = {"weights": weights[:, alive], "method": "inverted_cdf"}
                parts.append(np.quantile(values[:, alive], _BAND, axis=0, **options))
            lower, upper = np.concatenate(parts, axis=2)
        elif isinstance(trend, CellTimeTrend):
            lower, upper = _band_quantiles(features, [trend.bins.systematic_sample(_BAND_CELLS)])[0]
        else:
            # Paths would narrow between samples, only because they average two cells' noise.
            times, _, means = samples[i]
            offsets = interpolate(warp(times), quantiles[i] - means, warp(trend.times), axis=1)
            lower, upper = trend.mean + offsets
        yield np.clip(lower, features.decoder.floors, trend.mean), np.maximum(upper, trend.mean)


def _cells_by_time(parts: list[Measured]) -> tuple[Array, Array, Array]:
    """Return the sampled times of a trend, and at each a sample of its cells and its means."""
    times = np.unique(np.concatenate([part.subpop.times for part in parts]))
    cell_groups = parts[0].subpop.cell_groups
    cells = []
    means = []
    for time in times:
        here = [(part, k) for part in parts for k in np.flatnonzero(part.subpop.times == time)]
        members = [part.subpop.members[k] for part, k in here]
        sizes = [part.subpop.sizes[k] for part, k in here]
        weights = []
        for (part, k), groups, size in zip(here, members, sizes, strict=True):
            probabilities = part.subpop.probabilities[k]
            weights.append(probabilities * size / (probabilities @ cell_groups.sizes[groups]))
        pooled = np.concatenate(members)
        cells.append(cell_groups.systematic_sample(pooled, np.concatenate(weights), _BAND_CELLS))
        means.append(np.average([part.means[k] for part, k in here], axis=0, weights=sizes))
    return times, np.array(cells), np.array(means)


def _band_quantiles(features: Features, samples: list[Array]) -> list[Array]:
    """Return both edges of the band, (2, n_times, n_genes), for each (n_times, n) sample."""
    cells = np.concatenate(samples)
    distinct, inverse = np.unique(cells, return_inverse=True)
    ranks = np.round(np.multiply(_BAND, cells.shape[1] - 1)).astype(int)

    def edges_of(values: Array, columns: Array) -> Array:
        return np.sort(values.take(columns, axis=1))[:, ranks].T  # Sorting beats partitioning.

    parts = []
    for genes in chunks(len(features.names), max(CHUNK_VALUES // len(distinct), 1)):
        values = np.ascontiguousarray(features.values(distinct, genes).T)
        parts.append(in_threads(partial(edges_of, values), inverse.reshape(cells.shape)))
    edges: Array = np.concatenate(parts, axis=2)
    return [part.swapaxes(0, 1) for part in split_rows(edges, map(len, samples))]
