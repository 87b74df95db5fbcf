"""Dropping the empty droplets and the dying cells of a sample of counts."""

from __future__ import annotations

import numpy as np
from anndata import AnnData

from .._anndata.expression import Expression
from .._anndata.genes import gene_names, symbol_column
from .._utils.arrays import Array
from .common import Reading, RefusedError

_MIN_RELATIVE_COUNTS = 0.1
"""Share of the typical cell's counts below which a cell is dropped. A convention."""
_MAX_MITOCHONDRIAL = 0.2
"""Share of mitochondrial counts up to which a cell is always kept. A convention."""
_MAX_MADS = 3
"""Scaled median absolute deviations beyond which that share is an outlier. A convention."""
RULES = {
    "few_counts": f"it has under {_MIN_RELATIVE_COUNTS:.0%} of the counts of its sample's typical "
    "cell, which is the size of cell that half of the cells' counts lie above",
    "mitochondrial": f"over {_MAX_MITOCHONDRIAL:.0%} of its counts are of genes named MT-, and "
    f"that share is over {_MAX_MADS} median absolute deviations above its sample's median",
}
"""A cell is dropped if either holds. Both are relative, as tissues and protocols differ."""
_LEAST_EMPTY_SHARE = 0.8
"""At least this share of the barcodes of a raw matrix is empty. A rule of thumb."""
_FEWEST_EMPTY = 500
"""And at least so many are. A rule of thumb."""
_MOST_AMBIENT_COUNTS = 500
"""The usual empty droplet has fewer counts. Cell Ranger calls no cell below it."""
_MOST_DROPPED = 0.1
"""Share of the called cells that may be dropped without a warning. A rule of thumb."""


def filtered(sample: AnnData, reading: Reading) -> tuple[AnnData, list[int]]:
    """Return the good cells, and how many were read, dropped by each of `RULES`, and kept."""
    untouched = sample, [sample.n_obs, 0, 0, sample.n_obs]
    if reading.filter_cells is False:
        return untouched
    if sample.X is None and reading.fitted_layer is None:
        raise RefusedError("it has no X to filter the cells by. Name the counts with layer=.")
    expression = Expression.from_adata(sample, layer=reading.fitted_layer)
    if not expression.is_unlogged:
        reading.note("No cell was dropped, as the values are no counts.")
        return untouched
    totals = expression.totals(expression.rna)
    empty = empty_droplets(totals)
    if reading.filter_cells is None and not empty.any() and _is_annotated(sample):
        return untouched
    typical = _weighted_median(totals[~empty], totals[~empty])
    few_counts = empty | (totals < _MIN_RELATIVE_COUNTS * typical) | (totals == 0)
    if few_counts.all():
        raise RefusedError("it has no cells with any counts.")
    dying = _dying(expression, totals, ~few_counts)
    kept = ~(few_counts | dying)
    if kept.all():
        return untouched
    text = (
        f"Of {sample.n_obs:,} barcodes, {few_counts.sum():,} were dropped for few counts and "
        f"{dying.sum():,} for many mitochondrial ones."
    )
    reading.note(text)
    if (not empty.any() or _is_annotated(sample)) and 1 - kept.mean() > _MOST_DROPPED:
        reading.warn(
            f"Over {_MOST_DROPPED:.0%} of the cells were dropped as poor, and a type with little "
            "RNA may be among them. Pass filter_cells=False to keep them."
        )
    return sample[kept].copy(), [sample.n_obs, few_counts.sum(), dying.sum(), kept.sum()]


def empty_droplets(totals: Array) -> Array:
    """Return the mask of the empty droplets if these are the totals of a raw matrix, or of none."""
    # Weighted by squares, the median is a cell even where the droplets hold most of the counts.
    large = _weighted_median(totals, np.square(totals, dtype=float))
    small = totals < _MIN_RELATIVE_COUNTS * large
    # The totals of a small panel of genes can be as skewed, but they are low, or few.
    is_many = small.mean() > _LEAST_EMPTY_SHARE and small.sum() >= _FEWEST_EMPTY
    is_raw = is_many and np.median(totals) < _MOST_AMBIENT_COUNTS <= large
    return np.asarray(small & is_raw)


def _weighted_median(values: Array, weights: Array) -> float:
    return float(np.quantile(values, 0.5, method="inverted_cdf", weights=weights + 1e-12))


def _is_annotated(sample: AnnData) -> bool:
    """Whether somebody has embedded or labelled the cells, and so has checked them too."""
    # Demultiplexers and converters leave the names of samples and barcodes, which are no types.
    labels = sample.obs.select_dtypes(exclude=["number", "bool"])
    labels = labels.drop(columns=["sample", "orig.ident"], errors="ignore")
    return bool(sample.obsm) or bool(labels.nunique().between(2, sample.n_obs / 2).any())


def _dying(expression: Expression, totals: Array, cells: Array) -> Array:
    """Return the mask of those of the `cells` that have too many mitochondrial counts."""
    symbols = gene_names(expression.var, symbol_column(expression.var))
    mitochondrial = np.flatnonzero(symbols.str.upper().str.match(r"(.*_)?MT[-:]"))
    if not len(mitochondrial):
        return np.zeros_like(cells)
    shares = expression.totals(mitochondrial) / totals.clip(1e-12)
    median = np.median(shares[cells])
    # The factor makes it the standard deviation of a normal distribution.
    deviation = 1.4826 * np.median(np.abs(shares[cells] - median))
    return np.asarray(cells & (shares > max(median + _MAX_MADS * deviation, _MAX_MITOCHONDRIAL)))
