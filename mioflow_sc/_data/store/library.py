"""Whether the counts behind a fit's size factors are still those in the matrix."""

from __future__ import annotations

import json

import numpy as np

from ..._core.arrays import Array
from ..inputs.expression import Expression


def dump_library(expression: Expression | None) -> str:
    """Describe the counts that were fitted, as JSON."""
    if expression is None or expression.size_factors is None:
        return "{}"
    sample, factors = expression.sample, expression.size_factors
    return json.dumps(
        {"n_genes": sample.n_columns, "whole": sample.whole, "median": _median(expression, factors)}
    )


def has_changed(expression: Expression, factors: Array, library: str) -> bool:
    """Judge by the first tile. A subset of the cells or of the genes is no change."""
    sample, then = expression.sample, json.loads(library)
    if then.get("whole") and not sample.whole:
        return True
    if sample.n_read < sample.n_columns:
        return False
    own, filled = factors[sample.rows], sample.totals > 0
    if then.get("n_genes") == sample.n_columns and then["median"]:
        return not np.allclose(sample.totals[filled], then["median"] * own[filled], rtol=1e-3)
    return bool(sample.one_total and np.ptp(own[filled]) > 1e-3)


def _median(expression: Expression, factors: Array) -> float | None:
    """Return the total that has a size factor of 1, if the first tile holds whole cells."""
    sample = expression.sample
    if sample.n_read < sample.n_columns or not sample.totals.any():
        return None
    return float((sample.totals / factors[sample.rows]).max())
