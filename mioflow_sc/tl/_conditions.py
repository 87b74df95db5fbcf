"""`tl.compare_fates`, `tl.compare_abundance` and `tl.compare_pace`."""

from __future__ import annotations

import numpy as np
import pandas as pd
from anndata import AnnData

from .._data import keys
from .._data.messages import timed
from .._data.results.descent.lineages import Lineage
from .._data.results.evidence import shares
from .._data.results.evidence.pace import pace
from .._data.results.evidence.sides import find_sides
from .._data.store.fates import stored_fates
from .._data.store.fit import Fit


def compare_fates(
    adata: AnnData, group: str, reference: str, *, key: str = keys.DEFAULT
) -> pd.DataFrame:
    """Test whether a condition changes the shares of the fates.

    A share is the mean probability of the cells at the last time that both conditions have, or for
    a fate that ends earlier, at its last. Replicates are the units, as in
    :func:`~mioflow_sc.tl.dynamic_genes`. Shares sum to 1, so one fate's gain is the others' loss.

    Parameters
    ----------
    adata
        An AnnData that was fitted with `condition_key`, and has :func:`~mioflow_sc.tl.fates`.
    group, reference
        Two of the conditions.
    key
        Name of the fit.

    Returns
    -------
    A row for each fate, best first: `effect`, its share in `group` less that in `reference`, with
    the 95% interval `ci_lower` to `ci_upper`; the shares themselves as `group` and `reference`,
    each with its interval (`group_lower` and so on); `time`; `pvalue`; and `pvalue_adj`.

    `attrs` is as for :func:`~mioflow_sc.tl.compare`.
    """
    fit = Fit(adata, key)
    sides, (query, probabilities) = _conditions(fit, group, reference), stored_fates(fit)
    ends = query.ends(fit)
    last_seen = [fit.times[ends == end].max(initial=-np.inf) for end in range(len(query.states))]
    return _named(shares.share_differences(fit, sides, probabilities, np.array(last_seen)), sides)


def compare_abundance(
    adata: AnnData, cluster_key: str, group: str, reference: str, *, key: str = keys.DEFAULT
) -> pd.DataFrame:
    """Test which cell types a condition makes more or less abundant, at any time.

    Shares add up to one, so when one type grows, the shares of all others fall. Each type is
    therefore measured against a majority of types that do not change against each other. If most
    types change, or there are only two, the test cannot say which ones did. Replicates are the
    units, as in :func:`~mioflow_sc.tl.dynamic_genes`. It allows for those of the fit's
    `covariates` that differ mainly between replicates.

    Parameters
    ----------
    adata
        An AnnData that was fitted with `condition_key`.
    cluster_key
        Column of `obs` with the cell types. Cells without a label count as `"unlabelled"`.
    group, reference
        Two of the conditions.
    key
        Name of the fit.

    Returns
    -------
    A row for each cluster, best first: `effect`, the log2 fold change of `group` over `reference`
    at the `time` when they differ most clearly, which tends to overstate a lasting change; the
    observed shares at that time, as `group` and `reference`; `pvalue`; and `pvalue_adj`
    (Benjamini-Hochberg).

    `attrs` is as for :func:`~mioflow_sc.tl.compare`, and its `unchanged` lists the types that all
    were measured against.
    """
    fit = Fit(adata, key)
    with timed(f"comparing the cell types of {group!r} with those of {reference!r}"):
        sides = _conditions(fit, group, reference)
        return _named(shares.abundance_differences(fit, cluster_key, sides), sides)


def compare_pace(
    adata: AnnData, group: str, reference: str, *, key: str = keys.DEFAULT
) -> pd.DataFrame:
    """Estimate whether a condition is delayed or ahead, and by how much.

    The mean cell of each sample is placed on the course that the reference's means take through
    the representation. The two need not be sampled at the same times. This presumes that both go
    the same way: a change in the shares of cell types, or in the genes that mark progress, also
    reads as a change of pace. Replicates are the units, as in
    :func:`~mioflow_sc.tl.dynamic_genes`.

    Parameters
    ----------
    adata
        An AnnData that was fitted with `condition_key`.
    group, reference
        Two of the conditions.
    key
        Name of the fit.

    Returns
    -------
    A row for each sampled `time` of `group`: `reference_time`, when the reference was as far
    along, with the 95% interval `ci_lower` to `ci_upper`; and `delay`, the time less
    `reference_time`, which is negative if the group is ahead. No answer lies outside the times at
    which the reference was sampled. `beyond` is true where the group is clearly past its last
    sample or short of its first, so that the answer is only a bound.

    `attrs` is as for :func:`~mioflow_sc.tl.compare`.
    """
    fit = Fit(adata, key)
    with timed(f"comparing the pace of {group!r} with that of {reference!r}"):
        sides = _conditions(fit, group, reference)
        return _named(pace(fit, sides), sides)


def _conditions(fit: Fit, group: str, reference: str) -> dict[str, Lineage]:
    if fit.condition_key is None:
        raise ValueError("This fit has no conditions. Run mf.tl.fit with condition_key=.")
    return find_sides(fit, fit.condition_key, group, reference)


def _named(table: pd.DataFrame, sides: dict[str, Lineage]) -> pd.DataFrame:
    table.attrs |= dict(zip(("group", "reference"), sides, strict=True))
    return table
