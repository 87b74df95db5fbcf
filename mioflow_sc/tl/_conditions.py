"""`tl.compare_fates`, `tl.compare_abundance` and `tl.compare_pace`."""

from __future__ import annotations

import numpy as np
import pandas as pd
from anndata import AnnData

from .._data import keys
from .._data.inputs.genes import Names
from .._data.inputs.times import Time
from .._data.messages import timed
from .._data.results.descent.lineages import Lineage
from .._data.results.evidence import shares
from .._data.results.evidence.pace import pace
from .._data.results.evidence.sides import Sides, find_sides, named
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
    return named(shares.share_differences(fit, sides, probabilities, np.array(last_seen)), sides)


def compare_abundance(
    adata: AnnData,
    cluster_key: str,
    group: Names,
    reference: str,
    *,
    baseline: Time | None = None,
    key: str = keys.DEFAULT,
) -> pd.DataFrame:
    """Test which cell types a condition makes more or less abundant, at any time.

    Shares add up to one, so when one type grows, the shares of all others fall. A type is
    therefore called only if its share differs, and by more than that explains. This needs a
    majority of types that are steady against each other. If there is none, the shares themselves
    are tested, with a warning. Replicates are the units, as in
    :func:`~mioflow_sc.tl.dynamic_genes`. It allows for those of the fit's `covariates` that differ
    mainly between replicates.

    Parameters
    ----------
    adata
        An AnnData that was fitted with `condition_key`.
    cluster_key
        Column of `obs` with the cell types. Cells without a label count as `"unlabelled"`.
    group, reference
        Two of the conditions. With a list as `group`, there is one test of whether any of them
        differs from the reference.
    baseline
        A sampled time. Tests the change since then, as in :func:`~mioflow_sc.tl.compare`.
    key
        Name of the fit.

    Returns
    -------
    A row for each cluster, best first: the observed shares `group` and `reference`, at the `time`
    when they differ most clearly; `effect`, log2 of their ratio, which tends to overstate a lasting
    change; `pvalue`; and `pvalue_adj` (Benjamini-Hochberg). With `baseline`, the effect at that
    time is taken off. With several groups, the row is that of the group `largest_in`.

    `attrs` is as for :func:`~mioflow_sc.tl.compare`, and its `unchanged` lists the steady types.
    It is empty if the shares themselves were tested. Any `baseline` is there too.
    """
    fit = Fit(adata, key)
    with timed(f"comparing the cell types of {group!r} with those of {reference!r}"):
        conditions = _conditions(fit, group, reference, several=True)
        sides = Sides.announced(fit, conditions, across=True, baseline=baseline)
        return named(shares.abundance_differences(fit, cluster_key, sides), conditions)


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
    which the reference was sampled. `beyond` is true where the answer is the reference's last
    sample, or its first, and so only a bound. `verdict` is `"behind"` or `"ahead"` where that is
    clear, also at such a bound, and else `"unclear"`. Only the reference has a curve, so swapping
    the two can lose a verdict where the other's course is too short or too noisy to place it on.

    `attrs` is as for :func:`~mioflow_sc.tl.compare`.
    """
    fit = Fit(adata, key)
    with timed(f"comparing the pace of {group!r} with that of {reference!r}"):
        sides = _conditions(fit, group, reference)
        return named(pace(fit, sides), sides)


def _conditions(
    fit: Fit, group: Names, reference: str, *, several: bool = False
) -> dict[str, Lineage]:
    if fit.condition_key is None:
        raise ValueError("This fit has no conditions. Run mf.tl.fit with condition_key=.")
    return find_sides(fit, fit.condition_key, group, reference, several=several)
