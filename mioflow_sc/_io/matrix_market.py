"""A matrix in the Matrix Market format, with its lists of cells and genes beside it.

Cell Ranger, STARsolo, Parse's split-pipe, alevin-fry and kallisto all write one.
"""

from __future__ import annotations

import gzip
import io
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse
from scipy.io import mmread

from .._anndata.columns import text_index
from .common import ID_COLUMN, Reading, RefusedError, tidied
from .text import typed

Content = Callable[[str], bytes]
"""Gives a file by its name, from a folder or an archive, or raises if there is none."""


@dataclass(frozen=True)
class Layout:
    """The names that one program gives its files. "{}" is the prefix of the matrix's name."""

    matrix: str
    cells: tuple[str, ...]
    genes: tuple[str, ...]
    cells_are_rows: bool = True


_LAYOUTS = (
    Layout(
        r"(.*)(?:count_matrix|DGE)", ("{}cell_metadata.csv",), ("{}all_genes.csv", "{}genes.csv")
    ),
    Layout(r"(.*)quants_mat", ("{}quants_mat_rows.txt",), ("{}quants_mat_cols.txt",)),
    Layout(r"(.*cells_x_genes)(?:\.\w+)?", ("{}.barcodes.txt",), ("{}.genes.txt",)),
    Layout(
        r"(.*)matrix",
        ("{}barcodes.tsv",),
        ("{}features.tsv", "{}genes.tsv"),  # Older versions of Cell Ranger use the second name.
        cells_are_rows=False,
    ),
)
"""Those of Parse, alevin-fry, kallisto and Cell Ranger."""
MATRIX_NAME = re.compile(r"(.*)\.mtx(\.gz)?")
_GENE_COLUMNS = ("gene_ids", "symbol", "feature_types")
"""The columns of a list of genes without a header, as Cell Ranger has them."""
_HEADER = re.compile(
    r"x|v\d|0|\D*(barcode|bc|cell|gene|feature|name|id|index|symbol|ensembl)\D*", re.IGNORECASE
)
"""What R, pandas and people write above a list."""
_SYMBOL_HEADER = re.compile(r".*symbols?|.*names?", re.IGNORECASE)


def read_file(path: Path, reading: Reading) -> AnnData:
    """Read a matrix and the lists in its folder, each of which may be gzipped."""

    def content(name: str) -> bytes:
        if (plain := path.with_name(name)).exists():
            return plain.read_bytes()
        return gzip.decompress(path.with_name(f"{name}.gz").read_bytes())

    return read_matrix(content, path.name.removesuffix(".gz"), reading)


def read_matrix(content: Content, name: str, reading: Reading) -> AnnData:
    """Read the files of one sample, given the name of its matrix."""
    layout, cell_list, gene_list = _lists(content, name)
    stored = mmread(io.BytesIO(content(name)), spmatrix=False)
    shape = stored.shape if layout.cells_are_rows else stored.shape[::-1]
    # Deposited matrices are also found the other way round.
    fits = [_lists_all(cell_list, n) and _lists_all(gene_list, m) for n, m in (shape, shape[::-1])]
    if not any(fits):
        raise RefusedError(
            f"{name} has {shape[0]:,} cells and {shape[1]:,} genes, but its lists have "
            f"{len(cell_list):,} and {len(gene_list):,} lines. Put the files of one run together."
        )
    is_transposed = layout.cells_are_rows != fits[0]
    counts = sparse.csr_matrix(stored.T if is_transposed else stored, dtype=np.float32)
    del stored
    adata = AnnData(counts, _cell_table(cell_list, counts.shape[0]))
    adata.var = _gene_table(gene_list, adata.n_vars)
    if "quants_mat" in name:
        adata = _summed_over_splicing(adata, reading)
    return tidied(adata, reading)


def _lists(content: Content, name: str) -> tuple[Layout, pd.DataFrame, pd.DataFrame]:
    """Find the layout by the matrix's name, and return it with the lists of cells and genes."""
    needed = "barcodes.tsv and features.tsv beside it, and the name matrix.mtx"
    for layout in _LAYOUTS:
        if match := re.fullmatch(rf"{layout.matrix}\.mtx", name):
            cell_names = [pattern.format(match[1]) for pattern in layout.cells]
            gene_names = [pattern.format(match[1]) for pattern in layout.genes]
            cells = _first_list(content, cell_names)
            genes = _first_list(content, gene_names)
            if cells is None or genes is None:
                needed = f"{cell_names[0]} and {gene_names[0]} beside it, gzipped or not"
                continue
            # kallisto keeps the symbols in a list of their own.
            symbols = _first_list(content, [f"{match[1]}.genes.names.txt"])
            return layout, cells, pd.concat([genes, symbols], axis=1, ignore_index=True)
    raise RefusedError(f"{name} needs {needed}.")


def _first_list(content: Content, names: list[str]) -> pd.DataFrame | None:
    """Return the fields of the first of some files that exists, as text without quotes."""
    for name in names:
        with suppress(FileNotFoundError, KeyError):
            text = content(name).decode("utf-8-sig").strip("\r\n")
            separator, width = _separator(text)
            options = {"names": range(width), "dtype": object, "na_filter": False}
            return pd.read_csv(io.StringIO(text), sep=separator, **options).fillna("")
    return None


def _separator(text: str) -> tuple[str, int]:
    """Return what separates the fields of a list, and the most that a line has."""
    if not any(mark in text for mark in "\t, "):  # A raw matrix has millions of plain barcodes.
        return "\t", 1
    lines = text.splitlines()
    separator = "\t"
    # A name may hold a comma or a space. R's write.table separates by spaces, but then it quotes.
    if "\t" not in text and all("," in line for line in lines):
        separator = ","
    elif "\t" not in text and all('" ' in line for line in lines[1:]):
        separator = " "
    return separator, max(line.count(separator) for line in lines) + 1


def _lists_all(table: pd.DataFrame, size: int) -> bool:
    """Whether a list has `size` lines, apart from a header."""
    if len(table) != size + 1:
        return len(table) == size
    first, last = table.iloc[0], table.iloc[-1]
    # R leaves the column of row names without a field.
    is_short = (first != "").sum() < (last != "").sum()
    return bool(is_short or first[:2].str.fullmatch(_HEADER).any())


def _with_header(table: pd.DataFrame, size: int) -> pd.DataFrame:
    """Name the columns by the first row if there is one too many, and drop numbers of rows."""
    while table.shape[1] > 1 and (table.iloc[:, -1] == "").all():
        table = table.iloc[:, :-1]
    if len(table) == size:
        return table
    header = list(table.iloc[0])
    if len(header) > 1 and not header[-1]:
        header = ["", *header[:-1]]
    table = table.iloc[1:].set_axis(header, axis=1)
    is_numbered = len(header) > 1 and not header[0] and table.iloc[:, 0].str.isdecimal().all()
    return table.iloc[:, 1:] if is_numbered else table


def _other_columns(table: pd.DataFrame) -> pd.DataFrame:
    """Give columns their types. One that has no header is named by its place."""
    names = [name if isinstance(name, str) else f"column_{name + 1}" for name in table]
    return pd.DataFrame(dict(zip(names, (typed(v) for _, v in table.items()), strict=True)))


def _cell_table(lines: pd.DataFrame, size: int) -> pd.DataFrame:
    table = _with_header(lines, size)
    obs = _other_columns(table.iloc[:, 1:]).reindex(range(size))
    return obs.set_axis(text_index(table.iloc[:, 0].str.strip()))


def _gene_table(lines: pd.DataFrame, size: int) -> pd.DataFrame:
    table = _with_header(lines, size)
    if len(lines) == size:
        table = table.rename(columns=dict(zip(table, _GENE_COLUMNS, strict=False)))
    symbol = next((name for name in table if _SYMBOL_HEADER.fullmatch(str(name))), None)
    others = [name for name in table if name != symbol] or [symbol]
    identifier = next((name for name in others if ID_COLUMN.fullmatch(str(name))), others[0])
    var = _other_columns(table.drop(columns=[symbol, identifier], errors="ignore"))
    var = var.reindex(range(size))
    var.insert(0, "gene_ids", table[identifier].to_numpy())
    symbols = table[symbol or identifier]
    return var.set_axis(text_index(symbols.mask(symbols == "", table[identifier])))


def _summed_over_splicing(adata: AnnData, reading: Reading) -> AnnData:
    """Sum alevin-fry's three columns of each gene, which it writes as three blocks."""
    n_genes = adata.n_vars // 3
    names = adata.var_names
    if list(names[n_genes:]) != [f"{gene}-{kind}" for kind in "UA" for gene in names[:n_genes]]:
        return adata
    kinds = ("spliced", "unspliced", "ambiguous")
    layers = {kind: adata.X[:, i * n_genes : (i + 1) * n_genes] for i, kind in enumerate(kinds)}
    reading.note("X is the sum of the spliced, unspliced and ambiguous counts, which are layers.")
    return AnnData(sum(layers.values()), adata.obs, adata.var.iloc[:n_genes].copy(), layers=layers)
