"""The cells of one sample that are empty droplets, debris or dying.

Joining samples on their common genes.

A sample sheet: a table with a row for each sample, and the path of its cells.
"""

from __future__ import annotations

import json
import re
import warnings
from collections.abc import Callable
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._anndata import keys
from .._anndata.columns import text_index
from .._anndata.expression import Expression
from .._anndata.genes import gene_names, symbol_column
from .._utils.arrays import Array
from .._utils.messages import info, listing, warn
from .common import RefusedError, tidied
from .text import decode, split

_FEW = 0.1
_MITOCHONDRIAL, _DEVIATIONS = 0.2, 3
RULES = {
    "few_counts": f"it has under {_FEW:.0%} of the counts of its sample's typical cell, which is "
    "the size of cell that half of the sample's counts lie above",
    "mitochondrial": f"over {_MITOCHONDRIAL:.0%} of its counts are of genes named MT-, and that "
    f"share is over {_DEVIATIONS} median absolute deviations above its sample's median",
}
"""A cell is dropped if either holds. Both are relative, as tissues and protocols differ."""


def poor_cells(sample: AnnData) -> dict[str, Array]:
    """Return the mask of each rule. Values that are no counts have been filtered, and pass."""
    expression, none = Expression.from_adata(sample), np.zeros(sample.n_obs, dtype=bool)
    if not expression.is_unlogged:
        return dict.fromkeys(RULES, none)
    totals = expression.totals(expression.rna)
    # Unlike the plain median, this one holds among thousands of empty droplets.
    typical = np.quantile(totals, 0.5, method="inverted_cdf", weights=totals + 1e-12)
    few = (totals < _FEW * typical) | (totals == 0)
    names = gene_names(expression.var, symbol_column(expression.var))
    if few.all() or not len(
        columns := np.flatnonzero(names.str.upper().str.match(r"(.*_)?MT[-:]"))
    ):
        return {"few_counts": few, "mitochondrial": none}
    shares = expression.totals(columns) / totals.clip(1e-12)
    median = np.median(shares[~few])
    limit = median + _DEVIATIONS * 1.4826 * np.median(np.abs(shares[~few] - median))
    return {"few_counts": few, "mitochondrial": ~few & (shares > max(limit, _MITOCHONDRIAL))}


_MANY_LOST = 0.1
"""Share of a sample's genes that a join may drop without a warning. Chosen."""


def joined(samples: dict[str, ad.AnnData]) -> ad.AnnData:
    """Return the matrices and tables of all samples, with their names in `obs["sample"]`.

    Genes are matched by their identifiers if all samples have those, as symbols change between
    references. Embeddings are left behind, since each sample's own are not one space.
    """
    by_id = all("gene_ids" in own.var and own.var["gene_ids"].is_unique for own in samples.values())
    names = {k: text_index(v.var["gene_ids"] if by_id else v.var_names) for k, v in samples.items()}
    common = next(iter(names.values()))
    for name, own in names.items():
        if not len(common := common.intersection(own, sort=False)):
            raise RefusedError(
                f"{name!r} shares no genes with the samples before it; its own are like "
                f"{listing(own[:3])}. Count all samples against one reference."
            )
    widest = max(names, key=lambda name: len(names[name]))
    if (lost := len(names[widest]) - len(common)) > _MANY_LOST * len(names[widest]):
        narrowest = min(names, key=lambda name: len(names[name]))
        warn(
            f"The samples share {len(common):,} genes, and {lost:,} more of {widest!r} are left "
            f"out. {narrowest!r} has the fewest. Count all against one reference to keep them."
        )
    parts = []
    for name, own in samples.items():
        matrix = sparse.csr_matrix(own.X)
        parts.append(
            matrix if names[name].equals(common) else matrix[:, names[name].get_indexer(common)]
        )
    tables = [
        own.obs.assign(sample=k).rename(index=lambda c, k=k: f"{c}_{k}")
        for k, own in samples.items()
    ]
    obs, (first, genes) = pd.concat(tables), next(iter(names.items()))
    obs["sample"] = pd.Categorical(obs["sample"], list(samples))
    var = samples[first].var.iloc[genes.get_indexer(common)].copy()
    return tidied(ad.AnnData(sparse.vstack(parts, "csr"), obs, var))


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
