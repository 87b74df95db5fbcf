"""Reading a sample sheet: a table with a row for each sample, and the path of its cells."""

from __future__ import annotations

import json
import warnings
from collections.abc import Callable
from pathlib import Path

import pandas as pd
from anndata import AnnData

from .._anndata import keys
from .._utils.messages import info, listing
from .cell_ranger import run_of
from .common import REPEATED_NAMES, Reading, RefusedError, add_columns
from .droplets import RULES, filtered
from .join import joined_samples
from .text import decode, split, typed

_MAX_SHEET_BYTES = 2**20
"""A larger table is taken for a table of cells. A convention."""
_SHORT_SHEET_ROWS = 20
"""A table with fewer rows is a sheet even if none of its paths exists. A convention."""


def is_sheet(path: Path, encoding: str | None) -> bool:
    """Whether a table has a column 'path', and is no table of cells that happens to have one."""
    if path.stat().st_size > _MAX_SHEET_BYTES:
        return False
    header = None
    try:
        with warnings.catch_warnings(action="ignore"):  # They come again when the table is read.
            header, _, rows = split(decode(path, encoding), "path")
            column = [name.casefold() for name in header].index("path")
            paths = [fields[column] for _, fields in rows]
    except ValueError:  # If a line below the header is wrong, reading the sheet names it.
        return header is not None
    n_existing = sum(_exists(resolved(path, written)) for written in set(paths) if written)
    return len(paths) < _SHORT_SHEET_ROWS or n_existing > len(paths) / 4


def read_sheet(
    path: Path, reading: Reading, *, read_sample: Callable[[Path, Reading], AnnData]
) -> AnnData:
    """Read each sample of a sheet, drop its poor cells, and join them all."""
    table = _read_table(path, reading.encoding)
    files = _sample_files(path, table["path"])
    names = _sample_names(table)
    samples = {}
    counts = []
    for line, file, name in zip(table.index, files, names, strict=True):
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", REPEATED_NAMES)
                sample = read_sample(file, reading.of_sample(name))
                samples[name], numbers = filtered(sample, reading.of_sample(name))
        except (OSError, ValueError) as error:
            raise RefusedError(f"in line {line}: {error}") from error
        info(f"    {name!r}: kept {numbers[-1]:,} of {numbers[0]:,} cells")
        counts.append(numbers)
        del sample

    adata = joined_samples(samples, reading)
    columns = list(table.columns.drop(["path", "sample"], errors="ignore"))
    rows = adata.obs["sample"].cat.codes.to_numpy()
    added = pd.DataFrame({column: typed(table[column]).take(rows) for column in columns})
    add_columns(adata, added, reading)
    _warn_of_spellings(adata.obs, reading)
    summary = pd.DataFrame(counts, columns=["read", *RULES, "kept"]).rename(index=str)
    summary.insert(0, "path", table["path"].to_numpy(dtype=object))
    summary.insert(0, "sample", names)
    adata.uns[keys.SAMPLE_SHEET] = {
        "samples": summary,
        "columns": columns,
        "rules": json.dumps(RULES),
    }
    return adata


def _warn_of_spellings(obs: pd.DataFrame, reading: Reading) -> None:
    """Warn of labels that differ only in case or spaces. They stay, as 'a' need not be 'A'."""
    for name, values in obs.select_dtypes("category").items():
        labels = values.cat.categories.astype(str)
        alike = labels[labels.str.casefold().str.replace(" ", "").duplicated(keep=False)]
        if len(alike):
            reading.warn(
                f"The column {name!r} has the labels {listing(alike)}, which count as different "
                "groups. Spell them alike if they are one."
            )


def _read_table(path: Path, encoding: str | None) -> pd.DataFrame:
    """Return the text of the named columns, indexed by line number."""
    try:
        header, _, rows = split(decode(path, encoding), "path")
        table = pd.DataFrame.from_dict(dict(rows), "index", object, columns=header)
    except ValueError as error:
        raise RefusedError(str(error)) from error
    table.columns = [
        name.casefold() if name.casefold() in ("path", "sample") else name for name in header
    ]
    table = table.loc[:, table.columns != ""]
    if len(twice := table.columns[table.columns.duplicated()]):
        raise RefusedError(f"it has several columns {listing(twice.unique())}. Rename all but one.")
    return table


def resolved(sheet: Path, written: str) -> Path:
    """Find a path from the sheet's folder. One that was written on Windows has backslashes."""
    spellings = (written, written.replace("\\", "/"))
    choices = [sheet.parent / Path(spelling).expanduser() for spelling in spellings]
    return next(filter(_exists, choices), choices[-1])


def _exists(path: Path) -> bool:
    try:
        return path.exists()
    except OSError:  # A name that is too long.
        return False


def _sample_files(sheet: Path, paths: pd.Series) -> list[Path]:
    """Return the file of each row, so that all rows are checked before any sample is read."""
    files = []
    lines: dict[Path, int] = {}
    for line, written in paths.items():
        if not written:
            raise RefusedError(f"line {line} has no path. Add it, or remove the line.")
        file = resolved(sheet, written)
        if not _exists(file):
            raise RefusedError(
                f"line {line} names {written!r}, and there is no {file}. Paths count from the "
                "folder of the sheet."
            )
        if (earlier := lines.setdefault(run_of(file), line)) != line:
            raise RefusedError(
                f"line {line} names {written!r}, which line {earlier} names too. Give each sample "
                "one line."
            )
        files.append(file.resolve())
    return files


def _sample_names(table: pd.DataFrame) -> list[str]:
    """Return the sheet's names of the samples or else their paths, with a line if they repeat."""
    names = table["path"].str.replace("\\", "/")
    if "sample" in table:
        names = table["sample"].mask(table["sample"] == "", names)
    repeated = names.duplicated(keep=False)
    return [f"{name} (line {line})" if repeated[line] else name for line, name in names.items()]
