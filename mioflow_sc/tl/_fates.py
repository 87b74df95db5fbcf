"""`tl.fates` and `tl.drivers`."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import stats

from .._core.arrays import Array, Seed
from .._data import keys
from .._data.inputs.cells import find_names
from .._data.inputs.genes import gene_names
from .._data.inputs.times import Time
from .._data.messages import info, timed
from .._data.results.fates import answer, as_shares, ask, discover
from .._data.results.types import Types
from .._data.store.fates import FateQuery, store_fates, stored_fates
from .._data.store.fit import Fit

_FEWEST_CELLS = 5


def fates(
    adata: AnnData,
    cluster_key: str | None = None,
    *,
    terminal: str | Iterable[str] | None = None,
    weighted: bool = False,
    gene_symbols: str | None = None,
    key: str = keys.DEFAULT,
    rng: Seed = 0,
) -> None:
    """Compute the probability that each cell's path ends in each end state.

    A cell strays a little, follows the flow to the next time point, lands on a cell nearby, and
    goes on from there. It warns where the data leave a type that looks mature no choice but to
    turn into another.

    Parameters
    ----------
    adata
        A fitted AnnData.
    cluster_key
        Column of `obs` with cell types or clusters. Without it, the end states are the clusters of
        the last time and the groups that lead nowhere before, each named by its marker genes.
    terminal
        The end states; a path that reaches one stays in it. By default the groups present at the
        last time, and those that vanish earlier without being the ancestors of another. Paths may
        then leave a group that was at least as common at the first time, or from which a new
        one arises.
    weighted
        With growth, give the shares of a cell's descendants, in which a fast-growing fate counts
        for more, and not the chances of one path.
    gene_symbols
        Column of `var` with the names for those markers.
    key
        Name of the fit.
    rng
        Has no effect: a fit has one model of descent.

    Returns
    -------
    `None`. It sets:

    `obsm["mioflow_fates"]`
        A DataFrame of cells × end states whose rows sum to 1. A "/" in a name becomes "∕" there, as
        h5ad and zarr cannot store it; verbs take either.
    `obs["mioflow_fate"]`
        The likeliest end state.
    `obs["mioflow_entropy"]`
        How undecided the cell is: from 0 to the natural logarithm of the number of end states.
    `obs["mioflow_cluster"]`
        The end states that were found, or a copy of the labels, by which later verbs notice if
        they have changed.
    """
    fit, found = Fit(adata, key), None
    fit.require_all_times()
    if cluster_key is None and terminal is not None:
        raise ValueError("terminal= names groups of a column of adata.obs. Give it as cluster_key.")
    with timed("computing fates"):
        if cluster_key is None:
            query, found = discover(fit, weighted, gene_symbols)
        else:
            query = ask(Types(fit, cluster_key, keep=terminal), terminal, weighted)
        store_fates(fit, query, as_shares(answer(fit, query, ends=found)), found)


def drivers(
    adata: AnnData,
    fate: str,
    *,
    time: Time | None = None,
    gene_symbols: str | None = None,
    use_raw: bool | None = None,
    key: str = keys.DEFAULT,
) -> pd.DataFrame:
    """Rank genes by how well they foretell a fate among the cells of one time.

    Genes are correlated with the stored fate probability, within each condition if there are any.
    That probability comes from the same expression, so p-values are optimistic: use them to rank.

    Parameters
    ----------
    adata
        An AnnData with :func:`~mioflow_sc.tl.fates`.
    fate
        One of the end states.
    time
        A sampled time. By default the one at which the cells that are in no end state yet differ
        most in their chances of this fate.
    gene_symbols
        Column of `var` with the names to report.
    use_raw
        Take genes from `raw`. By default if it is there and no layer was fitted.
    key
        Name of the fit.

    Returns
    -------
    A row for each gene, best first: `correlation`; `effect`, the expression of a cell sure of this
    fate less that of one sure of another; `pvalue`; and `pvalue_adj` (Benjamini-Hochberg). Genes
    that speak against the fate come last. `attrs["time"]` is the time that was used.
    """
    fit = Fit(adata, key)
    query, table = stored_fates(fit)
    chances = table.iloc[:, find_names(fate, query.states, "fate")[0]].to_numpy()
    when = _telling_time(fit, query, chances) if time is None else fit.timeline.sampled(time)
    used = fit.times == when
    strata = fit.conditions[:, None] == np.unique(fit.conditions[used])
    sizes = strata[used].sum(axis=0)
    centred = chances - strata @ (chances[used] @ strata[used] / sizes)
    spread, freedom = np.square(centred[used]).sum(), used.sum() - len(sizes) - 1
    if used.sum() < _FEWEST_CELLS or freedom < 1 or spread < 1e-12:
        raise ValueError(
            f"At {fit.timeline.label(when)!r} there are too few cells, or all have the same chance "
            f"of {fate!r}. Choose another time=, or more end states in mf.tl.fates."
        )
    info(f"finding drivers of {fate!r} among {used.sum()} cells at {fit.timeline.label(when)!r}")

    expression = fit.expression(use_raw)
    products, squares = expression.moments(np.c_[centred, strata], used, None)
    variation = squares - (products[1:] ** 2 / sizes[:, None]).sum(axis=0)
    varies = variation > 1e-10 * squares
    r = np.where(varies, products[0] / np.sqrt(np.where(varies, variation, 1) * spread), 0)
    r = r.clip(-1, 1)
    pvalues = 2 * stats.t.sf(np.abs(r) * np.sqrt(freedom / (1 - r**2 + 1e-300)), freedom)
    columns = {"correlation": r, "effect": products[0] / spread, "pvalue": pvalues}
    result = pd.DataFrame(
        columns | {"pvalue_adj": stats.false_discovery_control(pvalues)},
        gene_names(expression.var, gene_symbols).rename("gene"),
    ).sort_values("correlation", ascending=False, kind="stable")
    result.attrs["time"] = when
    return result


def _telling_time(fit: Fit, query: FateQuery, chances: Array) -> float:
    undecided = query.undecided(fit)

    def spread(time: float) -> float:
        cells = fit.times == time
        open_chances = chances[cells & undecided]
        return open_chances.var() * len(open_chances) / cells.sum() if len(open_chances) else 0

    return float(max(fit.timeline.times[:-1], key=spread))
