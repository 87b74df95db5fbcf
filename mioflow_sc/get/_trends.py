"""`get.gene_trends` and `get.gene_fit`."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.arrays import Array, chunks
from .._data import keys
from .._data.inputs.cells import groups_of
from .._data.inputs.genes import find_genes, gene_names
from .._data.results.bundles import Paths, grouped_paths, population_means
from .._data.results.decoder import group_means, learn_decoder
from .._data.store.fit import Fit

Names = str | Iterable[str]

_BAND = (0.1, 0.9)
LEAST_EXPLAINED = 0.1
_FEWEST_CELLS = 5


class Trends:
    """Some genes of a fit, or all, and everything that tables and plots say about them."""

    def __init__(
        self, fit: Fit, genes: Names | None, gene_symbols: str | None, use_raw: bool | None
    ) -> None:
        self.fit, self.expression = fit, fit.expression(use_raw)
        if genes is None:
            self.genes = list(gene_names(self.expression.var, gene_symbols))
            self.columns = np.arange(len(self.genes))
        else:
            self.columns, self.genes = find_genes(self.expression.var, genes, gene_symbols)
        self.decoder = learn_decoder(fit, self.expression, None if genes is None else self.columns)

    def table(self, groups: dict[str, Paths]) -> pd.DataFrame:
        """Return the mean and the band of each gene, group and time."""
        parts = []
        for group, paths in groups.items():
            bands = [
                _band(self.decoder(paths.points, part), paths.weights)
                for part in chunks(len(self.genes), 32)
            ]
            lower, upper = np.concatenate(bands, axis=2)
            values = {"mean": self.decoder(paths.mean), "lower": lower, "upper": upper}
            parts.append(self._tidy(group, paths.times, values))
        return pd.concat(parts, ignore_index=True)

    def _tidy(self, group: str, times: Array, values: dict[str, Array]) -> pd.DataFrame:
        labels = {"gene": np.repeat(self.genes, len(times)).astype(object), "group": group}
        columns = {name: array.T.ravel() for name, array in values.items()}
        return pd.DataFrame(labels | {"time": np.tile(times, len(self.genes))} | columns)

    @cached_property
    def _time_codes(self) -> Array:
        fit = self.fit
        return np.where(fit.timed, np.searchsorted(fit.timeline.times, fit.times), -1)

    @cached_property
    def observed(self) -> tuple[Array, Array]:
        """The times × genes means of all cells, and their standard errors."""
        n_times = len(self.fit.timeline.times)
        return group_means(self.expression, self.columns, self._time_codes, n_times)

    def observed_by(self, groupby: str) -> dict[str, Array]:
        """Return each group's times × genes means, NaN where it has hardly any cells."""
        (codes, names), n_times = groups_of(self.fit.adata, groupby), len(self.fit.timeline.times)
        codes = np.where((codes >= 0) & self.fit.timed, codes * n_times + self._time_codes, -1)
        size = len(names) * n_times
        means = group_means(self.expression, self.columns, codes, size)[0]
        means[np.bincount(codes[codes >= 0], minlength=size) < _FEWEST_CELLS] = np.nan
        return dict(zip(names, np.split(means, len(names)), strict=True))

    def quality(self) -> pd.DataFrame:
        """Compare the whole population's trend with the observed means."""
        observed, errors = self.observed
        seen = ~np.isnan(observed[:, 0])
        observed, errors = observed[seen], np.nan_to_num(errors[seen])
        fitted = self.decoder(population_means(self.fit)[seen])
        missed, varied = np.square(fitted - observed).mean(axis=0), observed.var(axis=0)
        with np.errstate(invalid="ignore", divide="ignore"):
            r2 = np.where(varied > 0, 1 - missed / varied, np.nan)
        # A flat gene has a low R² however well it is fitted, so a miss must also exceed the noise.
        misses = (r2 < 0.5) & (missed > 9 * np.square(errors).mean(axis=0))
        explained = self.decoder.explained
        columns = {"variance_explained": explained, "trend_rmse": np.sqrt(missed), "trend_r2": r2}
        reliable = (explained >= LEAST_EXPLAINED) & ~misses
        return pd.DataFrame(columns | {"reliable": reliable}, pd.Index(self.genes, name="gene"))


def _band(values: Array, weights: Array) -> Array:
    """Return the weighted quantiles of paths × times × genes."""
    order = values.argsort(axis=0)
    shares = np.take_along_axis((weights / weights.sum(axis=0))[:, :, None], order, axis=0)
    ranks = np.stack([(shares.cumsum(axis=0) < level).sum(axis=0) for level in _BAND])
    return np.take_along_axis(values, np.take_along_axis(order, ranks, axis=0), axis=0)


def gene_trends(
    adata: AnnData,
    genes: Names,
    *,
    groupby: str | None = None,
    groups: Names | None = None,
    gene_symbols: str | None = None,
    use_raw: bool | None = None,
    key: str = keys.DEFAULT,
) -> pd.DataFrame:
    """Return the expression of genes along the trajectories.

    Values are in the units that scanpy would plot, or log-normalised where those are raw counts.
    They are decoded linearly and never clipped, so they can dip below zero.

    Parameters
    ----------
    adata
        A fitted AnnData.
    genes
        Names of genes. Case may differ, and symbols stand for identifiers, if one gene matches.
    groupby
        Column of `obs`. Gives one trend per lineage: the paths that end in a group, from the
        start. The fit's `condition_key` gives one per condition. By default the stored
        trajectories give one trend, `"all"`.
    groups
        By default those present at the last time. One that was last sampled earlier ends there.
    gene_symbols
        Column of `var` with the names used in `genes`.
    use_raw
        Take genes from `raw`. By default if it is there and no layer was fitted.
    key
        Name of the fit.

    Returns
    -------
    The columns `gene`, `group`, `time`, `mean`, `lower` and `upper`. The last two enclose the
    middle 80% of paths: they show how cells differ, and are no confidence interval.
    """
    fit = Fit(adata, key)
    return Trends(fit, genes, gene_symbols, use_raw).table(grouped_paths(fit, groupby, groups))


def gene_fit(
    adata: AnnData,
    genes: Names,
    *,
    gene_symbols: str | None = None,
    use_raw: bool | None = None,
    key: str = keys.DEFAULT,
) -> pd.DataFrame:
    """Say how far the trend of each gene can be trusted.

    Parameters
    ----------
    adata
        A fitted AnnData.
    genes
        Names of genes.
    gene_symbols
        Column of `var` with the names used in `genes`.
    use_raw
        Take genes from `raw`. By default if it is there and no layer was fitted.
    key
        Name of the fit.

    Returns
    -------
    A row for each gene, with:

    `variance_explained`
        The share of its variance among cells that the representation carries.
    `trend_rmse`, `trend_r2`
        How far the whole population's trend lies from the observed means, and the share of their
        variation over time that it explains.
    `reliable`
        False if the representation carries under 10%, or if the trend explains under half and
        misses by more than three standard errors.
    """
    return Trends(Fit(adata, key), genes, gene_symbols, use_raw).quality()
