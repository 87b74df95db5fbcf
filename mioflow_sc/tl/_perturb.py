"""`tl.perturb`."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.arrays import Array
from .._core.descent.fates import landed
from .._data import keys
from .._data.inputs.cells import Cells
from .._data.inputs.expression import Expression
from .._data.inputs.genes import find_genes
from .._data.messages import listing, warn
from .._data.results.decoder import learn_decoder
from .._data.results.fates import answer, as_shares
from .._data.store.fates import stored_fates
from .._data.store.fit import Fit

_CENTRED = 0.2
"""Values are centred if this share of the cells lies below 0."""


def perturb(
    adata: AnnData,
    genes: Mapping[str, float],
    *,
    cells: Cells = None,
    propagate: bool = True,
    gene_symbols: str | None = None,
    use_raw: bool | None = None,
    key: str = keys.DEFAULT,
) -> pd.DataFrame:
    """Set genes in chosen cells, and see how their fates shift.

    This gives hypotheses, not causes. The flow has seen only unperturbed cells, so it cannot tell
    a gene that decides a fate from one that merely marks it. The change is made once, at each
    cell's own time, and cells that are in an end state already stay there.

    Parameters
    ----------
    adata
        An AnnData with :func:`~mioflow_sc.tl.fates`.
    genes
        The new value of each gene, in the units of :func:`~mioflow_sc.get.gene_trends`. 0 is a
        knockout: for a gene whose values are centred, it stands for the lowest of them.
    cells
        A boolean mask, names of cells, or `{column: value or values}`. By default all.
    propagate
        Let the rest of a cell follow, as it varies with these genes among the cells of its time.
        If false only these genes change, which moves a cell little when there are many genes.
    gene_symbols
        Column of `var` with the names used in `genes`.
    use_raw
        Take genes from `raw`. By default if it is there and no layer was fitted.
    key
        Name of the fit.

    Returns
    -------
    A row for each fate: the cells' mean probability `before` and `after`, the `change`, and its 95%
    interval as `lower` and `upper`. That covers the sampling of cells, not the flow's error.
    """
    fit = Fit(adata, key)
    query, _ = stored_fates(fit)
    fit.require_all_times()
    try:
        targets = np.array(list(genes.values()), dtype=float)
    except (AttributeError, TypeError, ValueError):
        targets = np.array([np.nan])
    if not np.isfinite(targets).all():
        raise ValueError("genes must map each gene to its new value, for example {'HAND2': 0}.")
    expression, chosen = fit.expression(use_raw), fit.select(cells)
    columns, names = find_genes(expression.var, list(genes), gene_symbols)
    targets = _knocked_out(fit, expression, columns, names, targets)
    shift = _along_covariance if propagate else _along_loadings
    moved = fit.points.copy()
    moved[chosen] += shift(fit, expression, columns, targets, chosen)

    before, free = answer(fit, query), np.zeros(adata.n_obs, dtype=bool)
    free[chosen] = query.undecided(fit)[chosen]
    here, there = (
        np.nan_to_num(as_shares(landed(fit.flow, fit.descent, before, points, free)[chosen]))
        for points in (fit.points, moved)
    )
    # Only the difference is taken from the landing, so that a cell that stays keeps its own fates.
    before = as_shares(before[chosen])
    after = as_shares((before + there - here).clip(0))
    change = (after - before).mean(axis=0)
    margin = 1.96 * (after - before).std(axis=0) / max(len(chosen) - 1, 1) ** 0.5
    table = {"before": before.mean(axis=0), "after": after.mean(axis=0), "change": change}
    return pd.DataFrame(
        table | {"lower": change - margin, "upper": change + margin},
        pd.Index(query.states, name="fate"),
    )


def _knocked_out(
    fit: Fit, expression: Expression, columns: Array, names: list[str], targets: Array
) -> Array:
    """Replace 0 by the value of no expression, for the genes in which 0 is an ordinary level."""
    values = expression.values(np.flatnonzero(fit.timed), columns)
    centred = (targets == 0) & ((values < 0).mean(axis=0) > _CENTRED)
    if centred.any():
        warn(
            f"{listing(np.array(names)[centred])} in {expression.name} is scaled or centred, so 0 "
            "is an ordinary level. The knockout takes the lowest value of any cell in its place."
        )
    return np.where(centred, values.min(axis=0), targets)


def _along_covariance(
    fit: Fit, expression: Expression, columns: Array, targets: Array, chosen: Array
) -> Array:
    """Regress the representation on the genes, among the cells of each time.

    A knockout lies far outside the usual range, where it would blow up slopes that are mere
    chance. So slopes are shrunk, and those within three standard errors of zero are dropped.
    """
    peers = np.flatnonzero(np.isin(fit.times, fit.times[chosen]))
    values = expression.values(peers, columns).astype(float)
    shifts = np.zeros((len(peers), fit.points.shape[1]))
    for time in np.unique(fit.times[chosen]):
        rows = fit.times[peers] == time
        centred = values[rows] - values[rows].mean(axis=0)
        inverse, points = np.linalg.pinv(centred, rcond=1e-6), fit.points[peers[rows]]
        slopes = inverse @ points
        errors = np.outer(np.square(inverse).sum(axis=1), (points - centred @ slopes).var(axis=0))
        slopes *= (1 - 9 * errors / (slopes**2 + 1e-30)).clip(0)
        shifts[rows] = (targets - values[rows]) @ slopes
    return shifts[np.searchsorted(peers, chosen)]


def _along_loadings(
    fit: Fit, expression: Expression, columns: Array, targets: Array, chosen: Array
) -> Array:
    """Project the change of expression into the representation, by least squares."""
    encoder = np.linalg.pinv(learn_decoder(fit, expression, None).loadings, rcond=1e-6)
    return np.asarray((targets - expression.values(chosen, columns)) @ encoder[columns])
