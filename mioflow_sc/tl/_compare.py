"""The tests: `tl.dynamic_genes`, `tl.compare` and the other comparisons of conditions."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._anndata import keys
from .._anndata.genes import Names
from .._anndata.sums import Pending
from .._anndata.times import Time
from .._genes.features import Features, find_features
from .._lineage.lineages import Lineage, find_lineages
from .._stats.comparison import Comparison, find_sides
from .._stats.genes import ask_changes, ask_differences
from .._stats.pace import pace
from .._stats.shares import abundance_differences, fate_differences
from .._store.fates import stored_fates
from .._store.fit import Fit
from .._utils.docs import doc_params
from .._utils.messages import listing, timed


@doc_params
def dynamic_genes(
    adata: AnnData,
    *,
    groupby: str | None = None,
    groups: Names | None = None,
    gene_symbols: str | None = None,
    use_raw: bool | None = None,
    obsm: str | None = None,
    key: str = keys.DEFAULT,
) -> pd.DataFrame:
    """Test which genes change over time, in the population or in each lineage.

    The test counts the replicates that the fit's `replicate_key` names, and not the cells. Without
    replicates it has to count cells, and warns that the p-values describe these samples only.
    A design that cannot be tested gets a warning, and NaN for its p-values. A time at which a
    lineage has under three cells is left out.

    With replicates, the test is limma-trend's on :func:`~mioflow_sc.get.pseudobulk`, with
    cluster-robust variances if a replicate gave several samples. Counts get edgeR's TMM factors, so
    neither depth nor a few strongly induced genes make the others seem to change. For logged
    values, the counts are taken from `layers["counts"]` if they are there. Without replicates, it
    is an analysis of variance of the cells' plotted values.

    Parameters
    ----------
    %(adata)s
    groupby, groups, gene_symbols, use_raw, obsm, key
        As in :func:`~mioflow_sc.get.gene_trends`.

    Returns
    -------
    A row for each gene, or with `groupby` for each gene and group, best first: `effect`, the
    highest value of its trend at a sampled time less the lowest; `peak_time`, the time of the
    highest; `log2_fold_change`, of the pseudobulk between those two times, or NaN without counts;
    `pvalue`; and `pvalue_adj` (Benjamini-Hochberg, within each group).

    `attrs["replication"]` is `"replicate"`, `"cell"` or `"none"`, and `attrs["design"]` says how
    any replicates are paired. If groups differ in that, these speak of the weakest.
    """
    fit = Fit(adata, key)
    with timed("testing which genes change over time"):
        genes = find_features(fit, None, gene_symbols, use_raw, obsm)
        return ask_dynamic_genes(genes, groupby, groups)()


def ask_dynamic_genes(
    genes: Features, groupby: str | None, groups: Names | None
) -> Pending[pd.DataFrame]:
    """Ask for the table of `dynamic_genes`."""
    pending = ask_changes(genes, groupby, groups)

    def answer() -> pd.DataFrame:
        index = pd.Index(genes.names, name="gene")
        tables = {}
        by_design = defaultdict(list)
        for name, (replication, table) in pending().items():
            tables[name] = table.set_axis(index[table.index])
            by_design[replication].append(name)
        for replication, names in by_design.items():
            replication.announce(f" in {listing(names)}" if len(by_design) > 1 else "")
        if groupby is None:
            return tables["all"]
        table = pd.concat(tables, names=["group"]).swaplevel().sort_values("pvalue", kind="stable")
        table.attrs = min(by_design, key=lambda replication: replication.strength).attrs
        return table

    return answer


@doc_params
def compare(
    adata: AnnData,
    groupby: str,
    group: Names,
    reference: str,
    *,
    within: tuple[str, str] | None = None,
    baseline: Time | None = None,
    gene_symbols: str | None = None,
    use_raw: bool | None = None,
    obsm: str | None = None,
    key: str = keys.DEFAULT,
) -> pd.DataFrame:
    """Test which genes follow another course in one condition or lineage than in another.

    The two are compared at the sampled times that they have in common. Replicates are the units,
    as in :func:`~mioflow_sc.tl.dynamic_genes`.

    Parameters
    ----------
    %(adata)s
    groupby
        The fit's `condition_key`, or a column of cell types, whose lineages are then compared
        within each condition.
    group, reference
        Two of its labels. With a list as `group`, there is one test of whether any of them differs
        from the reference.
    within
        A column of cell types and one of them, such as `("cell_type", "A")`. Compares two
        conditions inside that lineage.
    baseline
        A sampled time. Tests the change since then, so that a gene which differs by the same amount
        from the start is not called. Earlier times are left out.
    gene_symbols, use_raw, obsm, key
        As in :func:`~mioflow_sc.get.gene_trends`.

    Returns
    -------
    A row for each gene, best first: `effect`, the trend of `group` less that of `reference` at the
    sampled `time` when they differ most; `onset`, the first sampled time at which the difference
    is clear, or NaN unless `pvalue` is under 0.05; `log2_fold_change`, of the pseudobulk at `time`,
    or NaN without counts; `pvalue`; and `pvalue_adj` (Benjamini-Hochberg). With `baseline`, the
    difference at that time is taken off. With several groups, the row is that of the group
    `largest_in`.

    `attrs` holds `group`, `reference`, and `replication` and `design` as for
    :func:`~mioflow_sc.tl.dynamic_genes`.
    """
    fit = Fit(adata, key)
    with timed(f"comparing {group!r} with {reference!r}"):
        genes = find_features(fit, None, gene_symbols, use_raw, obsm)
        return ask_comparison(genes, groupby, group, reference, within, baseline)()


def ask_comparison(
    genes: Features,
    groupby: str,
    group: Names,
    reference: str,
    within: tuple[str, str] | None = None,
    baseline: Time | None = None,
) -> Pending[pd.DataFrame]:
    """Ask for the table of `compare`."""
    fit = genes.fit
    sides = find_sides(fit, groupby, group, reference, several=True)
    if within is not None:
        sides = _inside(fit, groupby, sides, within)
    across = groupby == fit.condition_key
    comparison = Comparison.from_sides(fit, sides, across=across, baseline=baseline)
    pending = ask_differences(genes, comparison, across=across)
    return lambda: _with_sides(pending(), sides)


def _inside(fit: Fit, groupby: str, sides: dict[str, Lineage], within: Any) -> dict[str, Lineage]:
    """Narrow some conditions to one lineage."""
    if not isinstance(within, tuple | list) or len(within) != 2 or not np.isscalar(within[1]):
        raise TypeError("within must be a column and one of its groups: ('cell_type', 'A').")
    if groupby != fit.condition_key or within[0] == groupby:
        raise ValueError(
            "within= compares conditions inside a lineage. Give the fit's condition_key as "
            "groupby, and a column of cell types in within."
        )
    (lineage,) = find_lineages(fit, *within).values()
    inside = {
        name: [subpop for subpop in lineage if subpop.condition == whole.condition]
        for name, (whole,) in sides.items()
    }
    if absent := [name for name, subpops in inside.items() if not subpops]:
        raise ValueError(
            f"No cell of {listing(absent)} ends in {within[1]!r}, so its genes cannot be compared. "
            "mf.tl.compare_fates tests that difference."
        )
    return inside


@doc_params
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
    %(key)s

    Returns
    -------
    A row for each fate, best first: `effect`, its share in `group` less that in `reference`, with
    the 95% interval `ci_lower` to `ci_upper`; the shares themselves as `group` and `reference`,
    each with its interval (`group_lower` and so on); `time`; `pvalue`; and `pvalue_adj`.

    `attrs` is as for :func:`~mioflow_sc.tl.compare`.
    """
    fit = Fit(adata, key)
    sides = _conditions(fit, group, reference)
    query, probabilities = stored_fates(fit)
    ends = query.ends(fit)
    last_seen = [fit.times[ends == end].max(initial=-np.inf) for end in range(len(query.states))]
    return _with_sides(fate_differences(fit, sides, probabilities, np.array(last_seen)), sides)


@doc_params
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
    %(cluster_key)s
    group, reference
        Two of the conditions. With a list as `group`, there is one test of whether any of them
        differs from the reference.
    baseline
        A sampled time. Tests the change since then, as in :func:`~mioflow_sc.tl.compare`.
    %(key)s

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
        sides = _conditions(fit, group, reference, several=True)
        comparison = Comparison.from_sides(fit, sides, across=True, baseline=baseline)
        return _with_sides(abundance_differences(fit, cluster_key, comparison), sides)


@doc_params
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
    %(key)s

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
        return _with_sides(pace(fit, sides), sides)


def _with_sides(table: pd.DataFrame, sides: dict[str, Lineage]) -> pd.DataFrame:
    """Note in a table's `attrs` what was compared."""
    *groups, reference = sides
    table.attrs |= {"group": " or ".join(groups), "reference": reference}
    return table


def _conditions(
    fit: Fit, group: Names, reference: str, *, several: bool = False
) -> dict[str, Lineage]:
    if fit.condition_key is None:
        raise ValueError("This fit has no conditions. Run mf.tl.fit with condition_key=.")
    return find_sides(fit, fit.condition_key, group, reference, several=several)
