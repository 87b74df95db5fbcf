"""Gene sets in the GMT format of MSigDB and Enrichr."""

from __future__ import annotations

import codecs
import csv
import io
import os
from pathlib import Path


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
