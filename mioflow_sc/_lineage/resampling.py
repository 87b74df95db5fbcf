"""Descent, solved again on resampled data and under other plausible settings."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._transport import settings
from .._transport.chain import Descent, build_kernels
from .._transport.coupling import Basis
from .._transport.design import Rules
from .._transport.kernel import Kernel
from .._transport.metacells import Metacells
from .._transport.metric import Metric, Snapshot
from .._transport.transport import couple_all
from .._utils.arrays import Array, indicator

_RESAMPLE_ROUNDS = (2, 3, 4)
"""A resample takes one of these. Fewer than in a fit will do, as they start where that ended. Set
by hand."""
_RESAMPLE_TOLERANCE = 0.1
"""Of Sinkhorn's iteration. Sums over types need less precision than the fates of single cells. Set
by hand."""


def bootstrap(replicates: Array, rng: np.random.Generator) -> Array:
    """Draw replicates with replacement, and return how often each cell's was drawn."""
    present = np.flatnonzero(np.bincount(replicates))
    return np.bincount(rng.choice(present, len(present)), minlength=present[-1] + 1)[replicates]


def half_sample(
    sample: Metacells, strata: Array, repeats: Array, rng: np.random.Generator
) -> tuple[Metacells, Array]:
    """Return half of the metacells in the replicates that were drawn, and which they are.

    Half of a sample varies as much as a bootstrap of it (Shao and Wu 1989). Each stratum, such as a
    cell type, is drawn from by itself. Common ones give fewer where half would be too many, and
    each cell counts by the inverse of its probability.
    """
    repeats = repeats[sample.cells]
    # A sample none of whose replicates was drawn keeps them all.
    counts = sample.counts * (repeats if repeats.any() else repeats + 1)
    by_stratum = indicator(sample.labels, weights=counts) @ indicator(strata[sample.cells]).T
    stratum = by_stratum.toarray().argmax(axis=1)
    # In a random order within each stratum, a systematic sample is a stratified one.
    order = rng.permutation(np.flatnonzero(by_stratum.sum(axis=1)))
    order = order[stratum[order].argsort(kind="stable")]
    sizes = np.bincount(stratum[order])
    # The quota of a stratum is the largest at which all together keep to `RESAMPLED`.
    totals = np.minimum(sizes / 2, np.arange(1, sizes.max() + 1)[:, None]).sum(axis=1)
    quota = max((totals <= settings.RESAMPLED).sum(), 1)
    probabilities = np.minimum(quota / sizes[stratum[order]], 0.5 if len(order) > 1 else 1)
    drawn = np.diff(np.floor(rng.random() + np.r_[0, probabilities.cumsum()])) > 0
    weights = np.bincount(order, drawn / probabilities, len(sample.sizes))
    return sample.reweighted(counts * weights[sample.labels])


@dataclass(frozen=True)
class Resampler:
    """A descent among cell groups, and what it was solved from. Arrays go by those groups."""

    descent: Descent
    cells: list[list[Array]]
    """For each chain and time, the position of one cell of each metacell."""
    strata: Array
    replicates: Array
    clones: Array | None
    rules: Rules
    chance: float

    def only(self, condition: int) -> Resampler:
        """Keep the chain of one condition."""
        c = [chain.series.condition for chain in self.descent].index(condition)
        return replace(self, descent=[self.descent[c]], cells=[self.cells[c]])

    @cached_property
    def _metric(self) -> Metric:
        return Metric.from_cells(np.concatenate([x for samples in self.cells for x in samples]))

    @cached_property
    def _drifts(self) -> list[list[Array]]:
        """The drifts of the fit, read off its links. As is usual, resamples start from them."""
        drifts = []
        for chain, cells in zip(self.descent, self.cells, strict=True):
            points = [
                Snapshot.from_metacells(sample, positions, self._metric).points
                for sample, positions in zip(chain.metacells, cells, strict=True)
            ]
            drifts.append(list(map(_fitted_drift, chain.kernels, points, points[1:])))
        return drifts

    def _draw(
        self, c: int, k: int, repeats: Array, rng: np.random.Generator
    ) -> tuple[Snapshot, Array]:
        """Resample time `k` of chain `c`. Also return which metacells were drawn."""
        drawn, rows = half_sample(self.descent[c].metacells[k], self.strata, repeats, rng)
        return Snapshot.from_metacells(drawn, self.cells[c][k][rows], self._metric), rows

    def solve(self, repeats: Array, rng: np.random.Generator) -> list[tuple[Array, list[Kernel]]]:
        """Return each chain's times and kernels, for a `bootstrap` of the replicates.

        Growth stays as it was fitted.
        """
        factors = settings.VARIED ** rng.uniform(-1, 1, 3)
        tuning = settings.Tuning(
            epsilon=factors[0] * settings.EPSILON,
            tau=factors[1] * settings.TAU,
            drift_penalty=factors[2] ** 2 * settings.DRIFT_PENALTY,
            drift_rounds=int(rng.choice(_RESAMPLE_ROUNDS)),
            tolerance=_RESAMPLE_TOLERANCE,
        )
        chains = []
        for c, chain in enumerate(self.descent):
            drawn = [self._draw(c, k, repeats, rng) for k in range(len(chain.metacells))]
            snapshots, rows = map(list, zip(*drawn, strict=True))
            growth = [kernel.growth[rows[k]] for k, kernel in enumerate(chain.kernels)]
            drifts = [drift[rows[k]] for k, drift in enumerate(self._drifts[c])]
            couplings = couple_all(snapshots, self.rules, growth, tuning, drifts)
            samples = [snapshot.metacells for snapshot in snapshots]
            kernels = build_kernels(couplings, samples, self.clones, self.chance)
            chains.append((chain.series.times, kernels))
        return chains

    def sinks(self, c: int, k: int, rng: np.random.Generator) -> tuple[Metacells, Array]:
        """Return the earlier metacells of a resample of one interval, and its mask of the sinks.

        This starts afresh, as the fitted drift may have carried them onto their neighbours. The
        settings stay, as `LOST` means nothing under another τ.
        """
        repeats = bootstrap(self.replicates, rng)
        earlier, rows = self._draw(c, k, repeats, rng)
        later, _ = self._draw(c, k + 1, repeats, rng)
        growth = self.descent[c].kernels[k].growth[rows]
        tuning = settings.Tuning(drift_rounds=1)
        (coupling,) = couple_all([earlier, later], self.rules, [growth], tuning)
        return earlier.metacells, coupling.sinks


def _fitted_drift(kernel: Kernel, x: Array, y: Array) -> Array:
    """Regress the mean steps of a kernel's links, from the points x to the points y, on x."""
    basis = Basis.from_points(x)
    features = basis(x)
    masses = kernel.mass * kernel.earlier.sizes
    steps = kernel.links @ y - x
    fitted = basis.regress(features, steps, masses / masses.sum(), settings.DRIFT_PENALTY)
    return (features @ fitted).astype(np.float32)
