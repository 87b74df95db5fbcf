"""Descent, solved again on resampled data and under other plausible settings."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._transport import settings
from .._transport.chain import Descent, link
from .._transport.coupling import Basis
from .._transport.design import Rules
from .._transport.kernel import Kernel
from .._transport.metacells import Metacells
from .._transport.metric import Metric, Snapshot
from .._transport.transport import Transport, couple_samples
from .._utils.arrays import Array, indicator

_ROUNDS = (2, 3, 4)
"""Of the drift. Fewer than a fit takes will do, as they start where that one ended."""
_TOLERANCE = 0.1
"""Of Sinkhorn's iteration. Sums over types need less precision than the fates of single cells."""


def bootstrap(replicates: Array, rng: np.random.Generator) -> Array:
    """Draw replicates with replacement, and return how often each cell's was drawn."""
    present = np.flatnonzero(np.bincount(replicates))
    return np.bincount(rng.choice(present, len(present)), minlength=present[-1] + 1)[replicates]


def resample(
    sample: Metacells, strata: Array, repeats: Array, rng: np.random.Generator
) -> tuple[Metacells, Array]:
    """Return half of the metacells in the replicates that were drawn, and which they are.

    Half of a sample varies as much as a bootstrap of it (Shao and Wu 1989). Each stratum, such as a
    cell type, is drawn from by itself. Common ones give fewer where half would be too many, and
    each cell counts by the inverse of its probability. A sample none of whose replicates was drawn
    keeps them all.
    """
    own = repeats[sample.cells]
    counts = sample.counts * (own if own.any() else own + 1)
    table = indicator(sample.labels, weights=counts) @ indicator(strata[sample.cells]).T
    there = rng.permutation(np.flatnonzero(table.sum(axis=1)))
    commonest = table.toarray().argmax(axis=1)
    there = there[commonest[there].argsort(kind="stable")]
    sizes = np.bincount(commonest[there])
    quotas = np.arange(1, sizes.max() + 1)
    totals = np.minimum(sizes / 2, quotas[:, None]).sum(axis=1)
    quota = max((totals <= settings.RESAMPLED).sum(), 1)
    chances = np.minimum(quota / sizes[commonest[there]], 0.5 if len(there) > 1 else 1)
    drawn = np.diff(np.floor(rng.random() + np.r_[0, chances.cumsum()])) > 0
    weights = np.bincount(there, drawn / chances, len(sample.sizes))
    return sample.reweighted(counts * weights[sample.labels])


@dataclass(frozen=True)
class Resampler:
    """A descent among lumps, and what it was solved from. Arrays have an entry for each lump."""

    descent: Descent
    cells: list[list[Array]]
    """For each course and time, the position of one cell of each metacell."""
    strata: Array
    replicates: Array
    clones: Array | None
    rules: Rules
    chance: float

    def only(self, condition: int) -> Resampler:
        """Keep the course of one condition."""
        place = [chain.series.condition for chain in self.descent].index(condition)
        return replace(self, descent=[self.descent[place]], cells=[self.cells[place]])

    @cached_property
    def metric(self) -> Metric:
        return Metric.from_cells(np.concatenate([own for series in self.cells for own in series]))

    @cached_property
    def _drifts(self) -> list[list[Array]]:
        """The drifts of the fit, read off its links. As is usual, resamples start from them."""
        found = []
        for chain, cells in zip(self.descent, self.cells, strict=True):
            pairs = zip(chain.metacells, cells, strict=True)
            points = [Snapshot.from_metacells(*pair, self.metric).points for pair in pairs]
            steps = zip(chain.kernels, points, points[1:], strict=False)
            found.append([_drift(*step) for step in steps])
        return found

    def _sample(
        self, place: int, k: int, repeats: Array, rng: np.random.Generator
    ) -> tuple[Snapshot, Array]:
        drawn, rows = resample(self.descent[place].metacells[k], self.strata, repeats, rng)
        return Snapshot.from_metacells(drawn, self.cells[place][k][rows], self.metric), rows

    def solve(self, repeats: Array, rng: np.random.Generator) -> list[tuple[Array, list[Kernel]]]:
        """Return each course's times and kernels, for a `bootstrap` of the replicates.

        Growth stays as it was fitted.
        """
        tuning, time_series = _varied(rng), []
        for place, chain in enumerate(self.descent):
            drawn = [self._sample(place, k, repeats, rng) for k in range(len(chain.metacells))]
            samples, rows = map(list, zip(*drawn, strict=True))
            growth = [kernel.growth[rows[k]] for k, kernel in enumerate(chain.kernels)]
            starts = [drift[rows[k]] for k, drift in enumerate(self._drifts[place])]
            couplings = couple_samples(samples, self.rules, growth, tuning, starts)
            transport = Transport(chain.series, samples, couplings, [])
            time_series.append((chain.series.times, link(transport, self.clones, self.chance)))
        return time_series

    def sinks(self, place: int, k: int, rng: np.random.Generator) -> tuple[Metacells, Array]:
        """Return the earlier metacells of a resample of one interval, and its mask of the sinks.

        This starts afresh, as the fitted drift may have carried them onto their neighbours. The
        settings stay, as `LOST` means nothing under another τ.
        """
        tuning, repeats = settings.Tuning(drift_rounds=1), bootstrap(self.replicates, rng)
        (earlier, rows), (later, _) = (self._sample(place, t, repeats, rng) for t in (k, k + 1))
        growth = self.descent[place].kernels[k].growth[rows]
        (coupling,) = couple_samples([earlier, later], self.rules, [growth], tuning)
        return earlier.metacells, coupling.sinks


def _varied(rng: np.random.Generator) -> settings.Tuning:
    usual, (a, b, c) = settings.Tuning(), settings.VARIED ** rng.uniform(-1, 1, 3)
    varied = (a * usual.epsilon, b * usual.tau, c**2 * usual.drift_penalty)
    return settings.Tuning(*varied, int(rng.choice(_ROUNDS)), _TOLERANCE)


def _drift(kernel: Kernel, x: Array, y: Array) -> Array:
    basis, masses = Basis.from_points(x), kernel.mass * kernel.earlier.sizes
    features, steps = basis(x), kernel.links @ y - x
    fitted = basis.regress(features, steps, masses / masses.sum(), settings.DRIFT_PENALTY)
    return np.asarray(features @ fitted, np.float32)
