"""Splitting delimited text (CSV, TSV and GMT) into fields, however it was saved."""

from __future__ import annotations

import codecs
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

MISSING_LABELS = ("", "NA", "#N/A", "NaN")
"""What R, Excel and pandas write or read for a missing label."""
_BYTE_ORDER_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
"""UTF-32 is first, as its little-endian mark starts with that of UTF-16."""
_SPREADSHEET_MAGIC = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
"""The first bytes of a zip archive, such as an .xlsx file, and of an .xls file."""
_STRAY_BYTE = re.compile("[\udc80-\udcff]")
"""What decoding with "surrogateescape" makes of a byte that is not UTF-8."""
_SEPARATORS = ",;\t| "
"""The characters that may separate a table's fields."""
_HEADER_SEARCH_ROWS = 100
"""The header must be within so many rows from the top. A convention."""
_SUMMARY_LABELS = {"total", "totals", "grand total", "sum", "mean", "average", "median"}
"""A row that starts with one of these is a spreadsheet's summary of the others."""

Row = tuple[int, list[str]]
"""The number of a line, and its fields."""


def decode(path: Path, encoding: str | None) -> str:
    """Return the text of a file, which may be gzipped."""
    data = path.read_bytes()
    if data.startswith(b"\x1f\x8b"):
        try:
            data = gzip.decompress(data)
        except (EOFError, OSError, zlib.error) as error:
            raise ValueError("its gzip compression is damaged or cut off.") from error
    if data.startswith(_SPREADSHEET_MAGIC):
        raise ValueError("it is a spreadsheet or a zip archive. Save it as CSV, TSV or h5ad.")
    chosen = encoding or _wide_encoding(data)
    try:
        text = data.decode(chosen) if chosen else _narrow_text(data, path)
    except LookupError:
        raise ValueError(f"there is no encoding {encoding!r}. Try utf-8 or cp1252.") from None
    except UnicodeError as error:
        tried = chosen or "utf-8 or cp1252"
        raise ValueError(f"it is not in {tried}. Name its encoding with --encoding.") from error
    if "\0" in text:
        raise ValueError("it is not text. Save it as CSV, TSV or h5ad, or pass --encoding.")
    # Drop byte-order marks, and the end-of-file character of DOS.
    return text.replace("\ufeff", "").rstrip("\x1a")


def _wide_encoding(data: bytes) -> str | None:
    """Recognise UTF-16 and UTF-32."""
    for name, marks in _BYTE_ORDER_MARKS.items():
        if data.startswith(marks):
            return name
    # Without a mark, UTF-16 shows in the zero byte that each ASCII character has.
    start = data[:200]
    even = start[::2].count(0)
    odd = start[1::2].count(0)
    if max(even, odd) > len(start) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _narrow_text(data: bytes, path: Path) -> str:
    """Decode UTF-8, and any other bytes as cp1252, which hardly ever forms UTF-8 by chance."""
    text = data.decode(errors="surrogateescape")
    strays = [match.start() for match in _STRAY_BYTE.finditer(text)]
    if not strays or "\0" in text:
        return text
    line = len(re.findall(r"\r\n?|\n", text[: strays[0]])) + 1
    if len(strays) > 1 and _STRAY_BYTE.sub("", text).isascii():
        text = data.decode("cp1252")
        note = f"is not UTF-8 (see line {line}), and is read as cp1252"
    else:
        text = _STRAY_BYTE.sub(
            lambda stray: stray[0].encode(errors="surrogateescape").decode("cp1252", "replace"),
            text,
        )
        note = (
            f"is not UTF-8 in {len(strays)} of its bytes, first in line {line}. Those are read as "
            "cp1252, and the rest as UTF-8"
        )
    warnings.warn(f"{path} {note}. If names look wrong, pass --encoding.", stacklevel=1)
    return text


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

    A line holds a name, a description and the genes, with tabs between them.
    """
    content = Path(path).read_bytes()
    wide = content.startswith(_BYTE_ORDER_MARKS["utf-16"])
    try:
        text = content.decode("utf-16" if wide else "utf-8-sig")
        lines = list(csv.reader(io.StringIO(text, newline=None), delimiter="\t", strict=True))
    except (UnicodeDecodeError, csv.Error) as error:
        raise ValueError(
            f"{path} cannot be read as a GMT file ({error}). Save it as tab-separated UTF-8 text."
        ) from None
    sets: dict[str, list[str]] = {}
    for number, line in enumerate(lines, 1):
        fields = [field.strip() for field in line]
        if not any(fields):
            continue
        name = fields[0]
        genes = list(dict.fromkeys(filter(None, fields[2:])))
        if not name or len(fields) < 2:
            raise ValueError(
                f"Line {number} of {path} is no gene set. In a GMT file each line has a name, a "
                "description and the genes, with tabs between them."
            )
        if sets.setdefault(name, genes) != genes:
            raise ValueError(f"{path} has two different sets named {name!r}. Rename one of them.")
    if not sets:
        raise ValueError(f"{path} holds no gene sets.")
    return sets
