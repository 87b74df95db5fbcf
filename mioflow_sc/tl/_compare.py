"""`tl.dynamic_genes`, `tl.compare` and `tl.compare_fates`."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._data import keys
from .._data.inputs.columns import categories
from .._data.inputs.genes import Names
from .._data.messages import listing, timed, warn
from .._data.results.descent.lineages import Lineage, find_lineages
from .._data.results.evidence import comparisons
from .._data.results.genes.trends import Genes
from .._data.store.fates import stored_fates
from .._data.store.fit import Fit


def dynamic_genes(
    adata: AnnData,
    *,
    groupby: str | None = None,
    groups: Names | None = None,
    gene_symbols: str | None = None,
    use_raw: bool | None = None,
    key: str = keys.DEFAULT,
) -> pd.DataFrame:
    """Test which genes change over time, in the population or in each lineage.

    The units are the replicates of the fit's `replicate_key`. Without any they are the cells, and
    it warns that the p-values speak of these samples only. A design that cannot be tested gets a
    warning, and NaN for its p-values. A time at which a lineage has under three cells is left out.

    Parameters
    ----------
    adata
        A fitted AnnData.
    groupby, groups, gene_symbols, use_raw, key
        As in :func:`~mioflow_sc.get.gene_trends`.

    Returns
    -------
    A row for each gene, or with `groupby` for each gene and group, best first: `effect`, the
    highest mean of a sampled time less the lowest; `peak_time`, the time of the highest; `pvalue`;
    and `pvalue_adj` (Benjamini-Hochberg, within each group).

    `attrs["replication"]` is `"replicate"`, `"cell"` or `"none"`, and `attrs["design"]` says how
    any replicates are paired. If groups differ in that, these speak of the weakest.
    """
    fit, pooled = Fit(adata, key), groupby is None and groups is None
    with timed("testing which genes change over time"):
        genes = Genes(fit, None, gene_symbols, use_raw)
        lineages = comparisons.over_time(fit, groupby, groups)
        tables, judged, names = {}, defaultdict(list), pd.Index(genes.names, name="gene")
        for name, (replication, table) in zip(
            lineages, comparisons.dynamics(genes, lineages), strict=True
        ):
            tables[name] = table.set_axis(names[table.index])
            judged[replication].append(name)
        for replication, alike in judged.items():
            replication.announce(f" in {listing(alike)}" if len(judged) > 1 else "")
    if pooled:
        return tables["all"]
    table = pd.concat(tables, names=["group"]).swaplevel().sort_values("pvalue", kind="stable")
    table.attrs = min(judged, key=lambda each: each.holds).attrs
    return table


def compare(
    adata: AnnData,
    groupby: str,
    group: str,
    reference: str,
    *,
    within: tuple[str, str] | None = None,
    gene_symbols: str | None = None,
    use_raw: bool | None = None,
    key: str = keys.DEFAULT,
) -> pd.DataFrame:
    """Test which genes follow another course in one condition or lineage than in another.

    The two are compared at the sampled times that they have in common. Replicates are the units,
    as in :func:`~mioflow_sc.tl.dynamic_genes`.

    Parameters
    ----------
    adata
        A fitted AnnData.
    groupby
        The fit's `condition_key`, or a column of cell types, whose lineages are then compared
        within each condition.
    group, reference
        Two of its labels.
    within
        A column of cell types and one of them, such as `("cell_type", "A")`. Compares two
        conditions inside that lineage.
    gene_symbols, use_raw, key
        As in :func:`~mioflow_sc.get.gene_trends`.

    Returns
    -------
    A row for each gene, best first: `effect`, the mean of `group` less that of `reference` where
    they differ most; the `time` of that; `onset`, the first sampled time at which the difference
    is clear, or NaN unless `pvalue` is under 0.05; `pvalue`; and `pvalue_adj` (Benjamini-Hochberg).

    `attrs` holds `group`, `reference`, and `replication` and `design` as for
    :func:`~mioflow_sc.tl.dynamic_genes`.
    """
    fit = Fit(adata, key)
    with timed(f"comparing {group!r} with {reference!r}"):
        genes, sides = (
            Genes(fit, None, gene_symbols, use_raw),
            _sides(fit, groupby, group, reference),
        )
        if within is not None:
            sides = _inside(fit, groupby, sides, within)
        table = comparisons.differences(genes, sides, across=groupby == fit.condition_key)
    table.attrs |= dict(zip(("group", "reference"), sides, strict=True))
    return table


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
    if fit.condition_key is None:
        raise ValueError("This fit has no conditions. Run mf.tl.fit with condition_key=.")
    (query, probabilities), sides = (
        stored_fates(fit),
        _sides(fit, fit.condition_key, group, reference),
    )
    ends = query.ends(fit)
    last_seen = [fit.times[ends == end].max(initial=-np.inf) for end in range(len(query.states))]
    table = comparisons.share_differences(fit, sides, probabilities, np.array(last_seen))
    table.attrs |= dict(zip(("group", "reference"), sides, strict=True))
    return table


def _sides(fit: Fit, groupby: str, group: Any, reference: Any) -> dict[str, Lineage]:
    if pd.api.types.is_list_like(group) or pd.api.types.is_list_like(reference):
        raise TypeError(f"group and reference must each be one label of adata.obs[{groupby!r}].")
    if groupby != fit.condition_key and _labels_samples(fit, groupby):
        warn(
            f"adata.obs[{groupby!r}] labels whole samples, but is taken for cell types. If these "
            f"are conditions, run mf.tl.fit with condition_key={groupby!r}."
        )
    sides = find_lineages(fit, groupby, [group, reference])
    if len(sides) < 2:
        raise ValueError(f"group and reference are both {group!r}. Name two different ones.")
    return sides


def _labels_samples(fit: Fit, column: str) -> bool:
    """Whether each replicate has one label only, and several labels occur at one time."""
    if fit.replicates is None:
        return False
    labels = pd.Series(categories(fit.adata, column)[0])
    by_sample = labels.groupby([fit.times, fit.conditions, fit.replicates]).nunique()
    return bool(by_sample.max() == 1 and labels.groupby(fit.times).nunique().max() > 1)


def _inside(fit: Fit, groupby: str, sides: dict[str, Lineage], within: Any) -> dict[str, Lineage]:
    """Narrow two conditions to one lineage."""
    if not isinstance(within, tuple | list) or len(within) != 2 or not np.isscalar(within[1]):
        raise TypeError("within must be a column and one of its groups: ('cell_type', 'A').")
    if groupby != fit.condition_key or within[0] == groupby:
        raise ValueError(
            "within= compares conditions inside a lineage. Give the fit's condition_key as "
            "groupby, and a column of cell types in within."
        )
    (lineage,) = find_lineages(fit, *within).values()
    inside = {
        name: [strand for strand in lineage if strand.condition == whole.condition]
        for name, (whole,) in sides.items()
    }
    if absent := [name for name, strands in inside.items() if not strands]:
        raise ValueError(
            f"No cell of {listing(absent)} ends in {within[1]!r}, so its genes cannot be compared. "
            "mf.tl.compare_fates tests that difference."
        )
    return inside
