"""The confidence intervals of trends."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ...._core.arrays import Array
from ...._core.evidence.intervals import Errors, clustered_margin
from ...._core.evidence.linear import LinearModel
from ...._core.flow.curves import interpolate
from ..genes.trends import Genes, Smoothed, Trend
from ..paths.bundles import Bundle
from .samples import Layout, measure


def margins(genes: Genes, trends: list[Trend]) -> Iterator[tuple[Array, bool]]:
    """Yield half the width of each trend's interval, and whether it comes from replicates."""
    fit, clock = genes.fit, genes.fit.flow.clock
    layouts = [
        Layout.of(fit, [part.strand for part in trend.source])
        for trend in trends
        if isinstance(trend.source, list)
    ]
    measured = zip(
        layouts, measure(genes.expression, genes.columns, layouts, doubted=True), strict=True
    )
    for trend in trends:
        if isinstance(trend.source, Bundle):
            yield _of_paths(genes, trend.source)
            continue
        if isinstance(trend.source, Smoothed):
            yield trend.source.cells.margin(trend.source.variances), False
            continue
        layout, samples = next(measured)
        knots, places = clock(np.unique(layout.levels["time"])), clock(trend.times)
        model = LinearModel(samples)
        sampled = np.array([Errors.of(model, weights).margin for weights in layout.mixture])
        yield np.abs(interpolate(knots, sampled, places)), layout.replicated


def _of_paths(genes: Genes, bundle: Bundle) -> tuple[Array, bool]:
    """Take the cells that the paths were drawn for as the sample, or else their replicates."""
    fit, names = genes.fit, bundle.origins["cell"].to_numpy()
    units, replicated = pd.factorize(names)[0], False
    if not units.any():
        units = np.arange(len(units))
    elif fit.replicates is not None:
        known = pd.Series(fit.replicates, fit.adata.obs_names).groupby(level=0).first()
        found = known.reindex(names)
        if replicated := bool(found.notna().all() and found.nunique() > 1):
            units = found.to_numpy(int)
    alive = np.flatnonzero(bundle.weights.any(axis=0))
    shares = bundle.weights / bundle.weights.sum(axis=0, dtype=float).clip(1e-300)
    parts = [
        [clustered_margin(values[:, k], shares[:, k], units) for k in alive]
        for values in genes.along(bundle)
    ]
    return np.hstack(parts), replicated
