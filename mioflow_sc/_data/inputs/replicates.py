"""Biological replicates, and how they are spread over times and conditions."""

from __future__ import annotations

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._core.arrays import Array
from ..._core.snapshots import SHARED
from ..messages import info, warn
from .columns import groups_of

_FEWEST_CELLS = 2


def read_replicates(adata: AnnData, key: str, times: Array, conditions: Array) -> pd.Categorical:
    """Return each cell's replicate, and log the design."""
    (codes, names), timed = groups_of(adata, key), ~np.isnan(times)
    if unlabelled := int((codes[timed] < 0).sum()):
        raise ValueError(
            f"{unlabelled} cells with a time have no replicate in adata.obs[{key!r}]. Give them "
            "one, or remove them."
        )
    count = len(np.unique(codes[timed]))
    if timed.sum() < _FEWEST_CELLS * count:
        raise ValueError(
            f"adata.obs[{key!r}] has {count:,} labels for {timed.sum():,} cells. replicate_key "
            "names the donor, animal or experiment that many cells come from."
        )
    if count == 1:
        warn(f"adata.obs[{key!r}] has one replicate only, so cells stay the units of all tests.")
    else:
        info(f"    replicates: {describe(codes[timed], times[timed], conditions[timed])}")
    return pd.Categorical.from_codes(codes, pd.Index(names, dtype=object))


def describe(replicates: Array, times: Array, conditions: Array) -> str:
    """Word the design of some cells."""
    table = pd.DataFrame({"replicate": replicates, "time": times, "condition": conditions})
    table = table.drop_duplicates()
    n_times = table.groupby("replicate")["time"].nunique()
    words = [f"{len(n_times)}"]
    if table["time"].nunique() > 1:
        words.append(_how(n_times > 1, "paired across times", "new at each time"))
    # Cells from before the conditions parted belong to none of them.
    later = table[table["condition"] != SHARED]
    if later["condition"].nunique() > 1:
        shared = later.groupby("replicate")["condition"].nunique() > 1
        words.append(_how(shared, "paired across conditions", "unpaired between conditions"))
    series = later.groupby(["condition", "replicate"]).size()
    missing = series.lt(later.groupby("condition")["time"].nunique(), level="condition")
    if (n_times > 1).any() and (count := missing.groupby("replicate").any().sum()):
        words.append(f"{count} missing at some times")
    return ", ".join(words)


def _how(recurring: pd.Series, paired: str, unpaired: str) -> str:
    return paired if recurring.all() else f"partly {paired}" if recurring.any() else unpaired
