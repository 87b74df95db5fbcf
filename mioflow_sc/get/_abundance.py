"""`get.abundance`."""

from __future__ import annotations

import pandas as pd
from anndata import AnnData

from .._data import keys
from .._data.results.descent.lineages import labelled
from .._data.results.evidence import shares
from .._data.store.fit import Fit


def abundance(
    adata: AnnData, cluster_key: str, *, groupby: str | None = None, key: str = keys.DEFAULT
) -> pd.DataFrame:
    """Return the share of each cell type among the cells of each sampled time.

    These are the shares that were observed, which follow what dissociation and sorting let
    through. :func:`~mioflow_sc.tl.compare_abundance` tests whether two conditions differ in them.

    Parameters
    ----------
    adata
        A fitted AnnData.
    cluster_key
        Column of `obs` with the cell types. Cells without a label count as `"unlabelled"`.
    groupby
        Column of `obs`, such as the conditions, whose groups are counted apart. By default all
        cells are one group, `"all"`.
    key
        Name of the fit.

    Returns
    -------
    The columns `time`, `group`, `cluster`, `share`, its 95% interval from `ci_lower` to
    `ci_upper`, and `n_cells`. `attrs["replication"]` is `"replicate"` if the intervals allow for
    the spread between replicates. If it is `"cell"`, they speak of these samples only.
    """
    fit = Fit(adata, key)
    return shares.abundance(fit, cluster_key, labelled(fit, groupby))
