"""Reading a sample sheet: a table with a row for each sample, and the path of its cells."""

from __future__ import annotations

import json
import re
import warnings
from collections.abc import Callable
from pathlib import Path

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
from .text import MISSING_LABELS, decode, split

_MIN_RELATIVE_COUNTS = 0.1
"""Share of the typical cell's counts below which a cell is dropped. A convention."""
_MAX_MITOCHONDRIAL = 0.2
"""Share of mitochondrial counts up to which a cell is always kept. A convention."""
_MAX_MADS = 3
"""Scaled median absolute deviations beyond which that share is an outlier. A convention."""
_RULES = {
    "few_counts": f"it has under {_MIN_RELATIVE_COUNTS:.0%} of the counts of its sample's typical "
    "cell, which is the size of cell that half of the sample's counts lie above",
    "mitochondrial": f"over {_MAX_MITOCHONDRIAL:.0%} of its counts are of genes named MT-, and "
    f"that share is over {_MAX_MADS} median absolute deviations above its sample's median",
}
"""A cell is dropped if either holds. Both are relative, as tissues and protocols differ."""
_MAX_LOST_GENES = 0.1
"""Share of a sample's genes that a join may drop without a warning. A convention."""
_MAX_SHEET_BYTES = 2**20
"""A larger table is taken for a table of cells. A convention."""
_SHORT_SHEET_ROWS = 20
"""A table with fewer rows is a sheet even if none of its paths exists. A convention."""
_PLAIN_NUMBER = re.compile(r"(?!-?[1-9]\d{0,2},\d{3}\Z)[-+]?(0|[1-9]\d*)([.,]\d+)?")
"""A number with one reading. That excludes '1,000', which may be 1, and labels such as '01'."""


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
    path: Path, *, read_sample: Callable[[Path], AnnData], encoding: str | None
) -> AnnData:
    """Read each sample of a sheet, drop its poor cells, and join them all."""
    table = _read_table(path, encoding)
    files = _sample_files(path, table["path"])
    names = _sample_names(table)
    samples = {}
    counts = []
    for line, file, name in zip(table.index, files, names, strict=True):
        try:
            sample = read_sample(file)
            few_counts, mitochondrial = _poor_cells(sample)
        except (OSError, ValueError) as error:
            raise RefusedError(f"in line {line}: {error}") from error
        kept = ~(few_counts | mitochondrial)
        if not kept.any():
            raise RefusedError(f"in line {line}: {file} has no cells with any counts.")
        info(f"    {name!r}: kept {kept.sum():,} of {sample.n_obs:,} cells")
        counts.append([sample.n_obs, few_counts.sum(), mitochondrial.sum(), kept.sum()])
        samples[name] = AnnData(sample.X[kept], sample.obs[kept].copy(), sample.var)

    adata = joined(samples)
    columns = list(table.columns.drop(["path", "sample"], errors="ignore"))
    for column in columns:
        adata.obs[column] = _typed(table[column]).take(adata.obs["sample"].cat.codes.to_numpy())
    summary = pd.DataFrame(counts, columns=["read", *_RULES, "kept"]).rename(index=str)
    summary.insert(0, "path", table["path"].to_numpy(dtype=object))
    summary.insert(0, "sample", names)
    adata.uns[keys.SAMPLE_SHEET] = {
        "samples": summary,
        "columns": columns,
        "rules": json.dumps(_RULES),
    }
    return adata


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
        if (earlier := lines.setdefault(file.resolve(), line)) != line:
            raise RefusedError(
                f"line {line} names {written!r}, which line {earlier} names too. Give each sample "
                "one line."
            )
    return list(lines)


def _sample_names(table: pd.DataFrame) -> list[str]:
    """Return the sheet's names of the samples or else their paths, with a line if they repeat."""
    names = table["path"].str.replace("\\", "/")
    if "sample" in table:
        names = table["sample"].mask(table["sample"] == "", names)
    repeated = names.duplicated(keep=False)
    return [f"{name} (line {line})" if repeated[line] else name for line, name in names.items()]


def _typed(column: pd.Series) -> pd.api.extensions.ExtensionArray:
    """Return a column of text as numbers if all its entries are, and else as categories."""
    column = column.mask(column.isin(MISSING_LABELS))
    labels = column.dropna().unique()
    if len(labels) and all(map(_PLAIN_NUMBER.fullmatch, labels)):
        numbers = pd.to_numeric(column.str.replace(",", "."))
        if numbers.nunique() == len(labels):  # '1.1' and '1.10' are two replicates.
            return numbers.array
    return pd.Categorical(column, labels)


def _poor_cells(sample: AnnData) -> tuple[Array, Array]:
    """Return the masks of the cells with too few counts, and with too many mitochondrial ones."""
    expression = Expression.from_adata(sample)
    none = np.zeros(sample.n_obs, dtype=bool)
    if not expression.is_unlogged:  # Values that are no counts have been filtered already.
        return none, none
    totals = expression.totals(expression.rna)
    # Unlike the plain median, this one holds among thousands of empty droplets.
    typical = np.quantile(totals, 0.5, method="inverted_cdf", weights=totals + 1e-12)
    few_counts = (totals < _MIN_RELATIVE_COUNTS * typical) | (totals == 0)

    symbols = gene_names(expression.var, symbol_column(expression.var))
    mitochondrial_genes = np.flatnonzero(symbols.str.upper().str.match(r"(.*_)?MT[-:]"))
    if few_counts.all() or not len(mitochondrial_genes):
        return few_counts, none
    shares = expression.totals(mitochondrial_genes) / totals.clip(1e-12)
    median = np.median(shares[~few_counts])
    # The factor makes it the standard deviation of a normal distribution.
    deviation = 1.4826 * np.median(np.abs(shares[~few_counts] - median))
    limit = max(median + _MAX_MADS * deviation, _MAX_MITOCHONDRIAL)
    return few_counts, ~few_counts & (shares > limit)


def joined(samples: dict[str, AnnData]) -> AnnData:
    """Join samples on their common genes, with their names in `obs["sample"]`.

    Genes are matched by their identifiers if all samples have those, as symbols change between
    references. Embeddings are left behind, since those of different samples are not one space.
    """
    by_id = all(
        "gene_ids" in sample.var and sample.var["gene_ids"].is_unique for sample in samples.values()
    )
    genes = {
        name: text_index(sample.var["gene_ids"] if by_id else sample.var_names)
        for name, sample in samples.items()
    }
    common = _common_genes(genes)
    matrices = []
    tables = []
    for name, sample in samples.items():
        matrix = sparse.csr_matrix(sample.X)
        if not genes[name].equals(common):
            matrix = matrix[:, genes[name].get_indexer(common)]
        matrices.append(matrix)
        # Barcodes recur between samples.
        tables.append(sample.obs.assign(sample=name).add_suffix(f"_{name}", axis=0))
    obs = pd.concat(tables)
    obs["sample"] = pd.Categorical(obs["sample"], list(samples))
    first = next(iter(samples))
    var = samples[first].var.iloc[genes[first].get_indexer(common)].copy()
    return tidied(AnnData(sparse.vstack(matrices, "csr"), obs, var))


def _common_genes(genes: dict[str, pd.Index]) -> pd.Index:
    """Return the genes that all samples have, in the first one's order. Warn if many are lost."""
    common = next(iter(genes.values()))
    for name, sample_genes in genes.items():
        common = common.intersection(sample_genes, sort=False)
        if common.empty:
            raise RefusedError(
                f"{name!r} shares no genes with the samples before it; its own are like "
                f"{listing(sample_genes[:3])}. Count all samples against one reference."
            )
    sizes = pd.Series(map(len, genes.values()), list(genes))
    n_lost = sizes.max() - len(common)
    if n_lost > _MAX_LOST_GENES * sizes.max():
        warn(
            f"The samples share {len(common):,} genes, and {n_lost:,} more of {sizes.idxmax()!r} "
            f"are left out. {sizes.idxmin()!r} has the fewest. Count all against one reference to "
            "keep them."
        )
    return common
