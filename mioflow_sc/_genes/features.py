"""What a verb was asked about: genes, numeric columns of `obs`, or the columns of a table."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from anndata import AnnData

from .._anndata.cells import as_list
from .._anndata.columns import column, find_column, numbers, text_index
from .._anndata.depth import at_one_depth
from .._anndata.expression import Expression, has_matrix
from .._anndata.genes import Names, find_genes, gene_names
from .._anndata.keys import ORIGINAL_NAME
from .._anndata.slots import in_memory
from .._store.fit import Fit
from .._utils.arrays import Array
from .._utils.messages import NotFoundError, listing, suggest, warn

VALUES = 2**24
"""So many values of expression are held at once."""


@dataclass(frozen=True)
class Features:
    """Some columns of a matrix, or all."""

    expression: Expression
    columns: Array | None
    names: list[str]
    unit: str
    unmeasured: Array
    """The mask of those that some samples seem not to have measured."""
    ceilings: Array
    """Where values were corrected for depth, the greatest that was measured, and else infinity."""

    @classmethod
    def from_fit(
        cls,
        fit: Fit,
        genes: Names | None,
        gene_symbols: str | None,
        use_raw: bool | None,
        obsm: str | None,
    ) -> Features:
        """Return them in the units of trends: at one depth, and without the fit's covariates."""
        if genes is None:
            return cls._of_matrix(fit, None, gene_symbols, use_raw, obsm)
        asked = list(dict.fromkeys(map(str, as_list(genes))))
        scores = [] if obsm else _scores_among(fit, asked, gene_symbols, use_raw)
        if not scores:
            return cls._of_matrix(fit, asked, gene_symbols, use_raw, obsm)
        values = {name: _score(fit, name) for name in scores}
        unit, unmeasured = "score", []
        ceilings = pd.Series(np.inf, asked)
        if others := [name for name in asked if name not in scores]:
            found = cls._of_matrix(fit, others, gene_symbols, use_raw, None)
            own = found.expression.values(np.arange(fit.adata.n_obs), found.columns)
            values |= dict(zip(others, own.T, strict=True))
            unit, unmeasured = f"{found.unit} or score", np.array(others)[found.unmeasured].tolist()
            ceilings[others] = found.ceilings
        table = np.column_stack([values[name] for name in asked])
        expression = Expression(table, pd.DataFrame(index=asked), "adata.obs", normalize=False)
        return cls(expression, None, asked, unit, np.isin(asked, unmeasured), ceilings.to_numpy())

    @classmethod
    def _of_matrix(
        cls,
        fit: Fit,
        genes: list[str] | None,
        gene_symbols: str | None,
        use_raw: bool | None,
        obsm: str | None,
    ) -> Features:
        if obsm is not None and (use_raw or gene_symbols):
            raise ValueError("obsm= stands for the genes, so leave out use_raw and gene_symbols.")
        expression = fit.expression(use_raw) if obsm is None else _table(fit, obsm)
        var, columns = expression.var, None
        if genes is None:
            names = list(gene_names(var, gene_symbols))
        else:
            columns, names = find_genes(var, genes, gene_symbols, obsm)
        unit = obsm or ("log-normalised expression" if expression.is_unlogged else "expression")
        unmeasured = text_index(var.get(ORIGINAL_NAME, var.index)).isin(fit.unmeasured)
        ceilings = np.full(len(names), np.inf)
        if obsm is not None:
            unmeasured[:] = False
        elif (even := at_one_depth(expression, fit.adata, fit.samples.cells)) is not expression:
            # The correction keeps means right by lifting a shallow sample's counts above any other.
            ceilings = expression.greatest(columns)
            expression = even
        if fit.covariates is not None:
            expression = fit.covariates.taken_from(expression, columns)
        if columns is not None:
            unmeasured = unmeasured[columns]
            if len(names) * fit.adata.n_obs <= VALUES:
                expression, columns = expression.loaded(columns), None
        if unmeasured.any():
            warn(
                f"{listing(np.array(names)[unmeasured])}: not measured in some samples, it seems, "
                "so any change may be false. See mf.get.samples(adata)."
            )
        return cls(expression, columns, names, unit, unmeasured, ceilings)


def _scores_among(
    fit: Fit, names: list[str], gene_symbols: str | None, use_raw: bool | None
) -> list[str]:
    """Return the names that are columns of `obs`, unless a gene has exactly that name."""
    adata = fit.adata
    scores = [name for name in names if find_column(adata, name)]
    if scores and (has_matrix(adata) or adata.raw is not None or "layer" in fit.params):
        var = fit.expression(use_raw).var
        genes = gene_names(var, gene_symbols).union(text_index(var.index))
        return [name for name in scores if name not in genes]
    return scores


def _score(fit: Fit, name: str) -> Array:
    values = column(fit.adata, name)
    if not pd.api.types.is_numeric_dtype(values):
        raise ValueError(
            f"adata.obs[{name!r}] holds no numbers, so it has no trend. For the shares of its "
            "labels over time, use mf.get.abundance."
        )
    found = Expression(
        _filled(fit, numbers(values)[:, None], f"adata.obs[{name!r}]"),
        pd.DataFrame(index=[name]),
        "adata.obs",
        normalize=False,
        is_table=True,
    )
    # Nothing would be left of a covariate's own trend.
    if fit.covariates is not None and name not in fit.covariates.names:
        found = fit.covariates.taken_from(found, None)
    return found.values(np.arange(fit.adata.n_obs))[:, 0]


def _table(fit: Fit, obsm: str) -> Expression:
    """Return an entry of `obsm`. Columns without names are numbered from 0."""
    adata: AnnData = fit.adata
    if not isinstance(obsm, str):
        raise TypeError("obsm must be the name of an entry of adata.obsm.")
    if obsm not in adata.obsm:
        raise NotFoundError(f"adata.obsm has no entry {obsm!r}. {suggest(obsm, adata.obsm)}")
    values, where = in_memory(adata.obsm[obsm]), f"adata.obsm[{obsm!r}]"
    if isinstance(values, pd.DataFrame):
        names = text_index(values.columns)
        if wrong := [
            n for n, kind in values.dtypes.items() if not pd.api.types.is_numeric_dtype(kind)
        ]:
            raise ValueError(
                f"{where} must hold numbers only, and its column {wrong[0]!r} does not."
            )
        values = values.to_numpy(np.float32, na_value=np.nan)
    else:
        if values.dtype.kind not in "biuf" or values.ndim > 2:
            raise ValueError(f"{where} must be a table of numbers.")
        values = values.reshape(adata.n_obs, -1)
        names = text_index(range(values.shape[1]))
    if not len(names):
        raise ValueError(f"{where} has no columns.")
    if isinstance(values, np.ndarray):
        values = _filled(fit, values, where)
    return Expression(values, pd.DataFrame(index=names), where, normalize=False, is_table=True)


def _filled(fit: Fit, values: Array, where: str) -> Array:
    """Refuse gaps, except in cells that have no time and so count nowhere."""
    gaps = ~np.asarray(np.isfinite(values).all(axis=1))
    if count := int((gaps & fit.timed).sum()):
        raise ValueError(
            f"{where} has no finite number for {count} cells with a time. Fill them in, or remove "
            "those cells."
        )
    return np.where(gaps[:, None], 0, values) if gaps.any() else values
