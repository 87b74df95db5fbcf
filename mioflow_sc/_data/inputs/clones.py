"""Clone barcodes."""

from __future__ import annotations

import re
from itertools import pairwise

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._core.arrays import Array, members
from ..._core.snapshots import Course
from ..messages import info, listing, warn
from .columns import groups_of

_MANY_CLONES = 10
_KIN = 3
"""Standard errors by which real clone mates are more alike than strangers."""
_GIANT = 3
"""A label with so many times the cells of the next largest may be no clone."""
_NO_CLONE = re.compile(
    r"-1(\.0)?|-|none|null|false|missing|un(assigned|barcoded|known|labell?ed)"
    r"|not?[ _.-]?(assigned|barcode|bc|clone|clonotype|detected|lineage)d?",
    re.IGNORECASE,
)


def read_clones(adata: AnnData, clone_key: str) -> pd.Categorical:
    """Return each cell's clone, or NaN."""
    codes, names = groups_of(adata, clone_key)
    if none := [code for code, name in enumerate(names) if _NO_CLONE.fullmatch(name.strip())]:
        codes = np.where(np.isin(codes, none), -1, codes)
        info(f"    taking {listing(names[code] for code in none)} for no clone")
    sizes = np.bincount(codes[codes >= 0], minlength=2)
    second, largest = np.sort(sizes)[-2:]
    giant = largest > sizes.sum() / 2 or largest > max(_GIANT * second, sizes.sum() / 20)
    if np.count_nonzero(sizes) > _MANY_CLONES and giant:
        warn(
            f"{largest / sizes.sum():.0%} of the cells with a clone in adata.obs[{clone_key!r}] "
            f"have {names[sizes.argmax()]!r}, far more than any other. If that stands for no "
            "clone, set it to NaN."
        )
    return pd.Categorical.from_codes(codes, pd.Index(names, dtype=object))


def warn_of_renumbering(
    clones: pd.Categorical, key: str, points: Array, courses: list[Course], replicates: Array | None
) -> None:
    """Warn if the clones' numbers seem to start again at each time, or in each replicate.

    They then run from 1 without gaps in every sample, and equal numbers are no more alike than any.
    """
    found = clones.categories.astype(str).str.extract(r"^\D*(\d{1,9})(?:\.0)?$")[0]
    numbers = np.append(found.astype(float).to_numpy(), np.nan)[clones.codes]
    splits = {"time": [pair for course in courses for pair in pairwise(course.cells)]}
    if replicates is not None:
        samples = (cells for course in courses for cells in course.cells)
        parts = ([own[replicates[own] == r] for r in np.unique(replicates[own])] for own in samples)
        splits["replicate"] = [pair for own in parts for pair in pairwise(own)]
    for unit, pairs in splits.items():
        groups = [cells for pair in pairs for cells in pair]
        if unit == "replicate" and replicates is not None:
            groups = [np.flatnonzero(replicates == r) for r in {replicates[g[0]] for g in groups}]
        if pairs and all(_counts_up(numbers[cells]) for cells in groups):
            products = np.concatenate([_likeness(clones.codes, points, *pair) for pair in pairs])
            if abs(products.sum()) < _KIN * np.linalg.norm(products):
                warn(
                    f"The clones of adata.obs[{key!r}] seem to be numbered anew for each {unit}: "
                    "cells that share a number across them are no more alike than strangers. Such "
                    "false kin mislead the fates. Name clones by their barcodes, or put the "
                    f"{unit} in front of each number."
                )
                return


def _counts_up(numbers: Array) -> bool:
    seen = np.unique(numbers[~np.isnan(numbers)])
    return bool(len(seen) > _MANY_CLONES and len(seen) >= 0.9 * seen[-1])


def _likeness(clones: Array, points: Array, *samples: Array) -> Array:
    """Return, for each clone, the inner product of its offsets from the means of two samples."""
    offsets = []
    for cells in samples:
        table = members(clones[cells], int(clones.max()) + 1)
        sums = table @ (points[cells] - points[cells].mean(axis=0))
        offsets.append(sums / np.sqrt(table.sum(axis=1).clip(1))[:, None])
    return np.asarray((offsets[0] * offsets[1]).sum(axis=1))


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
