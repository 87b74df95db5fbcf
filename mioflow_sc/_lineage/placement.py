"""New cells on a fit: their cell time, their fates, and how far they lie from its cells."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from .._store.fit import Fit
from .._transport.design import SHARED, TimeSeries
from .._transport.graph import Tracks
from .._utils.arrays import Array, at_most, chunks, normalize_rows
from .._utils.messages import progress

_CHUNK_NEW_CELLS = 2**16
"""New cells that are placed at once. It bounds memory."""
_LEAST_POSTERIOR = 1e-3
"""A sample to which a cell belongs less than this has no say in its fates. It saves time. Set by
hand."""
_GAUGE_CELLS = 5000
"""Fitted cells that show which distances are usual. It bounds the time."""


class Placed(NamedTuple):
    """What the fit says of new cells."""

    times: Array
    fates: Array
    gaps: Array
    """The squared distance from the nearest track."""
    usual_gaps: Array
    """The same for some fitted cells."""


def place(fit: Fit, points: Array, times: Array, conditions: Array, fates: Array) -> Placed:
    """Place new cells, given what is known of their labels, and the fitted cells' `fates`.

    A cell belongs with each sample by its density under that sample's tracks, as far as its time
    (or NaN) and its condition (or `SHARED`) allow. It takes the mean of what those samples say.
    """
    samples = [(chain, k) for chain in fit.descent for k in range(len(chain.metacells))]
    all_tracks = []
    # For each sample's metacells: what the graph adds to the tracks' time, and then their fates.
    known = []
    for chain, k in samples:
        sample = chain.metacells[k]
        tracks = Tracks.from_sample(sample, chain.series.times, chain.kernels, k)
        added = (
            chain.graph.times[chain.nodes[k]]
            - tracks.project(sample.centres, tracks.variance).times
        )
        known.append(np.c_[added, sample.means(fates[sample.cells])])
        all_tracks.append(tracks)
    # Samples can be set against each other under one kernel only.
    variance = float(np.median([tracks.variance for tracks in all_tracks]))

    tracked, gaps = np.empty((2, len(points)))
    carried = np.zeros((len(points), 1 + fates.shape[1]))
    parts = list(chunks(len(points), _CHUNK_NEW_CELLS))
    with progress(len(parts), "placing cells", shown=len(parts) > 1) as advance:
        for rows in parts:
            projections = [tracks.project(points[rows], variance) for tracks in all_tracks]
            log_densities, track_times, track_gaps = zip(*projections, strict=True)
            priors = [
                _prior(chain.series, k, times[rows], conditions[rows]) for chain, k in samples
            ]
            with np.errstate(divide="ignore"):
                posteriors = softmax(np.array(log_densities) + np.log(priors), axis=0)
            tracked[rows] = (posteriors * track_times).sum(axis=0)
            gaps[rows] = np.min(track_gaps, axis=0)
            for (chain, k), values, posterior in zip(samples, known, posteriors, strict=True):
                some = np.flatnonzero(posterior > _LEAST_POSTERIOR * posteriors.max(axis=0))
                if len(some):
                    nearby = chain.metacells[k].weights_at(points[rows][some]) @ values
                    carried[rows][some] += posterior[some, None] * nearby
            advance()

    gauge = fit.points[at_most(np.flatnonzero(fit.timed), _GAUGE_CELLS, np.random.default_rng(0))]
    usual_gaps = np.min([tracks.project(gauge, 1.0).gaps for tracks in all_tracks], axis=0)
    return Placed(tracked + carried[:, 0], normalize_rows(carried[:, 1:]), gaps, usual_gaps)


def _prior(series: TimeSeries, k: int, times: Array, conditions: Array) -> Array:
    """Return how well sample `k` of a series suits cells with these labels."""
    nearness = np.interp(times, series.times, np.arange(len(series.times)) == k)
    suits = (conditions == series.condition) | (conditions == SHARED)
    return suits * np.where(np.isnan(times), 1, nearness)
