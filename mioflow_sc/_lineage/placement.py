"""New cells on the fit's course."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._store.fit import Fit
from .._transport.chain import Chain
from .._transport.design import SHARED
from .._transport.graph import Tracks, blend, blocks
from .._utils.arrays import Array, at_most, chunks
from .._utils.messages import progress

_CELLS = 2**16
_SLIGHT = 1e-3
"""A sample to which a cell belongs less than this has no say in its fates."""
_GAUGED_CELLS = 5000


@dataclass(frozen=True)
class _Sample:
    chain: Chain
    k: int
    tracks: Tracks

    def corrections(self) -> Array:
        """Return what the graph of cells adds to the time that the tracks give each metacell."""
        samples = self.chain.metacells
        tracked = self.tracks.passing(samples[self.k].centres, self.tracks.variance).times
        return np.asarray(self.chain.graph.times[blocks(samples)[self.k]] - tracked)

    def prior(self, times: Array, conditions: Array) -> Array:
        """Return how well this sample suits cells with these labels. NaN suits any."""
        series = self.chain.series
        nearness = np.interp(times, series.times, np.arange(len(series.times)) == self.k)
        own = (conditions == series.condition) | (conditions == SHARED)
        return np.asarray(own * np.where(np.isnan(times), 1, nearness))


@dataclass(frozen=True)
class Placed:
    """What the course says of new cells."""

    times: Array
    gaps: Array
    """The squared distance from the course."""
    fates: Array


class Placer:
    """The tracks of all of a fit's samples."""

    def __init__(self, fit: Fit) -> None:
        fit.require_all_times()
        self.fit = fit
        self.samples = [
            _Sample(chain, k, Tracks.from_sample(sample, chain.series.times, chain.kernels, k))
            for chain in fit.descent
            for k, sample in enumerate(chain.metacells)
        ]

    def place(self, points: Array, times: Array, conditions: Array, fates: Array) -> Placed:
        """Place new cells, given what is known of their labels and the fitted cells' `fates`."""
        metacells = [sample.chain.metacells[sample.k] for sample in self.samples]
        means = [
            np.c_[sample.corrections(), cells.means(fates[cells.cells])]
            for sample, cells in zip(self.samples, metacells, strict=True)
        ]
        # Samples can be set against each other under one kernel only.
        variance = float(np.median([sample.tracks.variance for sample in self.samples]))
        tracked, gaps = np.empty((2, len(points)))
        found = np.zeros((len(points), 1 + fates.shape[1]))
        parts = list(chunks(len(points), _CELLS))
        with progress(len(parts), "placing cells", shown=len(parts) > 1) as advance:
            for rows in parts:
                passings = [each.tracks.passing(points[rows], variance) for each in self.samples]
                priors = [each.prior(times[rows], conditions[rows]) for each in self.samples]
                shares = blend(passings, np.array(priors))
                tracked[rows] = (shares * [passing.times for passing in passings]).sum(axis=0)
                gaps[rows] = np.min([passing.gaps for passing in passings], axis=0)
                for own, values, share in zip(metacells, means, shares, strict=True):
                    if len(some := np.flatnonzero(share > _SLIGHT * shares.max(0))):
                        near = own.around(points[rows][some]) @ values
                        found[rows][some] += share[some, None] * near
                advance()
        corrections, reached = found[:, 0], found[:, 1:]
        return Placed(tracked + corrections, gaps, reached / reached.sum(axis=1, keepdims=True))

    def usual_gaps(self) -> Array:
        """Return the squared distances from the course of some fitted cells."""
        cells = at_most(np.flatnonzero(self.fit.timed), _GAUGED_CELLS, np.random.default_rng(0))
        points = self.fit.points[cells]
        return np.asarray(
            np.min([s.tracks.passing(points, 1.0).gaps for s in self.samples], axis=0)
        )
