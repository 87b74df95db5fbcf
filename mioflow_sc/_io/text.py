"""Splitting delimited text (CSV, TSV and GMT) into fields, however it was saved."""

from __future__ import annotations

import csv
import gzip
import io
import os
import re
import warnings
import zlib
from collections.abc import Iterator
from itertools import islice, pairwise
from pathlib import Path

import chardet
import pandas as pd

from .._utils.messages import warn

MISSING_LABELS = ("", "NA", "#N/A", "NaN")
"""What R, Excel and pandas write or read for a missing label."""
_ENCODINGS = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
"""Those that spreadsheets and R write. Others cannot be told apart in a table of numbers."""
_SPREADSHEET_MAGIC = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
"""The first bytes of a zip archive, such as an .xlsx file, and of an .xls file."""
_PLAIN_NUMBER = re.compile(r"(?!-?[1-9]\d{0,2},\d{3}\Z)[-+]?(0|[1-9]\d*)([.,]\d+)?")
"""A number with one reading. That excludes '1,000', which may be 1, and labels such as '01'."""
_WEIGHT = re.compile(r",\s*[-+]?[\d.]+(e[-+]?\d+)?$", re.IGNORECASE)
"""What Enrichr writes after a gene of a set, as in 'HAND2,1.0'."""
_SEPARATORS = ",;\t| "
"""The characters that may separate a table's fields."""
_HEADER_SEARCH_ROWS = 100
"""The header must be within so many rows from the top. A convention."""
_SUMMARY_LABELS = {"total", "totals", "grand total", "sum", "mean", "average", "median"}
"""A row that starts with one of these is a spreadsheet's summary of the others."""

Row = tuple[int, list[str]]
"""The number of a line, and its fields."""


def decode(path: Path, encoding: str | None) -> str:
    """Return the text of a file, which may be gzipped. Without an `encoding`, chardet finds it."""
    data = path.read_bytes()
    if data.startswith(b"\x1f\x8b"):
        try:
            data = gzip.decompress(data)
        except (EOFError, OSError, zlib.error) as error:
            raise ValueError("its gzip compression is damaged or cut off.") from error
    if data.startswith(_SPREADSHEET_MAGIC):
        raise ValueError("it is a spreadsheet or a zip archive. Save it as CSV, TSV or h5ad.")
    if encoding is None:
        found = chardet.detect(data, max_bytes=len(data) + 1, include_encodings=_ENCODINGS)
        text = data.decode(found["encoding"] or "utf-8", "replace")
        if found["encoding"] == "Windows-1252" and not text.isascii():
            warn(
                f"{path} is not UTF-8, and is read as cp1252. If names look wrong, "
                "save it as UTF-8 or pass --encoding."
            )
    else:
        try:
            text = data.decode(encoding)
        except LookupError:
            raise ValueError(f"there is no encoding {encoding!r}. Try utf-8 or cp1252.") from None
        except UnicodeError as error:
            raise ValueError(f"it is not in {encoding}. Name another with --encoding.") from error
    if "\0" in text:
        raise ValueError("it is not text. Save it as CSV, TSV or h5ad, or pass --encoding.")
    # Drop byte-order marks, and the end-of-file character of DOS.
    return text.replace("\ufeff", "").rstrip("\x1a")


def typed(column: pd.Series) -> pd.api.extensions.ExtensionArray:
    """Return a column of text as numbers if all its entries are, and else as categories."""
    column = column.mask(column.isin(MISSING_LABELS))
    labels = column.dropna().unique()
    if len(labels) and all(map(_PLAIN_NUMBER.fullmatch, labels)):
        numbers = pd.to_numeric(column.str.replace(",", "."))
        if numbers.nunique() == len(labels):  # '1.1' and '1.10' are two replicates.
            return numbers.array
    return pd.Categorical(column, labels)


def _rows(text: str, separator: str) -> Iterator[Row]:
    """Yield the rows that hold anything, with their fields trimmed."""
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    try:
        for row in reader:
            if any(fields := [field.strip() for field in row]):
                yield reader.line_num, fields
    except csv.Error as error:
        raise ValueError(
            f"a quotation mark before line {reader.line_num} is not closed."
        ) from error


def split(text: str, column: str) -> tuple[list[str], str, Iterator[Row]]:
    """Return the header, the separator, and rows that are each as long as the header.

    The header is the widest early row that names `column`. Whatever is above it is a title.
    """
    separator, position = _find_header(text, column)
    (_, written), (_, first) = islice(_rows(text, separator), position, position + 2)
    header = written
    if _width(first) == len(written) + 1:  # R leaves the column of row names without a field.
        header = ["", *written]
    rows = islice(_rows(text, separator), position, None)
    return header, separator, _checked(rows, written, len(header))


def _find_header(text: str, column: str) -> tuple[str, int]:
    """Return the separator, and the position of the header among the rows."""
    candidates = []
    for separator in _SEPARATORS:
        try:
            early = list(islice(_rows(text, separator), _HEADER_SEARCH_ROWS))
        except ValueError:
            continue
        for position, ((_, names), (_, below)) in enumerate(pairwise(early)):
            has_column = column.casefold() in map(str.casefold, names)
            if has_column and len(below) >= max(_width(names), 2):
                # Spaces are the last resort, as they also split a title into its words.
                rank = (separator != " ", _width(names), -position)
                candidates.append((rank, separator, position))
    if not candidates:
        start = text.lstrip().partition("\n")[0].partition("\r")[0][:200]
        raise ValueError(
            f"it has no header with a column {column!r} and rows of cells below it. Cells must "
            f"be rows, and --time-key must name a column. The file starts with {start!r}."
        )
    return max(candidates)[1:]


def _width(fields: list[str]) -> int:
    """Count the fields up to the last one that is not empty."""
    return max(position for position, field in enumerate(fields, 1) if field)


def _checked(rows: Iterator[Row], header: list[str], width: int) -> Iterator[Row]:
    """Yield the rows of data, with `width` fields each. Skip the header, comments and summaries."""
    least = width - len(header) + _width(header)  # Unnamed columns at the end may be missing.
    for line, fields in rows:
        if fields == header or (fields[0].startswith("#") and len(fields) < least):
            continue
        if fields[0].casefold().rstrip(":") in _SUMMARY_LABELS:
            warnings.warn(f"Line {line}, {fields[0]!r}, is no cell and is skipped.", stacklevel=1)
            continue
        if len(fields) < least or any(fields[width:]):
            raise ValueError(
                f"line {line} has {len(fields)} fields, and the header has {width}. "
                "Complete the line, or remove it."
            )
        yield line, (fields + [""] * width)[:width]


def read_gmt(path: str | os.PathLike[str]) -> dict[str, list[str]]:
    """Return the genes of each set in a GMT file, the format of MSigDB and Enrichr.

    A line holds a name, a description and the genes, with tabs between them. The weights of genes
    are not used. A set whose name is taken gets the number of its line after it.
    """
    try:
        text = decode(Path(path), None)
    except ValueError as error:
        raise ValueError(f"Cannot read {path} as a GMT file: {error}") from None
    sets: dict[str, list[str]] = {}
    for number, line in enumerate(io.StringIO(text, newline=None), 1):
        # No field holds a tab, so quotes mean nothing. A description may have a single one.
        fields = [field.strip().strip('"') for field in line.split("\t")]
        if not any(fields):
            continue
        name = fields[0]
        if not name or len(fields) < 2:
            raise ValueError(
                f"Line {number} of {path} is no gene set. In a GMT file each line has a name, a "
                "description and the genes, with tabs between them."
            )
        genes = list(dict.fromkeys(_WEIGHT.sub("", gene) for gene in fields[2:] if gene))
        if sets.setdefault(name, genes) != genes:
            sets[f"{name} (line {number})"] = genes
    if not sets:
        raise ValueError(f"{path} holds no gene sets.")
    return sets
