"""Clone barcodes."""

from __future__ import annotations

from itertools import pairwise

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._core.snapshots import Course
from ..messages import info, warn
from .columns import groups_of

_MANY_CLONES = 10


def read_clones(adata: AnnData, clone_key: str) -> pd.Categorical:
    """Return each cell's clone, or NaN."""
    codes, names = groups_of(adata, clone_key)
    sizes = np.bincount(codes[codes >= 0], minlength=1)
    if np.count_nonzero(sizes) > _MANY_CLONES and sizes.max() > sizes.sum() / 2:
        warn(
            f"Most cells with a clone in adata.obs[{clone_key!r}] have {names[sizes.argmax()]!r}. "
            "If that stands for no clone, set it to NaN."
        )
    return pd.Categorical.from_codes(codes, pd.Index(names, dtype=object))


def report_links(clones: pd.Categorical, clone_key: str, courses: list[Course]) -> None:
    """Say how many clones can guide descent."""
    shared = [
        np.intersect1d(clones.codes[earlier], clones.codes[later])
        for course in courses
        for earlier, later in pairwise(course.cells)
    ]
    if count := len(np.setdiff1d(np.concatenate(shared), -1)):
        info(f"    {count:,} clones have cells at two neighbouring times")
    else:
        warn(
            f"No clone of adata.obs[{clone_key!r}] has cells at two neighbouring times, so clones "
            "do not change this fit."
        )
