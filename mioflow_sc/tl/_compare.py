"""`tl.dynamic_genes` and `tl.compare`."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._data import keys
from .._data.inputs.genes import Names
from .._data.messages import listing, timed
from .._data.results.descent.lineages import Lineage, find_lineages
from .._data.results.evidence import comparisons
from .._data.results.evidence.sides import find_sides
from .._data.results.genes.features import Features
from .._data.store.fit import Fit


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
    A design that cannot be tested gets a
    warning, and NaN for its p-values. A time at which a lineage has under three cells is left out.

    Counts are pooled in each sample and scaled by robust size factors before they are logged, so
    neither depth nor a few strongly induced genes make the others seem to change. For logged
    values, the counts are taken from `layers["counts"]` if they are there.

    Parameters
    ----------
    adata
        A fitted AnnData.
    groupby, groups, gene_symbols, use_raw, obsm, key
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
        genes = Features.for_tests(fit, gene_symbols, use_raw, obsm)
        lineages = comparisons.over_time(fit, groupby, groups)
        tables, judged, names = {}, defaultdict(list), pd.Index(genes.names, name="gene")
        for name, (replication, table) in zip(
            lineages, comparisons.dynamics(fit, genes, lineages), strict=True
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
    obsm: str | None = None,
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
    gene_symbols, use_raw, obsm, key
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
            Features.for_tests(fit, gene_symbols, use_raw, obsm),
            find_sides(fit, groupby, group, reference),
        )
        if within is not None:
            sides = _inside(fit, groupby, sides, within)
        table = comparisons.differences(fit, genes, sides, across=groupby == fit.condition_key)
    table.attrs |= dict(zip(("group", "reference"), sides, strict=True))
    return table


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
