"""What a function was asked about: genes, numeric columns of `obs`, or the columns of a table."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property, partial

import numpy as np
import pandas as pd
from scipy import sparse

from .._anndata import keys
from .._anndata.cells import as_list
from .._anndata.columns import column, find_column, numbers, text_index
from .._anndata.depth import as_counts, at_one_depth
from .._anndata.expression import Expression
from .._anndata.genes import Names, find_genes, gene_names
from .._anndata.slots import in_memory
from .._anndata.sums import Pending, Weights
from .._store.fit import Fit
from .._transport.groups import CellGroups
from .._utils.arrays import Array
from .._utils.messages import NotFoundError, listing, suggest, warn
from .decoder import Decoder, learn_decoder

CHUNK_VALUES = 2**24
"""Values of expression that are held at once. It bounds memory."""


@dataclass(frozen=True)
class Features:
    """Some columns of a matrix, or all, as trends show them: at one depth, without covariates."""

    fit: Fit
    expression: Expression
    columns: Array | None
    names: list[str]
    unit: str
    unmeasured: Array
    """The mask of those that some samples seem not to have measured."""
    ceilings: Callable[[], Array]
    """Reads the greatest measured values if they were corrected for depth, or gives infinity."""
    with_covariates: Expression
    """All columns, at one depth, before the covariates were taken out."""

    @cached_property
    def counts(self) -> Expression | None:
        """What tests read, if there are counts: those of all genes, without covariates."""
        counts = counts_behind(self.fit, self.with_covariates)
        return counts and without_covariates(self.fit, counts)

    @cached_property
    def decoder(self) -> Decoder:
        return learn_decoder(self.fit, self.expression, self.columns)

    def values(self, cells: Array, which: slice = slice(None)) -> Array:
        """Return the measured values of an array of cells, with a last axis of features."""
        columns = np.arange(len(self.names)) if self.columns is None else self.columns
        distinct, inverse = np.unique(cells, return_inverse=True)
        return self.expression.values(distinct, columns[which])[inverse.reshape(cells.shape)]

    def ask_means(
        self, cell_groups: CellGroups, sets: list[Array], weights: list[Array] | None = None
    ) -> Pending[tuple[Array, Array]]:
        """Ask for the means of some sets of cell groups, and their squared standard errors.

        Both are (n_sets, n_features). `weights` are those of each group's cells, by default equal.
        """
        groups = np.concatenate(sets)
        owners = np.repeat(np.arange(len(sets)), list(map(len, sets)))
        sizes = cell_groups.sizes[groups]
        shares = np.ones(len(groups)) if weights is None else np.concatenate(weights)
        shares = shares / np.bincount(owners, shares * sizes)[owners]
        table = sparse.csr_array((shares, (groups, owners)), (len(cell_groups.sizes), len(sets)))
        pending = self.expression.ask_sums(Weights(table, cell_groups.codes), self.columns)
        # s² / (n − 1), with the effective sample size n = 1 / Σ w².
        inverse_n = np.bincount(owners, shares**2 * sizes)[:, None]

        def answer() -> tuple[Array, Array]:
            means, squares, _ = pending()
            variances = (squares - means**2).clip(0)
            return means, variances * inverse_n / np.maximum(1 - inverse_n, 1e-9)

        return answer


def counts_behind(fit: Fit, expression: Expression) -> Expression | None:
    """Return the counts of an expression, if it has any, as they are stored."""
    counts = as_counts(expression, fit.adata)
    # Any correction for depth goes too, as it applies only to logarithms.
    return counts and counts.converted(factors=None, log=False)


def without_covariates(fit: Fit, counts: Expression) -> Expression:
    """Return the counts that each cell would have with average covariates."""
    if fit.covariates is None:
        return counts
    # The effects are learned at one depth, or a deeper batch would seem to raise every gene.
    scaled = counts.converted(factors=counts.size_factors)
    return fit.covariates.regress_out(scaled, None).converted(factors=None)


def find_features(
    fit: Fit,
    genes: Names | None,
    gene_symbols: str | None = None,
    use_raw: bool | None = None,
    obsm: str | None = None,
) -> Features:
    """Resolve the arguments of that name. Without `genes`, all columns of the matrix are meant."""
    names = None if genes is None else list(dict.fromkeys(map(str, as_list(genes))))
    scores = [] if obsm or not names else _scores_among(fit, names, gene_symbols, use_raw)
    if not (names and scores):
        return _matrix_features(fit, names, gene_symbols, use_raw, obsm)
    # Scores and any genes beside them are copied into one small table.
    values = {name: _score(fit, name) for name in scores}
    unit = "score"
    unmeasured = np.zeros(len(names), dtype=bool)
    ceilings = np.full(len(names), np.inf)
    if others := [name for name in names if name not in scores]:
        of_genes = _matrix_features(fit, others, gene_symbols, use_raw, None)
        table = of_genes.expression.values(np.arange(fit.adata.n_obs), of_genes.columns)
        values |= dict(zip(others, table.T, strict=True))
        unit = f"{of_genes.unit} or score"
        unmeasured[np.isin(names, others)] = of_genes.unmeasured
        ceilings[np.isin(names, others)] = of_genes.ceilings()
    table = np.column_stack([values[name] for name in names])
    expression = Expression(table, pd.DataFrame(index=names), "adata.obs", normalize=False)
    return Features(fit, expression, None, names, unit, unmeasured, lambda: ceilings, expression)


def _matrix_features(
    fit: Fit,
    genes: list[str] | None,
    gene_symbols: str | None,
    use_raw: bool | None,
    obsm: str | None,
) -> Features:
    if obsm is not None and (use_raw or gene_symbols):
        raise ValueError("obsm= stands for the genes, so leave out use_raw and gene_symbols.")
    expression = fit.expression(use_raw) if obsm is None else _obsm_table(fit, obsm)
    var = expression.var
    if genes is None:
        columns = None
        names = list(gene_names(var, gene_symbols))
    else:
        columns, names = find_genes(var, genes, gene_symbols, obsm)
    unit = obsm or ("log-normalised expression" if expression.is_unlogged else "expression")
    unmeasured = text_index(var.get(keys.ORIGINAL_NAME, var.index)).isin(fit.unmeasured)
    ceilings: Callable[[], Array] = partial(np.full, len(names), np.inf)
    if obsm is not None:
        unmeasured[:] = False
    elif (even := at_one_depth(expression, fit.adata, fit.samples.cells)) is not expression:
        # The correction keeps means right by lifting a shallow sample's counts above any other.
        ceilings = cache(partial(expression.greatest, columns))
        expression = even
    with_covariates = expression
    if fit.covariates is not None:
        expression = fit.covariates.regress_out(expression, columns)
    if columns is not None:
        unmeasured = unmeasured[columns]
        # A few genes are read once, as a trend passes over them several times.
        if len(names) * fit.adata.n_obs <= CHUNK_VALUES:
            expression = expression.loaded(columns)
            columns = None
    if unmeasured.any():
        warn(
            f"{listing(np.array(names)[unmeasured])}: not measured in some samples, it seems, "
            "so any change may be false. See mf.get.samples(adata)."
        )
    return Features(fit, expression, columns, names, unit, unmeasured, ceilings, with_covariates)


def _scores_among(
    fit: Fit, names: list[str], gene_symbols: str | None, use_raw: bool | None
) -> list[str]:
    """Return the names that are columns of `obs`, unless a gene has exactly that name."""
    scores = [name for name in names if find_column(fit.adata, name)]
    if not (scores and fit.has_genes):
        return scores
    var = fit.expression(use_raw).var
    genes = gene_names(var, gene_symbols).union(text_index(var.index))
    return [name for name in scores if name not in genes]


def _score(fit: Fit, name: str) -> Array:
    values = column(fit.adata, name)
    if not pd.api.types.is_numeric_dtype(values):
        raise ValueError(
            f"adata.obs[{name!r}] holds no numbers, so it has no trend. For the shares of its "
            "labels over time, use mf.get.abundance."
        )
    table = _without_gaps(fit, numbers(values)[:, None], f"adata.obs[{name!r}]")
    var = pd.DataFrame(index=[name])
    score = Expression(table, var, "adata.obs", normalize=False, is_table=True)
    # Nothing would be left of a covariate's own trend.
    if fit.covariates is not None and name not in fit.covariates.names:
        score = fit.covariates.regress_out(score, None)
    return score.values(np.arange(fit.adata.n_obs))[:, 0]


def _obsm_table(fit: Fit, obsm: str) -> Expression:
    """Return an entry of `obsm`. Columns without names are numbered from 0."""
    adata = fit.adata
    if not isinstance(obsm, str):
        raise TypeError("obsm must be the name of an entry of adata.obsm.")
    if obsm not in adata.obsm:
        raise NotFoundError(f"adata.obsm has no entry {obsm!r}. {suggest(obsm, adata.obsm)}")
    values = in_memory(adata.obsm[obsm])
    where = f"adata.obsm[{obsm!r}]"
    if isinstance(values, pd.DataFrame):
        for name, dtype in values.dtypes.items():
            if not pd.api.types.is_numeric_dtype(dtype):
                raise ValueError(
                    f"{where} must hold numbers only, and its column {name!r} does not."
                )
        names = text_index(values.columns)
        values = values.to_numpy(np.float32, na_value=np.nan)
    else:
        if values.dtype.kind not in "biuf" or values.ndim > 2:
            raise ValueError(f"{where} must be a table of numbers.")
        values = values.reshape(adata.n_obs, -1)
        names = text_index(range(values.shape[1]))
    if not len(names):
        raise ValueError(f"{where} has no columns.")
    if isinstance(values, np.ndarray):
        values = _without_gaps(fit, values, where)
    return Expression(values, pd.DataFrame(index=names), where, normalize=False, is_table=True)


def _without_gaps(fit: Fit, values: Array, where: str) -> Array:
    """Refuse gaps, except in cells that have no time and so count nowhere."""
    gaps = ~np.asarray(np.isfinite(values).all(axis=1))
    if count := int((gaps & fit.timed).sum()):
        raise ValueError(
            f"{where} has no finite number for {count} cells with a time. Fill them in, or remove "
            "those cells."
        )
    return np.where(gaps[:, None], 0, values) if gaps.any() else values
