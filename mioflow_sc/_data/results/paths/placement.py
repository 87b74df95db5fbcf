"""Cells of the fit, or new ones, on the fit's course."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...._core.arrays import Array, at_most, chunks
from ...._core.descent.chain import Chain
from ...._core.placing import Tracks, blend
from ...._core.snapshots import SHARED
from ...messages import progress
from ...store.fit import Fit

_CELLS = 2**16
_SLIGHT = 1e-3
"""A sample to which a cell belongs less than this has no say in its fates."""
_GAUGED_CELLS = 5000


@dataclass(frozen=True)
class _Sample:
    chain: Chain
    k: int
    tracks: Tracks

    def prior(self, times: Array, conditions: Array) -> Array:
        """Return how well this sample suits cells with these labels. NaN suits any."""
        course = self.chain.course
        nearness = np.interp(times, course.times, np.arange(len(course.times)) == self.k)
        own = (conditions == course.condition) | (conditions == SHARED)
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
            _Sample(chain, k, Tracks.of(fit.flow, chain, k, fit.points))
            for chain in fit.descent
            for k in range(len(chain.metacells))
        ]

    def own_times(self) -> Array:
        """Return the time of each fitted cell, which only its own sample's tracks can give."""
        fit, ticks = self.fit, np.where(self.fit.timed, 0, np.nan)
        with progress(len(self.samples), "placing cells") as advance:
            for sample in self.samples:
                cells, shares = sample.chain.course.cells[sample.k], sample.chain.shares[sample.k]
                for rows in chunks(len(cells), _CELLS):
                    passing = sample.tracks.passing(fit.points[cells[rows]], sample.tracks.variance)
                    ticks[cells[rows]] += shares[rows] * passing.ticks
                advance()
        return fit.flow.clock.undo(ticks)

    def place(self, points: Array, times: Array, conditions: Array, fates: Array) -> Placed:
        """Place new cells, given what is known of their labels and the fitted cells' `fates`."""
        metacells = [sample.chain.metacells[sample.k] for sample in self.samples]
        means = [own.means(fates[own.cells]) for own in metacells]
        # Samples can be set against each other under one kernel only.
        variance = float(np.median([sample.tracks.variance for sample in self.samples]))
        ticks, gaps = np.empty((2, len(points)))
        found = np.zeros((len(points), fates.shape[1]))
        parts = list(chunks(len(points), _CELLS))
        with progress(len(parts), "placing cells", shown=len(parts) > 1) as advance:
            for rows in parts:
                passings = [each.tracks.passing(points[rows], variance) for each in self.samples]
                priors = [each.prior(times[rows], conditions[rows]) for each in self.samples]
                shares = blend(passings, np.array(priors))
                ticks[rows] = (shares * [passing.ticks for passing in passings]).sum(axis=0)
                gaps[rows] = np.min([passing.gaps for passing in passings], axis=0)
                for own, values, share in zip(metacells, means, shares, strict=True):
                    if values.size and len(some := np.flatnonzero(share > _SLIGHT * shares.max(0))):
                        near = own.around(points[rows][some]) @ values
                        found[rows][some] += share[some, None] * near
                advance()
        found /= found.sum(axis=1, keepdims=True)
        return Placed(self.fit.flow.clock.undo(ticks), gaps, found)

    def usual_gaps(self) -> Array:
        """Return the squared distances from the course of some fitted cells."""
        cells = at_most(np.flatnonzero(self.fit.timed), _GAUGED_CELLS, np.random.default_rng(0))
        points = self.fit.points[cells]
        return np.asarray(
            np.min([s.tracks.passing(points, 1.0).gaps for s in self.samples], axis=0)
        )
