"""Genes along the cells' own times, in which every cell of a lineage counts by its fate.

Genes along lineages and along single paths.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import get_args

import numpy as np
from scipy import sparse, stats

from .._anndata.expression import Expression
from .._anndata.genes import Names
from .._anndata.keys import Along
from .._anndata.tiles import Weights
from .._flow.curves import Motion, interpolate
from .._lineage.lineages import Lineage, Subpopulation, find_lineages, motions, population
from .._lineage.paths import Trajectories, time_grid
from .._store.fates import Groupby
from .._store.fit import Fit
from .._transport.chain import cell_times
from .._transport.groups import CellGroups
from .._utils.arrays import Array, chunks, indicator
from .._utils.threads import in_threads
from .decoder import Decoder, learn_decoder
from .features import VALUES, Features

_BINS = 50
_WIDTH = 0.06
"""Of the Gaussian kernel, as a share of a lineage's cells. Narrower ones show noise as peaks."""


@dataclass(frozen=True)
class Ordered:
    """A lineage, cut by cell time into bins of equal weight, and a kernel that smooths those."""

    cell_groups: CellGroups
    members: Array
    """The lumps that have a part in it."""
    bins: Array
    """The bin of each."""
    weights: Array
    """Of each of their cells."""
    times: Array
    """The mean cell time of each bin."""
    kernel: Array
    """Bins × bins. With the cells' weights, each row gives a weighted mean of all cells."""

    @classmethod
    def from_weights(cls, cell_groups: CellGroups, times: Array, weights: Array) -> Ordered:
        """Take the cell time of each lump, and the weight of its cells."""
        kept = np.flatnonzero(weights)
        masses = weights[kept] * cell_groups.sizes[kept]
        # Cells of one time share a rank, so no two bins have the same time.
        ties = np.unique(times[kept], return_inverse=True)[1]
        shares = np.bincount(ties, masses) / masses.sum()
        ranks = (shares.cumsum() - shares / 2)[ties]
        bins = np.unique((_BINS * ranks).astype(int).clip(max=_BINS - 1), return_inverse=True)[1]
        totals = np.bincount(bins, masses)
        middles = np.bincount(bins, masses * ranks) / totals
        kernel = stats.norm.pdf(middles[:, None], middles, _WIDTH)
        kernel /= (kernel @ totals)[:, None]
        means = np.bincount(bins, masses * times[kept]) / totals
        return cls(cell_groups, kept, bins, weights[kept], means, kernel)

    @property
    def table(self) -> sparse.csr_array:
        """All lumps × bins: the weight of each of their cells."""
        entries = (self.weights, (self.members, self.bins))
        return sparse.csr_array(entries, (len(self.cell_groups.sizes), len(self.times)))

    def typical(self, size: int) -> Array:
        """Return times × `size` cells, each as often as its weight at that time asks."""
        return np.array(
            [
                self.cell_groups.typical(self.members, row[self.bins] * self.weights, size)
                for row in self.kernel
            ]
        )

    def margin(self, variances: Array) -> Array:
        """Return half of the 95% interval of each mean, for cells with times × genes variances.

        Cells with weights w that sum to 1 count as n = 1 / Σ w² equal ones (Kish 1965).
        """
        squares = indicator(self.bins) @ (self.weights**2 * self.cell_groups.sizes[self.members])
        dof = np.maximum(1 / (self.kernel**2 @ squares) - 1, 1)[:, None]
        return np.asarray(stats.t.ppf(0.975, dof) * np.sqrt(variances / dof))


def order(fit: Fit, lineages: list[Lineage]) -> list[Ordered]:
    """Order the cells of lineages, which must be on the same lumps, whenever they were sampled."""
    coarse = lineages[0][0].cell_groups
    cell_groups = CellGroups.from_labels([coarse.codes], fit.descent)
    times = cell_times(fit.descent, fit.adata.n_obs)[cell_groups.first_cells]
    found = []
    for lineage in lineages:
        weights = np.zeros(len(coarse.sizes))
        for subpop in lineage:
            for rows, probabilities in zip(subpop.members, subpop.probabilities, strict=True):
                # A cell that conditions share counts once.
                weights[rows] = np.maximum(weights[rows], probabilities)
        found.append(
            Ordered.from_weights(cell_groups, times, weights[coarse.codes[cell_groups.first_cells]])
        )
    return found


def smooth(
    expression: Expression, columns: Array | None, lineages: list[Ordered]
) -> list[tuple[Array, Array]]:
    """Return each lineage's times × genes means and variances, in one pass over the matrix."""
    table = sparse.hstack([lineage.table for lineage in lineages], "csr")
    sums, squares, _ = expression.sums(Weights(table, lineages[0].cell_groups.codes), columns)
    found, start = [], 0
    for lineage in lineages:
        bins = slice(start, start + len(lineage.times))
        means = lineage.kernel @ sums[bins]
        found.append((means, (lineage.kernel @ squares[bins] - means**2).clip(0)))
        start = bins.stop
    return found


_BAND = (0.1, 0.9)
_BAND_CELLS = 1000


@dataclass(frozen=True)
class Measured:
    """A strand with its motion, and the times × genes means of its cells."""

    subpop: Subpopulation
    motion: Motion
    means: Array
    errors: Array
    """Their squared standard errors."""


@dataclass(frozen=True)
class Smoothed:
    """Cells in the order of their own times, and their times × genes variances about the curve."""

    cells: Ordered
    variances: Array


@dataclass(frozen=True)
class Trend:
    """A group's times × genes curve, and what it was made of: strands, ordered cells or paths."""

    times: Array
    mean: Array
    source: list[Measured] | Smoothed | Trajectories


class Genes:
    """Some genes or scores of a fit, or all."""

    def __init__(
        self,
        fit: Fit,
        genes: Names | None,
        gene_symbols: str | None,
        use_raw: bool | None,
        obsm: str | None = None,
    ) -> None:
        self.features = found = Features.from_fit(fit, genes, gene_symbols, use_raw, obsm)
        self.fit, self.expression, self.columns = fit, found.expression, found.columns
        self.names, self.unit, self.unmeasured = found.names, found.unit, found.unmeasured

    @cached_property
    def decoder(self) -> Decoder:
        return learn_decoder(self.fit, self.expression, self.columns)

    @property
    def floors(self) -> Array:
        """The least value that each gene can take."""
        return self.decoder.floors

    @property
    def ranges(self) -> tuple[Array, Array]:
        """The least and the greatest value of each gene in any cell."""
        least, greatest = self.decoder.ranges
        return least, np.minimum(greatest, self.features.ceilings)

    def _values(self, cells: Array, genes: slice) -> Array:
        """Return the measured values of an array of cells, with a last axis of genes."""
        columns = np.arange(len(self.names)) if self.columns is None else self.columns
        distinct, places = np.unique(cells, return_inverse=True)
        return self.expression.values(distinct, columns[genes])[places.reshape(cells.shape)]

    def means(
        self, cell_groups: CellGroups, sets: list[Array], weights: list[Array] | None = None
    ) -> tuple[Array, Array]:
        """Return the means of some sets of lumps, and their squared standard errors.

        `weights` are those of each lump's cells, and by default equal.
        """
        columns, rows = np.repeat(np.arange(len(sets)), list(map(len, sets))), np.concatenate(sets)
        shares = np.ones(len(rows)) if weights is None else np.concatenate(weights)
        shares = shares / np.bincount(columns, shares * cell_groups.sizes[rows])[columns]
        table = sparse.csr_array((shares, (rows, columns)), (len(cell_groups.sizes), len(sets)))
        means, squares, _ = self.expression.sums(Weights(table, cell_groups.codes), self.columns)
        inverse = np.bincount(columns, shares**2 * cell_groups.sizes[rows])[:, None]
        return means, (squares - means**2).clip(0) * inverse / np.maximum(1 - inverse, 1e-9)

    def trends(self, groupby: Groupby, groups: Names | None, along: Along) -> dict[str, Trend]:
        """Return the trend of each lineage or condition, or that of the stored paths as "all"."""
        fit = self.fit
        if along not in get_args(Along):
            raise ValueError(f"along must be 'time' or 'cell_time', not {along!r}.")
        if groupby is not None or groups is not None:
            lineages, grid = find_lineages(fit, groupby, groups), time_grid(fit.timeline.times)
        elif along == "cell_time" or (fit.record.get("population") and fit.n_gone == 0):
            # The stored paths are only a sample of the population, and all cells say more.
            lineages, grid = {"all": population(fit)}, np.asarray(fit.record["times"])
        else:
            return {"all": self._of_paths(Trajectories.stored(fit))}
        if along == "cell_time":
            return dict(zip(lineages, self._smoothed(list(lineages.values())), strict=True))
        return {name: self._joined(own, grid) for name, own in self.measure(lineages, grid).items()}

    def described(self, trends: dict[str, Trend]) -> dict[str, str]:
        """Return the `attrs` that say what some trends run along, and which cells they show."""
        source = next(iter(trends.values())).source
        chosen = isinstance(source, Trajectories) and self.fit.has_chosen_paths
        along = "cell_time" if isinstance(source, Smoothed) else "time"
        return {"along": along, "cells": "chosen" if chosen else "all"}

    def _smoothed(self, lineages: list[Lineage]) -> list[Trend]:
        ordered = order(self.fit, lineages)
        moments = smooth(self.expression, self.columns, ordered)
        return [
            Trend(cells.times, np.maximum(means, self.floors), Smoothed(cells, variances))
            for cells, (means, variances) in zip(ordered, moments, strict=True)
        ]

    def measure(self, lineages: dict[str, Lineage], grid: Array) -> dict[str, list[Measured]]:
        """Take all strands' means in one pass over the matrix, and follow them by the flow."""
        subpops = [subpop for lineage in lineages.values() for subpop in lineage]
        statistics = self.means(
            subpops[0].cell_groups,
            [own for subpop in subpops for own in subpop.members],
            [probabilities for subpop in subpops for probabilities in subpop.probabilities],
        )
        borders = np.cumsum([len(subpop.times) for subpop in subpops])[:-1]
        means, errors = (np.split(statistic, borders) for statistic in statistics)
        measured = map(Measured, subpops, motions(self.fit, subpops, grid), means, errors)
        return {name: [next(measured) for _ in lineage] for name, lineage in lineages.items()}

    def _joined(self, measured: list[Measured], grid: Array) -> Trend:
        """Join each strand's means by the flow, and weight the strands by their cells."""
        sampled, subpops = self.fit.timeline.times, [part.subpop for part in measured]
        times = np.concatenate([subpop.times for subpop in subpops])
        inside = (grid >= times.min()) & (grid <= times.max())
        sizes = np.array([np.interp(sampled, s.times, s.sizes, left=0, right=0) for s in subpops])
        weights = interpolate(sampled, sizes, grid[inside], axis=1).clip(0) + 1e-300
        mean = sum(
            share[:, None] * part.motion.through(part.means[None], self.decoder.loadings)[0, inside]
            for share, part in zip(weights / weights.sum(axis=0), measured, strict=True)
        )
        return Trend(grid[inside], np.maximum(mean, self.floors), measured)

    def _of_paths(self, bundle: Trajectories) -> Trend:
        """Average paths, for as long as any of them lasts."""
        alive = bundle.weights.any(axis=0)
        shares = bundle.weights[:, alive] / bundle.weights[:, alive].sum(axis=0, dtype=float)
        means = [np.einsum("pt,ptg->tg", shares, part[:, alive]) for part in self.along(bundle)]
        return Trend(bundle.times[alive], np.hstack(means), bundle)

    def along(self, bundle: Trajectories) -> Iterable[Array]:
        """Yield paths × times × genes, for some genes at a time.

        Positions are decoded, and what that misses of the cells on the way is carried along.
        """
        anchors, ticks = bundle.anchors(self.fit), self.fit.flow.warp(bundle.times)
        for genes in chunks(len(self.names), max(VALUES // 4 // bundle.weights.size, 1)):
            values = self.decoder(bundle.paths, genes)
            for rows, columns, cells in anchors:
                missed = self._values(cells, genes) - values[rows][:, columns]
                values[rows] += interpolate(ticks[columns], missed, ticks, axis=1)
            yield np.maximum(values, self.floors[genes])

    def bands(self, trends: list[Trend]) -> Iterator[tuple[Array, Array]]:
        """Yield the edges of the middle 80% of each trend's cells, widened to hold its mean."""
        samples = [_sample(trend.source) for trend in trends if isinstance(trend.source, list)]
        edges = iter(self._edges([cells for _, cells, _ in samples]) if samples else [])
        warp, drawn = self.fit.flow.warp, iter(samples)
        for trend in trends:
            if isinstance(trend.source, Trajectories):
                alive = trend.source.weights.any(axis=0)
                weights = trend.source.weights[:, alive]
                parts = [_quantiles(part[:, alive], weights) for part in self.along(trend.source)]
                lower, upper = np.concatenate(parts, axis=2)
            elif isinstance(trend.source, Smoothed):
                lower, upper = self._edges([trend.source.cells.typical(_BAND_CELLS)])[0]
            else:
                # Paths would narrow between samples, only because they average two cells' noise.
                times, _, means = next(drawn)
                spread = interpolate(warp(times), next(edges) - means, warp(trend.times), axis=1)
                lower, upper = trend.mean + spread
            yield np.clip(lower, self.floors, trend.mean), np.maximum(upper, trend.mean)

    def _edges(self, samples: list[Array]) -> list[Array]:
        """Return both edges × times × genes, for each table of times × cells."""
        cells, parts = np.concatenate(samples), []
        distinct, places = np.unique(cells, return_inverse=True)
        for genes in chunks(len(self.names), max(VALUES // len(distinct), 1)):
            values = np.ascontiguousarray(self._values(distinct, genes).T)
            parts.append(in_threads(partial(_band_of, values), places.reshape(cells.shape)))
        edges: Array = np.concatenate(parts, axis=2).swapaxes(0, 1)
        return np.split(edges, np.cumsum(list(map(len, samples)))[:-1], axis=1)


def side_by_side(trends: dict[str, Trend]) -> tuple[Array, Array, Array]:
    """Return the points of all trends: their times, their groups' places, and points × genes."""
    times = [trend.times for trend in trends.values()]
    owners = np.repeat(np.arange(len(times)), list(map(len, times)))
    return np.concatenate(times), owners, np.concatenate([own.mean for own in trends.values()])


def _sample(measured: list[Measured]) -> tuple[Array, Array, Array]:
    """Return the sampled times of a trend, and at each its typical cells and its means."""
    times = np.unique(np.concatenate([m.subpop.times for m in measured]))
    cell_groups, cells, means = measured[0].subpop.cell_groups, [], []
    for time in times:
        here = [(m, k) for m in measured for k in np.flatnonzero(m.subpop.times == time)]
        sizes = [m.subpop.sizes[k] for m, k in here]
        own = [(m.subpop.members[k], m.subpop.probabilities[k], m.subpop.sizes[k]) for m, k in here]
        weights = [part * size / (part @ cell_groups.sizes[members]) for members, part, size in own]
        members = np.concatenate([members for members, _, _ in own])
        cells.append(cell_groups.typical(members, np.concatenate(weights), _BAND_CELLS))
        means.append(np.average([m.means[k] for m, k in here], axis=0, weights=sizes))
    return times, np.array(cells), np.array(means)


def _band_of(values: Array, cells: Array) -> Array:
    """Return the band's quantiles of some columns of genes × cells. Sorting beats partitioning."""
    ranks = np.round(np.multiply(_BAND, len(cells) - 1)).astype(int)
    return np.sort(values.take(cells, axis=1))[:, ranks].T


def _quantiles(values: Array, weights: Array) -> Array:
    """Return the band's weighted quantiles of paths × times × genes."""
    shares = np.broadcast_to(weights[:, :, None], values.shape)
    return np.quantile(values, _BAND, axis=0, weights=shares, method="inverted_cdf")
