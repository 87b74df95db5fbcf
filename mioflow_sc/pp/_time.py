"""`pp.parse_time` and `pp.bin_time`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._anndata import slots
from .._anndata.columns import numbers
from .._anndata.times import read_times, time_column
from .._utils.messages import warn


def parse_time(
    adata: AnnData, time_key: str, *, times: Mapping[Any, float] | None = None
) -> pd.Series:
    """Read each cell's time, as :func:`~mioflow_sc.tl.fit` will.

    Numbers, labels such as `'day 2'`, `'E8.5'` or `'24hpf'`, ranges, mixed units and dates are
    understood. Labels with more than one reading are refused.

    Parameters
    ----------
    adata
        Annotated cells.
    time_key
        Column of `obs` that says when each cell was sampled.
    times
        Numbers for some or all of the labels.

    Returns
    -------
    The time of each cell, NaN where it has none.
    """
    cell_times, _ = read_times(adata, time_key, times)
    return pd.Series(cell_times, index=adata.obs_names, name=time_key)


def bin_time(adata: AnnData, key: str, *, n_bins: int = 5, key_added: str = "time_bin") -> None:
    """Make time points from a continuous column, such as pseudotime.

    Parameters
    ----------
    adata
        Annotated cells.
    key
        Numeric column of `obs`.
    n_bins
        Number of time points, each with about equally many cells.
    key_added
        Name of the new column.

    Returns
    -------
    Sets `obs[key_added]` to the median of each cell's bin, so that time keeps its unit and its
    spacing. Cells without a finite value get NaN.
    """
    if n_bins < 2:
        raise ValueError(f"n_bins must be at least 2, not {n_bins}.")
    column = time_column(adata, key)
    try:
        values = pd.Series(numbers(column))
    except (TypeError, ValueError) as error:
        raise ValueError(f"adata.obs[{key!r}] must hold numbers to be binned.") from error
    values = values.where(np.isfinite(values))
    if values.nunique() < 2:
        raise ValueError(f"adata.obs[{key!r}] needs at least two different finite values.")
    # Tied values share a rank, so they stay in one bin.
    bins = np.ceil((values.rank() - 0.5) / values.count() * n_bins)
    binned = values.groupby(bins).transform("median")
    if binned.nunique() < n_bins:
        warn(f"adata.obs[{key!r}] has so many ties that there are only {binned.nunique()} bins.")
    slots.write(slots.writable(adata), {("obs", key_added): binned.to_numpy()})
