"""The labels that a demultiplexer gives to the cells that it could not assign."""

from __future__ import annotations

import re

import numpy as np
from anndata import AnnData

from ..._core.arrays import Array
from ..messages import listing, warn
from .columns import categories

_NON_CALL = re.compile(
    r"(doublet|multiplet)s?|ambiguous|un(assigned|classified|determined|known|mapped|tagged)"
    r"|not?[ _.-]?(assigned|call(ed)?)",
    re.IGNORECASE,
)
_EMPTY = re.compile(r"negatives?|blanks?|empty|dbl|amb", re.IGNORECASE)
"""These are non-calls too, but may also name a control or a drug."""
_PAIR = re.compile(r"[_/,;|+]")


def without_non_calls(adata: AnnData, key: str, times: Array, *, replicates: bool) -> Array:
    """Take the time from the cells that are doublets, or have no hashtag, in a column."""
    codes, labels = categories(adata, key)
    sizes = np.bincount(codes[(codes >= 0) & ~np.isnan(times)], minlength=len(labels))
    counts = {label: int(size) for label, size in zip(labels, sizes, strict=True) if size}
    found = [label for label in counts if _NON_CALL.fullmatch(label.strip())]
    if replicates:
        found += [label for label in counts if _is_pair(label, counts)]
    for label in (label for label in counts if _EMPTY.fullmatch(label.strip())):
        others = [size for name, size in counts.items() if name != label and name not in found]
        if replicates or found or (len(others) > 1 and counts[label] < min(others) / 2):
            found.append(label)
    if not found or len(found) == len(counts):
        return times
    out = np.isin(codes, [labels.index(label) for label in found]) & ~np.isnan(times)
    warn(
        f"{out.sum():,} cells have {listing(found)} in adata.obs[{key!r}], as a demultiplexer "
        "calls those that it cannot assign. They sit out, and their results are NaN. If that is "
        f"the name of a real {'replicate' if replicates else 'condition'}, rename it."
    )
    return np.where(out, np.nan, times)


def _is_pair(label: str, counts: dict[str, int]) -> bool:
    """Whether a label joins two far commoner ones, as Seurat and souporcell name a doublet."""
    halves = ((label[: mark.start()], label[mark.end() :]) for mark in _PAIR.finditer(label))
    return any(
        a != b and 2 * counts[label] < min(counts.get(a, 0), counts.get(b, 0)) for a, b in halves
    )
