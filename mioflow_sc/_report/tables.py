"""Tables on the page. The first rows are in its text, and tables.js reads all from their CSV."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral, Real
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from .._utils.arrays import Array
from .._utils.files import table_text
from .pictures import data_url

_SHOWN_ROWS = 500
"""Rows that a table shows at a time. Bounds the time that a browser takes."""
_PRINTED_ROWS = 24
"""Rows of a table that are printed: half a page."""
_PAGE_ROWS = 30_000
"""Rows that the long tables of a page hold together. Bounds their size to about 3 MB."""
_HEADINGS = {
    "n_cells": "cells",
    "pvalue": "p",
    "pvalue_adj": "adjusted p",
    "ci_lower": "95% from",
    "ci_upper": "95% to",
    "log2_fold_change": "log₂ fold change",
    "peak_time": "peak",
    "first_time": "from",
    "last_time": "until",
    "next_time": "next time",
    "reference_time": "time of the reference",
    "beyond": "only a bound",
    "median_total": "median total",
    "few_counts": "few counts",
    "w1": "W1",
    "energy": "energy distance",
}
"""What the page calls some columns. The saved file has the names that the functions give them."""


class Entry(NamedTuple):
    """An entry of a table."""

    text: str = ""
    genes: Sequence[str] = ()


class Column(NamedTuple):
    """A heading, and the kind of entry below it: "gene", "number", "flag" or "text"."""

    heading: str
    kind: str


@dataclass
class Table:
    """A table that can be read, sorted, filtered and saved. The most important rows come first."""

    kind: ClassVar[str] = "table"
    name: str
    caption: str
    frame: pd.DataFrame
    gene_column: str | None = None
    """The column whose entries lead to the genes' trends. Each is a name, or a tuple of them."""
    by: str | None = None
    """A column of groups, such as lineages, that each have their own first rows."""
    n_left_out: int = 0
    """Rows for which the page has no room."""
    most_shown: ClassVar[int] = _SHOWN_ROWS
    most_printed: ClassVar[int] = _PRINTED_ROWS

    @property
    def ranks(self) -> Array:
        """The place of each row in its group, from 0."""
        if self.by is None:
            return np.arange(len(self.frame))
        return np.asarray(self.frame.groupby(self.by, observed=True).cumcount())

    def first(self, n: int) -> Array:
        """Return the positions of `n` rows, which the groups take turns to give."""
        return np.sort(self.ranks.argsort(kind="stable")[:n])

    @cached_property
    def columns(self) -> list[Column]:
        kinds = {"b": "flag", "i": "number", "u": "number", "f": "number"}
        return [
            Column(
                _HEADINGS.get(name, name),
                "gene" if name == self.gene_column else kinds.get(dtype.kind, "text"),
            )
            for name, dtype in self.frame.dtypes.items()
        ]

    @property
    def rows(self) -> list[tuple[int, bool, list[Entry]]]:
        """The rows that show at first: the position of each, whether it prints, and its entries."""
        shown = self.first(_SHOWN_ROWS)
        printed = np.isin(shown, self.first(_PRINTED_ROWS))
        values = self.frame.iloc[shown].itertuples(index=False)
        entries = [list(map(_entry, row, self.columns)) for row in values]
        return list(zip(shown.tolist(), printed.tolist(), entries, strict=True))

    @property
    def genes(self) -> list[tuple[int, str]]:
        """The genes that show at first, each after its rank."""
        ranks = self.ranks
        return [
            (ranks[position], gene)
            for position, _, entries in (self.rows if self.gene_column else [])
            for entry in entries
            for gene in entry.genes
        ]

    @property
    def source(self) -> str:
        """The data URL of a CSV. Its byte-order mark tells a spreadsheet that it is UTF-8."""
        flat = self.frame.copy()
        if self.gene_column:
            names = flat[self.gene_column]
            flat[self.gene_column] = [", ".join(x) if isinstance(x, tuple) else x for x in names]
        return data_url("text/csv", table_text(flat, float_format="%.6g").encode("utf-8-sig"))


def shorten(tables: list[Table]) -> None:
    """Cut the longest tables, until the page has room for all."""
    long = sorted((t for t in tables if len(t.frame) > _SHOWN_ROWS), key=lambda t: len(t.frame))
    room = _PAGE_ROWS
    for done, table in enumerate(long):
        # What a shorter table leaves of its share goes to the longer ones.
        kept = table.first(max(room // (len(long) - done), _SHOWN_ROWS))
        table.n_left_out = len(table.frame) - len(kept)
        table.frame = table.frame.iloc[kept]
        room -= len(kept)


def _entry(value: Any, column: Column) -> Entry:
    """Format a value for the page, as tables.js does. The saved CSV has more digits."""
    if column.kind == "gene":
        return Entry(genes=value if isinstance(value, tuple) else [value])
    if pd.isna(value):
        return Entry()
    if column.kind == "flag":
        return Entry("yes" if value else "no")
    if not isinstance(value, Real):
        return Entry(str(value))
    whole = isinstance(value, Integral) or 1000 <= abs(float(value)) < 1e9
    return Entry(f"{value:,.0f}" if whole else f"{value:.3g}")
