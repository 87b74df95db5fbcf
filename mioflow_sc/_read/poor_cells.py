"""The cells of one sample that are empty droplets, debris or dying."""

from __future__ import annotations

import numpy as np
from anndata import AnnData

from .._core.arrays import Array
from .._data.inputs.expression import Expression
from .._data.inputs.genes import gene_names, symbol_column

_FEW = 0.1
_MITOCHONDRIAL, _DEVIATIONS = 0.2, 3
RULES = {
    "few_counts": f"it has under {_FEW:.0%} of the counts of its sample's typical cell, which is "
    "the size of cell that half of the sample's counts lie above",
    "mitochondrial": f"over {_MITOCHONDRIAL:.0%} of its counts are of genes named MT-, and that "
    f"share is over {_DEVIATIONS} median absolute deviations above its sample's median",
}
"""A cell is dropped if either holds. Both are relative, as tissues and protocols differ."""


def poor_cells(sample: AnnData) -> dict[str, Array]:
    """Return the mask of each rule. Values that are no counts have been filtered, and pass."""
    expression, none = Expression.of(sample), np.zeros(sample.n_obs, dtype=bool)
    if not expression.is_unlogged:
        return dict.fromkeys(RULES, none)
    totals = expression.totals(expression.rna)
    # Unlike the plain median, this one holds among thousands of empty droplets.
    typical = np.quantile(totals, 0.5, method="inverted_cdf", weights=totals + 1e-12)
    few = (totals < _FEW * typical) | (totals == 0)
    names = gene_names(expression.var, symbol_column(expression.var))
    if few.all() or not len(
        columns := np.flatnonzero(names.str.upper().str.match(r"(.*_)?MT[-:]"))
    ):
        return {"few_counts": few, "mitochondrial": none}
    shares = expression.totals(columns) / totals.clip(1e-12)
    median = np.median(shares[~few])
    limit = median + _DEVIATIONS * 1.4826 * np.median(np.abs(shares[~few] - median))
    return {"few_counts": few, "mitochondrial": ~few & (shares > max(limit, _MITOCHONDRIAL))}
