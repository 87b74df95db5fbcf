"""Sentences for the page, whose reader need not know Python."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence

import pandas as pd

from .._anndata.keys import SIGNIFICANCE_LEVEL

_SENTENCE_END = re.compile(r"(?<=\.) (?=[A-Z'“\d])")
_NAMED_SLOT = re.compile(r"""(?:adata\.)?(?:obs|obsm|layers)\[(['"])(.*?)\1\]""")
"""Such as adata.obs['day']."""
_TERMS = {
    r"adata\.(raw\.)?X\b": "the matrix",
    r"adata\.obs\b": "the table of cells",
    r"\bNaN\b": "missing",
}
"""Patterns of Python's words in our messages, and what the page says instead."""
_CODE = re.compile(r"\b(mf|sc|adata)\.\w|\b[a-z_]+=| = |AnnData")
_ARGUMENT = re.compile(r"\b([a-z_]+)=")


def counted(n: int, noun: str) -> str:
    """Return a number with its noun."""
    return f"{n:,} {noun}{'' if n == 1 else 's'}"


def in_words(names: Sequence[str], most: int = 6) -> str:
    """Join some names as a sentence does."""
    parts = list(names) if len(names) <= most else [*names[:most], f"{len(names) - most} more"]
    return " and ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))


def is_significant(tested: pd.DataFrame) -> pd.Series:
    """Return the mask of the rows that a test calls. Those that were not tested are not."""
    return tested["pvalue_adj"] < SIGNIFICANCE_LEVEL


def plain(message: str) -> str:
    """Reword a warning or an error for the page, without its advice on what to type."""
    text = _NAMED_SLOT.sub(r"“\2”", message)
    for pattern, words in _TERMS.items():
        text = re.sub(pattern, words, text)
    first, *others = _SENTENCE_END.split(re.sub("^the ", "The ", text))
    return " ".join([first, *(sentence for sentence in others if not _CODE.search(sentence))])


def within_options(message: str, options: Collection[str]) -> str:
    """Drop a message's advice to pass an argument that is not among the `options`.

    Advice that says which function takes the argument stays.
    """
    first, *others = _SENTENCE_END.split(message)
    usable = (s for s in others if "mf." in s or set(_ARGUMENT.findall(s)) <= set(options))
    return " ".join([first, *usable])
