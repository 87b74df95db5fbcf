"""Names for groups of cells, from the genes that set them apart."""

from __future__ import annotations

import numpy as np
import pandas as pd
from anndata.utils import make_index_unique
from scipy import sparse

from ...._core.arrays import Array, members
from ...inputs.blend import Weights
from ...inputs.expression import has_matrix
from ...inputs.genes import gene_names, symbol_column
from ...store.fit import Fit

_MARKERS = 2


def marker_names(fit: Fit, codes: Array, gene_symbols: str | None) -> list[str]:
    """Name each group by the genes in which it most exceeds all others, or else by a number.

    `codes` is each cell's group or −1. A single group is set against all other cells.
    """
    n_groups = codes.max() + 1
    names = [f"state {code + 1}" for code in range(n_groups)]
    if not (has_matrix(fit.adata) or fit.adata.raw is not None or "layer" in fit.params):
        return names
    expression = fit.expression()
    genes = gene_names(expression.var, gene_symbols or symbol_column(expression.var))
    held = members(np.where(fit.timed & (codes < 0), 1, codes) if n_groups == 1 else codes)
    weights = sparse.csr_array((held / held.sum(axis=1)[:, None]).T)
    means, squares = np.nan_to_num(expression.sums(Weights(weights), None)[:2])
    variances = (squares - means**2).clip(0)
    for code in range(n_groups):
        others = np.delete(means, code, axis=0)
        spread = np.sqrt(variances[code] + variances.mean(axis=0) + 0.1 * variances.mean() + 1e-12)
        lead = (means[code] - (others.max(axis=0) + others.mean(axis=0)) / 2) / spread
        best = (-lead).argsort(kind="stable")[:_MARKERS]
        names[code] = " ".join(f"{gene}+" for gene in genes[best[lead[best] > 0]]) or names[code]
    return list(make_index_unique(pd.Index(names), " "))
