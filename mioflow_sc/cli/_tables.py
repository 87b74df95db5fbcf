"""From a table of cells by features to an AnnData."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData

from .._io.text import MISSING_LABELS, Row, decode, split
from .._utils.messages import info

_UNIT_SEPARATOR = "\x1f"
"""ASCII's separator of fields. pandas is given the rows with this one, which needs no quoting."""
_MISSING_NUMBERS = {"", "na", "nan", "n/a", "#n/a", "null", "none"}
"""Entries that say nothing on whether a column is numeric, in lower case."""
_ROW_NAMES = re.compile(
    r"|unnamed: 0|\.\.\.1|(cell|row)?[ _.]?(ids?|names?)|cells?|barcodes?|index"
)
"""Headers, in lower case, of a first column that names the cells. The empty one is among them."""
_NUMBER_PATTERNS = {
    mark: re.compile(
        rf"[-+]?((\d+|[1-9]\d{{0,2}}([{other}'\u2019\s]\d{{3}})+)([{mark}]\d*)?|[{mark}]\d+)"
        r"([eE][-+]?\d+)?"
    )
    for mark, other in ((".", ","), (",", "."))
}
"""A number, for each decimal mark. The other mark, an apostrophe or a space may group thousands."""


def read_table(
    path: Path, time_key: str, metadata: list[str], encoding: str | None, decimal: str | None
) -> AnnData:
    """Read numeric columns as features, and the time, `metadata` and text columns as `obs`."""
    if decimal not in (None, *_NUMBER_PATTERNS):
        raise ValueError(f"--decimal must be '.' or ',', not {decimal!r}.")
    try:
        adata = _read(decode(path, encoding), [time_key, *metadata], decimal)
    except ValueError as error:
        raise ValueError(f"Cannot read {path}: {error}") from error
    shown = ", ".join(adata.var_names[:8]) + (", ..." if adata.n_vars > 8 else "")
    info(
        f"read {adata.n_obs:,} cells with {adata.n_vars:,} features ({shown}); "
        f"not features: {', '.join(adata.obs)}"
    )
    return adata


def _read(text: str, labels: list[str], decimal: str | None) -> AnnData:
    """Read a table's text. `labels` are the columns that are no features, with the time first."""
    header, separator, rows = split(text.replace(_UNIT_SEPARATOR, " "), labels[0])
    positions = {label: _position(header, label) for label in labels}
    verbatim = set(positions.values())
    has_row_names = 0 not in verbatim and _ROW_NAMES.fullmatch(header[0].lower())
    if has_row_names:
        verbatim.add(0)
    written, body = _set_aside(rows, verbatim)
    decimal = decimal or _decimal_mark(body, separator)
    # pandas parses plain numbers quickly. A column with anything else comes back as text.
    table = pd.read_csv(
        io.StringIO(body),
        sep=_UNIT_SEPARATOR,
        header=None,
        decimal=decimal,
        quoting=csv.QUOTE_NONE,
        na_filter=False,
        low_memory=False,
    ).set_axis(written.index)

    obs = {label: _label(written[position], decimal) for label, position in positions.items()}
    cell_names = written[0] if has_row_names else range(1, len(table) + 1)
    features = {}
    for position, name in enumerate(header):
        if position in verbatim:
            continue
        column = table[position]
        if not name:
            if (column == "").all():  # A separator at the end of each line leaves such a column.
                continue
            raise ValueError(f"column {position + 1} has no name. Give it one, or remove it.")
        values = _numbers(column, name, decimal)
        if position == 0 and _identifies(column, values):
            cell_names = column
        elif values is None:
            obs[name] = _label(column.astype(str), decimal)
        else:
            features[position] = values
    if not features:
        raise ValueError("it has no column of numbers apart from the time.")
    return AnnData(
        np.column_stack(list(features.values())).astype(np.float32),
        obs=pd.DataFrame(obs).set_axis(pd.Index(cell_names).astype(str).rename(None)),
        var=pd.DataFrame(index=[header[position] for position in features]),
    )


def _set_aside(rows: Iterable[Row], positions: set[int]) -> tuple[pd.DataFrame, str]:
    """Return some columns as they were written, by line, and the rows with 0 in their place.

    So a label such as '01' or '1,5' is not parsed, and has no say in the decimal mark.
    """
    written = {}
    records = []
    for line, fields in rows:
        written[line] = {position: fields[position] for position in positions}
        for position in positions:
            fields[position] = "0"
        records.append(_UNIT_SEPARATOR.join(fields).replace("\n", " ").replace("−", "-"))
    return pd.DataFrame(list(written.values()), index=list(written)), "\n".join(records)


def _position(header: list[str], name: str) -> int:
    """Find a column by its exact name, or else regardless of case."""
    matches = [i for i, field in enumerate(header) if field == name]
    if not matches:
        matches = [i for i, field in enumerate(header) if field.casefold() == name.casefold()]
    if len(matches) != 1:
        raise ValueError(f"it must have one column {name!r}, and it has {len(matches)}.")
    return matches[0]


def _decimal_mark(body: str, separator: str) -> str:
    """Take the mark of the first number that has only one reading."""
    # A whole field that has a point or a comma between two digits.
    inside = rf"[^{_UNIT_SEPARATOR}\n]"
    marked_number = rf"(?<!{inside})[-+]?[\d.,]*\d[.,]\d[-+\d.,eE]*(?!{inside})"
    example = None
    for match in re.finditer(marked_number, body):
        marks = [mark for mark, number in _NUMBER_PATTERNS.items() if number.fullmatch(match[0])]
        if len(marks) == 1:
            return marks[0]
        # Only the countries that separate fields by semicolons group thousands with a point.
        if marks and ("," in match[0] or separator == ";"):
            example = match[0]
    if example is not None:
        raise ValueError(
            f"the mark in {example!r} may stand for decimals or for thousands. "
            "Name the decimal mark with --decimal."
        )
    return "."


def _number(text: str, decimal: str) -> float:
    """Parse a number whose thousands may be grouped. Anything else is NaN."""
    if not _NUMBER_PATTERNS[decimal].fullmatch(text):
        return np.nan
    return float(re.sub(rf"[^-+\deE{decimal}]", "", text).replace(",", "."))


def _numbers(column: pd.Series, name: str, decimal: str) -> pd.Series | None:
    """Return a column's numbers, or None if it is text. A column of mostly numbers is no text."""
    values = column
    if column.dtype.kind not in "iuf":
        column = column.astype(str)
        distinct = column.unique()
        values = column.map({text: _number(text, decimal) for text in distinct})
        # A number with the wrong mark counts too, so that it is reported below.
        patterns = _NUMBER_PATTERNS.values()
        numeric = [text for text in distinct if any(number.fullmatch(text) for number in patterns)]
        present = column[~column.str.lower().isin(_MISSING_NUMBERS)]
        if present.empty or present.isin(numeric).mean() < 0.5:
            return None
    broken = column[~(values.abs() <= np.finfo(np.float32).max)]  # NaN fails the comparison too.
    if len(broken):
        raise ValueError(
            f"line {broken.index[0]} has {str(broken.iloc[0])!r} in column {name!r}, where a "
            f"number with the decimal mark {decimal!r} belongs ({len(broken)} such values). "
            "Correct them, or pass --metadata if the column is no feature."
        )
    return values


def _label(column: pd.Series, decimal: str) -> pd.Series:
    """Keep a column as text, in which numbers have a decimal point and missing values are NaN."""
    if decimal == ",":
        column = column.str.replace(r"^([-+]?\d+),(\d+)$", r"\1.\2", regex=True)
    return column.mask(column.isin(MISSING_LABELS)).astype("category")


def _identifies(column: pd.Series, values: pd.Series | None) -> bool:
    """Whether the first column names or counts the rows."""
    if values is None:
        return bool(column.is_unique)
    return values.iloc[0] in (0, 1) and bool((values.diff().iloc[1:] == 1).all())
