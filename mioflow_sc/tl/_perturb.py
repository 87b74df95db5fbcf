"""`tl.perturb` and `tl.screen`."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd
from anndata import AnnData

from .._anndata import keys
from .._anndata.cells import Cells, find_names
from .._anndata.expression import Expression
from .._anndata.genes import Names, find_genes, gene_names
from .._genes.knockouts import Knockouts, off_value, score_against_controls
from .._store.fates import stored_fates
from .._store.fit import Fit
from .._utils.arrays import Array
from .._utils.docs import doc_params
from .._utils.messages import listing, timed, warn

_FAR = 0.5
"""A value is far outside what was observed if it is beyond it by this share of its range. A rule of
thumb."""
_CONTROL_MOVES = 2**14
"""Cells that the controls of one perturbation move together. It bounds the time."""
_REFINED = 256
"""So many genes that stand out in a larger screen are measured again, on more cells."""
_EVIDENCE = "a prediction from correlation, not an experiment"


@doc_params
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

    This is a prediction from correlation. The model has seen only unperturbed cells, so it cannot
    tell a gene that decides a fate from one that merely marks it. The change is made once, at each
    cell's own time, and cells that are in an end state already stay there.

    Parameters
    ----------
    %(adata_with_fates)s
    genes
        The new value of each gene, in the units of :func:`~mioflow_sc.get.gene_trends`. 0 is a
        knockout: for a gene whose values are centred, it stands for the lowest of them. Any other
        value that lies far outside those observed gets a warning.
    %(cells)s
    propagate
        Let the rest of a cell follow, as it varies with these genes among the cells of its time.
        If false only these genes change, which moves a cell little when there are many genes.
    %(gene_symbols)s
    %(use_raw)s
    %(key)s

    Returns
    -------
    A row for each fate: the cells' mean probability `before` and `after`; the `change`; its 95%
    interval as `lower` and `upper`; and its `score`, as in :func:`~mioflow_sc.tl.screen`. The
    interval covers the sampling of cells, and the model's uncertainty about the move and about the
    fates. It cannot cover the step from correlation to cause.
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
    expression = fit.expression(use_raw)
    chosen = fit.select(cells)
    columns, names = find_genes(expression.var, list(genes), gene_symbols)
    values = np.zeros((adata.n_obs, len(columns)))
    values[fit.timed] = expression.values(np.flatnonzero(fit.timed), columns)
    expression.require_finite(values.sum(axis=0))
    is_knockout = targets == 0
    targets = _check_targets(expression, names, values[fit.timed], targets)

    knockouts = Knockouts(fit, expression, chosen, propagate=propagate)
    before, after, variance = knockouts.exact(values, columns, targets)
    start = before.mean(axis=0)
    change = (after - before).mean(axis=0)
    margin = 1.96 * np.sqrt((after - before).var(axis=0) / max(len(chosen) - 1, 1) + variance)
    # The same is done to other genes of like expression.
    controls = knockouts.controls(columns).T
    control_targets = np.where(is_knockout, knockouts.off_values[controls], targets)
    of_controls = knockouts.sampled(controls, control_targets, moves=_CONTROL_MOVES)
    ratios = knockouts.levels[columns].sum() / knockouts.levels[controls].sum(axis=1)
    table = pd.DataFrame(
        {
            "before": start,
            "after": after.mean(axis=0),
            "change": change,
            "lower": np.maximum(change - margin, -start),
            "upper": np.minimum(change + margin, 1 - start),
            "score": score_against_controls(change, of_controls.T, ratios),
        },
        pd.Index(query.states, name="fate"),
    )
    table.attrs = {"replication": "cell", "evidence": _EVIDENCE}
    return table


def _check_targets(
    expression: Expression, names: list[str], values: Array, targets: Array
) -> Array:
    """Warn of values far from the observed ones, and replace 0 where it is an ordinary level."""
    lowest = values.min(axis=0)
    highest = values.max(axis=0)
    beyond = np.maximum(lowest - targets, targets - highest)
    for gene in np.flatnonzero((beyond > _FAR * (highest - lowest)) & (targets != 0)):
        warn(
            f"{targets[gene]:g} is far outside the observed values of {names[gene]!r}, "
            f"{lowest[gene]:.3g} to {highest[gene]:.3g}, so the result means little. Give it in "
            "the units of mf.get.gene_trends, which are logarithms for counts."
        )
    off = off_value(lowest, (values < 0).mean(axis=0))
    centred = (targets == 0) & (off < 0)
    if centred.any():
        warn(
            f"{listing(np.array(names)[centred])} in {expression.name} is scaled or centred, so 0 "
            "is an ordinary level. The knockout takes the lowest value of any cell in its place."
        )
    return np.where(centred, off, targets)


@doc_params
def screen(
    adata: AnnData,
    fate: str,
    *,
    genes: Names | None = None,
    cells: Cells = None,
    gene_symbols: str | None = None,
    use_raw: bool | None = None,
    key: str = keys.DEFAULT,
) -> pd.DataFrame:
    """Rank genes by how much knocking each out would lower a fate.

    These are predictions from correlation: candidates for an experiment. Each knockout is that of
    :func:`~mioflow_sc.tl.perturb`, made on a sample of the cells.

    Parameters
    ----------
    %(adata_with_fates)s
    fate
        One of the end states.
    genes
        The candidates. By default all genes.
    cells, gene_symbols, use_raw, key
        As in :func:`~mioflow_sc.tl.perturb`.

    Returns
    -------
    A row for each gene, with the lowest `score` first. Genes whose loss would raise the fate come
    last.

    `change`
        In the cells' mean probability of the fate. It rests on a sample of the cells, so quote
        that of :func:`~mioflow_sc.tl.perturb`.
    `score`
        The change, in units of the usual one among up to 400 genes of like expression. Losing any
        abundant gene moves a cell far, and this allows for that. It is no p-value, and is NaN if
        there are ten genes or fewer in all.
    """
    fit = Fit(adata, key)
    query, _ = stored_fates(fit)
    fit.require_all_times()
    state, *more = find_names(fate, query.states, "fate")
    if more:
        raise ValueError(f"A screen is for one fate. Choose from: {listing(query.states)}.")
    expression = fit.expression(use_raw)
    if genes is None:
        names = list(gene_names(expression.var, gene_symbols))
        columns = np.arange(len(names))
    else:
        columns, names = find_genes(expression.var, genes, gene_symbols)
    with timed(f"screening {len(names):,} knockouts for {query.states[state]!r}"):
        knockouts = Knockouts(fit, expression, fit.select(cells), propagate=True)
        if not knockouts.movable:
            raise ValueError(
                "All chosen cells are in an end state or at the last time, so no fate can change. "
                "Choose earlier cells=."
            )
        knockouts.require_finite(columns)
        controls = knockouts.controls(columns)
        ratios = knockouts.levels[columns, None] / knockouts.levels[controls]
        changes = np.zeros(len(expression.var))

        def knock_out(which: Array) -> Array:
            """Measure these genes' changes, and return the scores of all candidates."""
            targets = knockouts.off_values[which, None]
            changes[which] = knockouts.sampled(which[:, None], targets)[:, state]
            return score_against_controls(changes[columns], changes[controls], ratios)

        needed = np.union1d(columns, controls)
        scores = knock_out(needed)
        if len(needed) > _REFINED:
            scores = knock_out(columns[np.argsort(-np.abs(scores))[:_REFINED]])
    table = pd.DataFrame(
        {"change": changes[columns], "score": scores}, pd.Index(names, name="gene")
    )
    table = table.sort_values(["score", "change"], kind="stable")
    table.attrs = {"fate": query.states[state], "replication": "cell", "evidence": _EVIDENCE}
    return table
