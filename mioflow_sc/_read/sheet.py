"""A sample sheet: a table with a row for each sample, and the path of its cells."""

from __future__ import annotations

import json
import re
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData

from .._data import keys
from .._data.messages import info, listing
from .errors import RefusedError
from .joining import joined
from .poor_cells import RULES, poor_cells
from .records import decode, split

_LARGEST = 2**20
"""Bytes. A larger table is one of cells."""
_FEW_ROWS = 20
_NUMBER = r"[-+]?(0|[1-9]\d*)([.,]\d+)?"


def is_sheet(path: Path, encoding: str | None) -> bool:
    """Whether a table has a column 'path', and is no table of cells that happens to have one."""
    if path.stat().st_size > _LARGEST:
        return False
    header = None
    try:
        with warnings.catch_warnings(action="ignore"):
            header, _, rows = split(decode(path, encoding), "path")
            place = [name.casefold() for name in header].index("path")
            paths = [fields[place] for _, fields in rows]
    except ValueError:  # If a line below the header is wrong, reading the sheet names it.
        return header is not None
    there = sum(bool(own) and _exists(resolved(path, own)) for own in set(paths))
    return len(paths) < _FEW_ROWS or there > len(paths) / 4


def join(path: Path, *, read: Callable[[Path], AnnData], encoding: str | None) -> AnnData:
    """Read each sample with `read`, drop its poor cells, and join them all."""
    table, samples, counts = _table(path, encoding), {}, []
    files, names = _files(path, table["path"]), _names(table)
    for line, file, name in zip(table.index, files, names, strict=True):
        try:
            poor = poor_cells(sample := read(file))
        except (OSError, ValueError) as error:
            raise RefusedError(f"in line {line}: {error}") from error
        if not (kept := ~np.any(list(poor.values()), axis=0)).any():
            raise RefusedError(f"in line {line}: {file} has no cells with any counts.")
        info(f"    {name!r}: kept {kept.sum():,} of {sample.n_obs:,} cells")
        counts.append([sample.n_obs, *(own.sum() for own in poor.values()), kept.sum()])
        samples[name] = AnnData(sample.X[kept], sample.obs[kept].copy(), sample.var)
    adata = joined(samples)
    for column in (columns := list(table.columns.drop(["path", "sample"], errors="ignore"))):
        adata.obs[column] = _typed(table[column]).take(adata.obs["sample"].cat.codes.to_numpy())
    summary = pd.DataFrame(counts, columns=["read", *RULES, "kept"]).rename(index=str)
    summary.insert(0, "path", table["path"].to_numpy(dtype=object))
    summary.insert(0, "sample", names)
    adata.uns[keys.SAMPLE_SHEET] = {
        "samples": summary,
        "columns": columns,
        "rules": json.dumps(RULES),
    }
    return adata


def _table(path: Path, encoding: str | None) -> pd.DataFrame:
    """Return the text of the named columns, by the numbers of their lines."""
    try:
        header, _, rows = split(decode(path, encoding), "path")
        table = pd.DataFrame.from_dict(dict(rows), "index", object, columns=header)
    except ValueError as error:
        raise RefusedError(str(error)) from error
    table.columns = [
        own if (own := name.casefold()) in ("path", "sample") else name for name in header
    ]
    table = table.loc[:, table.columns != ""]
    if len(twice := table.columns[table.columns.duplicated()]):
        raise RefusedError(f"it has several columns {listing(twice.unique())}. Rename all but one.")
    return table


def resolved(sheet: Path, written: str) -> Path:
    """Find a path from the sheet's folder. One that was written on Windows has backslashes."""
    choices = [
        sheet.parent / Path(own).expanduser() for own in (written, written.replace("\\", "/"))
    ]
    return next(filter(_exists, choices), choices[-1])


def _exists(path: Path) -> bool:
    try:
        return path.exists()
    except OSError:  # A name that is too long.
        return False


def _files(sheet: Path, paths: pd.Series) -> list[Path]:
    """Check all rows before any sample is read."""
    lines: dict[Path, int] = {}
    for line, written in paths.items():
        if not written:
            raise RefusedError(f"line {line} has no path. Add it, or remove the line.")
        if not _exists(file := resolved(sheet, written)):
            raise RefusedError(
                f"line {line} names {written!r}, and there is no {file}. Paths count from the "
                "folder of the sheet."
            )
        if (earlier := lines.setdefault(file.resolve(), line)) != line:
            raise RefusedError(
                f"line {line} names {written!r}, which line {earlier} names too. Give each sample "
                "one line."
            )
    return list(lines)


def _names(table: pd.DataFrame) -> list[str]:
    """Return the sheet's names of the samples or else their paths, with a line if they repeat."""
    names = table["path"].str.replace("\\", "/")
    if "sample" in table:
        names = table["sample"].mask(table["sample"] == "", names)
    repeated = names.duplicated(keep=False)
    return [f"{name} (line {line})" if repeated[line] else name for line, name in names.items()]


def _typed(column: pd.Series) -> pd.api.extensions.ExtensionArray:
    """Return numbers if all entries are, and else categories. '1,000' may be 1, and stays text."""
    given = column.mask(column.isin(["", "NA", "#N/A", "NaN"]))
    plain = all(
        re.fullmatch(_NUMBER, own) and not re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", own)
        for own in given.dropna()
    )
    if plain and len(given.dropna()):
        numbers = pd.to_numeric(given.str.replace(",", "."))
        if numbers.nunique() == given.nunique():  # '1.1' and '1.10' are two replicates.
            return numbers.array
    return pd.Categorical(given, given.dropna().unique())
