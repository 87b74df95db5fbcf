"""From a table of cells by features to an AnnData."""

from __future__ import annotations

import csv
import io
import re
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData

from .._io.text import decode, split

_GLUE = "\x1f"
_MISSING = {"", "na", "nan", "n/a", "#n/a", "null", "none"}
_NAMES = re.compile(r"|unnamed: 0|\.\.\.1|(cell|row)?[ _.]?(ids?|names?)|cells?|barcodes?|index")
_OTHER_MARK = {".": ",", ",": "."}
_NUMBER = {
    mark: re.compile(
        rf"[-+]?((\d+|[1-9]\d{{0,2}}([{other}'\u2019\s]\d{{3}})+)([{mark}]\d*)?|[{mark}]\d+)"
        r"([eE][-+]?\d+)?"
    )
    for mark, other in _OTHER_MARK.items()
}


def read_table(
    path: Path, time_key: str, metadata: list[str], encoding: str | None, decimal: str | None
) -> AnnData:
    """Read numeric columns as features, and the time, `metadata` and text columns as `obs`."""
    if decimal not in (None, *_OTHER_MARK):
        raise ValueError(f"--decimal must be '.' or ',', not {decimal!r}.")
    try:
        adata = _read(decode(path, encoding), [time_key, *metadata], decimal)
    except ValueError as error:
        raise ValueError(f"Cannot read {path}: {error}") from error
    if scanpy := sys.modules.get("scanpy"):
        shown = ", ".join(adata.var_names[:8]) + (", ..." if adata.n_vars > 8 else "")
        scanpy.logging.info(
            f"read {adata.n_obs:,} cells with {adata.n_vars:,} features ({shown}); "
            f"not features: {', '.join(adata.obs)}"
        )
    return adata


def _read(text: str, labels: list[str], decimal: str | None) -> AnnData:
    header, separator, rows = split(text.replace(_GLUE, " "), labels[0])
    places = {label: _place(header, label) for label in labels}
    kept = {*places.values(), *([0] if _NAMES.fullmatch(header[0].lower()) else [])}
    lines, records, texts = [], [], []
    for line, fields in rows:
        lines.append(line)
        texts.append({place: fields[place] for place in kept})
        for place in kept:
            fields[place] = "0"
        records.append(_GLUE.join(fields).replace("\n", " ").replace("−", "-"))
    body = "\n".join(records)
    decimal = decimal or _decimal_mark(body, separator)
    table = pd.read_csv(
        io.StringIO(body),
        sep=_GLUE,
        header=None,
        decimal=decimal,
        quoting=csv.QUOTE_NONE,
        na_filter=False,
        low_memory=False,
    ).set_axis(lines)

    written = pd.DataFrame(texts, index=lines)
    obs = {label: _label(written[place], decimal) for label, place in places.items()}
    names = written[0] if 0 in kept - set(places.values()) else None
    features = {}
    for place, name in enumerate(header):
        if place in kept or not (name or (table[place] != "").any()):
            continue
        if not name:
            raise ValueError(f"column {place + 1} has no name. Give it one, or remove it.")
        values = _numbers(table[place], name, decimal)
        if place == 0 and _identifies(table[0], values):
            names = table[0]
        elif values is None:
            obs[name] = _label(table[place].astype(str), decimal)
        else:
            features[place] = values
    if not features:
        raise ValueError("it has no column of numbers apart from the time.")
    index = pd.Index(range(1, len(lines) + 1) if names is None else names).astype(str).rename(None)
    return AnnData(
        np.column_stack(list(features.values())).astype(np.float32),
        obs=pd.DataFrame(obs).set_axis(index),
        var=pd.DataFrame(index=[header[place] for place in features]),
    )


def _place(header: list[str], name: str) -> int:
    found = [i for i, field in enumerate(header) if field == name] or [
        i for i, field in enumerate(header) if field.casefold() == name.casefold()
    ]
    if len(found) != 1:
        raise ValueError(f"it must have one column {name!r}, and it has {len(found)}.")
    return found[0]


def _decimal_mark(body: str, separator: str) -> str:
    """Take the mark of the first number that has only one reading."""
    example = None
    for match in re.finditer(
        rf"(?<![^{_GLUE}\n])[-+]?[\d.,]*\d[.,]\d[-+\d.,eE]*(?![^{_GLUE}\n])", body
    ):
        marks = [mark for mark, number in _NUMBER.items() if number.fullmatch(match[0])]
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
    if not _NUMBER[decimal].fullmatch(text):
        return np.nan
    return float(re.sub(rf"[^-+\deE{decimal}]", "", text).replace(",", "."))


def _numbers(column: pd.Series, name: str, decimal: str) -> pd.Series | None:
    """Return a column's numbers, or None if it is text. A column of mostly numbers is no text."""
    values = column
    if column.dtype.kind not in "iuf":
        column = column.astype(str)
        distinct = column.unique()
        values = column.map({text: _number(text, decimal) for text in distinct})
        numeric = [text for text in distinct if any(n.fullmatch(text) for n in _NUMBER.values())]
        present = column[~column.str.lower().isin(_MISSING)]
        if not present.isin(numeric).mean() >= 0.5:
            return None
    if len(broken := column[~(values.abs() <= np.finfo(np.float32).max)]):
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
    return column.mask(column.isin(["", "NA", "#N/A", "NaN"])).astype("category")


def _identifies(column: pd.Series, values: pd.Series | None) -> bool:
    """Whether the first column names or counts the rows."""
    if values is None:
        return bool(column.is_unique)
    return values.iloc[0] in (0, 1) and bool((values.diff().iloc[1:] == 1).all())
