"""From the bytes of a CSV or TSV to its header and rows, however it was saved.

Gene sets in the GMT format of MSigDB and Enrichr.
"""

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

_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
_SPREADSHEETS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_STRAY = re.compile("[\udc80-\udcff]")
_SEPARATORS = ",;\t| "
_MOST_TITLE_ROWS = 100
_SUMMARIES = {"total", "totals", "grand total", "sum", "mean", "average", "median"}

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
    if data.startswith(_SPREADSHEETS):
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
    return text.replace("\ufeff", "").rstrip("\x1a")


def _wide_encoding(data: bytes) -> str | None:
    for name, marks in _MARKS.items():
        if data.startswith(marks):
            return name
    even, odd = data[:200:2].count(0), data[1:200:2].count(0)
    if max(even, odd) > len(data[:200]) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _narrow_text(data: bytes, path: Path) -> str:
    """Read UTF-8, and what is none as cp1252. Other encodings hardly ever form UTF-8 by chance."""
    text = data.decode(errors="surrogateescape")
    strays = [match.start() for match in _STRAY.finditer(text)]
    if not strays or "\0" in text:
        return text
    line = len(re.findall(r"\r\n?|\n", text[: strays[0]])) + 1
    if len(strays) > 1 and _STRAY.sub("", text).isascii():
        text, note = data.decode("cp1252"), f"is not UTF-8 (see line {line}), and is read as cp1252"
    else:
        text = _STRAY.sub(lambda m: bytes([ord(m[0]) - 0xDC00]).decode("cp1252", "replace"), text)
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


def split(text: str, time_key: str) -> tuple[list[str], str, Iterator[Row]]:
    """Return the header, the separator, and rows that are each as long as the header.

    The header is the widest early row that names the time column. Whatever is above it is a title.
    """
    candidates = []
    for separator in _SEPARATORS:
        try:
            early = list(islice(_rows(text, separator), _MOST_TITLE_ROWS))
        except ValueError:
            continue
        for position, ((_, names), (_, below)) in enumerate(pairwise(early)):
            named = time_key.casefold() in map(str.casefold, names)
            if named and len(below) >= max(_filled(names), 2):
                candidates.append((separator != " ", _filled(names), -position, separator))
    if not candidates:
        start = text.lstrip().partition("\n")[0].partition("\r")[0][:200]
        raise ValueError(
            f"it has no header with a column {time_key!r} and rows of cells below it. Cells must "
            f"be rows, and --time-key must name a column. The file starts with {start!r}."
        )
    *_, position, separator = max(candidates)
    rows = islice(_rows(text, separator), -position, None)
    (_, header), (_, first) = islice(_rows(text, separator), -position, 2 - position)
    written = header
    if _filled(first) == len(header) + 1:  # R leaves the column of row names without a field.
        header = ["", *header]
    return header, separator, _checked(rows, written, len(header))


def _filled(fields: list[str]) -> int:
    return max(position for position, field in enumerate(fields, 1) if field)


def _checked(rows: Iterator[Row], header: list[str], width: int) -> Iterator[Row]:
    least = width - len(header) + _filled(header)
    for line, fields in rows:
        if fields == header or (fields[0].startswith("#") and len(fields) < least):
            continue
        if fields[0].casefold().rstrip(":") in _SUMMARIES:
            warnings.warn(f"Line {line}, {fields[0]!r}, is no cell and is skipped.", stacklevel=1)
            continue
        if len(fields) < least or any(fields[width:]):
            raise ValueError(
                f"line {line} has {len(fields)} fields, and the header has {width}. "
                "Complete the line, or remove it."
            )
        yield line, (fields + [""] * width)[:width]


def read_gmt(path: str | os.PathLike[str]) -> dict[str, list[str]]:
    """Return the genes of each set. A line holds a name, a description and genes, between tabs."""
    content, sets = Path(path).read_bytes(), dict[str, list[str]]()
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = content.decode("utf-16" if wide else "utf-8-sig")
        lines = list(csv.reader(io.StringIO(text, newline=None), delimiter="\t", strict=True))
    except (UnicodeDecodeError, csv.Error) as error:
        raise ValueError(
            f"{path} cannot be read as a GMT file ({error}). Save it as tab-separated UTF-8 text."
        ) from None
    for number, fields in enumerate(lines, 1):
        if not any(fields := [field.strip() for field in fields]):
            continue
        name, genes = fields[0], list(dict.fromkeys(filter(None, fields[2:])))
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
