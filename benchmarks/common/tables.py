"""The tables of the manual. Each stands once, between two comments in a page."""

from __future__ import annotations

import re
from pathlib import Path

import pandas as pd

from benchmarks.common.paths import DOCS, ROOT

PAGES = [
    *(DOCS / f"{name}.md" for name in ("benchmarks", "measurements", "paper")),
    ROOT / "README.md",
]


def save(table: pd.DataFrame, name: str) -> None:
    """Print a table, and write it into its page."""
    numeric = [pd.api.types.is_numeric_dtype(values) for _, values in table.items()]
    rule = ["--:" if is_number else "---" for is_number in numeric]
    rows = [table.columns, rule, *table.itertuples(index=False)]
    write("\n".join(f"| {' | '.join(map(_text, row))} |" for row in rows), name)


def write(text: str, name: str) -> None:
    print(f"\n{name}\n{text}", flush=True)
    page, found = _place(name)
    whole = found.string
    page.write_text(f"{whole[: found.start(1)]}\n{text}\n\n{whole[found.end(1) :]}", "utf-8")


def read(name: str) -> pd.DataFrame:
    """Return a table as its page shows it, with its first column as the index."""
    header, _, *rows = (
        [entry.strip() for entry in line.split("|")[1:-1]]
        for line in _place(name)[1][1].strip().splitlines()
    )
    return pd.DataFrame(rows, columns=header).set_index(header[0]).map(_number)


def _place(name: str) -> tuple[Path, re.Match[str]]:
    pattern = re.compile(rf"<!-- measured: {name} -->\n(.*?)<!-- end -->", re.DOTALL)
    for page in PAGES:
        if found := pattern.search(page.read_text("utf-8")):
            return page, found
    raise KeyError(f"No page has a place for {name!r}.")


def _text(value: object) -> str:
    if not isinstance(value, float):
        return str(value)
    return "" if pd.isna(value) else f"{value:.{3 if abs(value) < 100 else 0}f}"


def _number(text: str) -> float | str:
    try:
        return float(text or "nan")
    except ValueError:
        return text
