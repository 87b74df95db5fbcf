"""Joining samples, or the layers into which Seurat splits them, by the names of their genes."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from anndata.utils import make_index_unique
from pandas.api.types import infer_dtype
from scipy import sparse

from .._anndata import keys
from .._anndata.columns import canonical_name, text_index
from .._anndata.genes import IDENTIFIER
from .._utils.arrays import Array
from .._utils.messages import listing
from .common import Reading, RefusedError, add_columns, tidied

_ID_COLUMN = re.compile(
    r"((gene|feature|ensembl|ensembl.gene)[_. ]?)?ids?|accession|ensembl", re.IGNORECASE
)
"""The columns of `var` that may hold identifiers."""
_VERSION = r"(?<=\d{6})\.\d+$"
"""The version of an Ensembl identifier."""
_MOST_EMPTY_GENES = 0.15
"""A sample with a larger share of genes without counts has its whole reference. A rule of thumb."""
_MOST_FILLED_COUNTS = 0.1
"""Share of a sample's values that may lie in genes which another one lacks. A rule of thumb."""
_NUMBERS = {"integer", "floating", "mixed-integer-float"}
"""What pandas calls a column of numbers."""


def joined_samples(samples: dict[str, AnnData], reading: Reading) -> AnnData:
    """Join samples, with their names in `obs["sample"]` and after those of their cells."""
    adata = joined(samples, reading)
    sizes = [sample.n_obs for sample in samples.values()]
    names = pd.Categorical.from_codes(np.arange(len(sizes)).repeat(sizes), pd.Index(samples))
    # Barcodes recur between samples.
    adata.obs_names = [
        f"{cell}_{name}" for name, sample in samples.items() for cell in sample.obs_names
    ]
    add_columns(adata, pd.DataFrame({"sample": names}), reading)
    return adata


def joined(parts: dict[str, AnnData], reading: Reading) -> AnnData:
    """Stack the cells of several parts, with their shared layers and all their columns."""
    genes = _gene_keys(parts, reading)
    kept = _kept_genes(parts, genes, reading)
    places = [kept.get_indexer(part_genes) for part_genes in genes.values()]

    def stacked(matrices: list[Any]) -> sparse.csr_matrix:
        pairs = zip(matrices, places, strict=True)
        return sparse.vstack([_aligned(*pair, len(kept)) for pair in pairs], "csr")

    listed = list(parts.values())
    adata = AnnData(stacked([part.X for part in listed]))
    adata.obs = _stacked_tables([part.obs for part in listed], reading)
    adata.var = _gene_table([part.var for part in listed], places, reading)

    # From anndata 0.13, X is the layer None.
    for name in dict.fromkeys(name for part in listed for name in part.layers if name):
        if all(name in part.layers for part in listed):
            adata.layers[name] = stacked([part.layers[name] for part in listed])
        else:
            say = reading.warn if name == keys.COUNTS else reading.note
            say(f"The layer {name!r} was left out, as only some samples have it.")
    if all(part.raw is not None for part in listed):
        raws = {
            name: AnnData(part.raw.X, part.obs[[]], part.raw.var) for name, part in parts.items()
        }
        adata.raw = joined(raws, reading)
    elif any(part.raw is not None for part in listed):
        reading.warn("`raw` was left out, as only some samples have it.")

    logs = [part.uns.get(keys.LOG) for part in listed]
    if logs[0] is not None and all(log == logs[0] for log in logs):
        adata.uns[keys.LOG] = logs[0]
    others = {
        f"{attribute}/{name}": None
        for part in listed
        for attribute in ("obsm", "obsp", "varm", "varp", "uns")
        for name in getattr(part, attribute)
        if name not in adata.uns
    }
    reading.left_out("Entries", others, ", as each sample has its own")
    return tidied(adata, reading)


def _identifiers(var: pd.DataFrame) -> pd.Index | None:
    """Return the genes' identifiers, if they have any that tell them apart."""
    candidates = [text_index(var[name]) for name in var if _ID_COLUMN.fullmatch(str(name))]
    if text_index(var.index[:1000]).str.fullmatch(IDENTIFIER).mean() > 0.5:
        candidates.insert(0, text_index(var.index))
    # A column that only numbers the rows names no gene.
    return next(
        (ids for ids in candidates if ids.is_unique and not ids.str.isdecimal().all()), None
    )


def _gene_keys(parts: dict[str, AnnData], reading: Reading) -> dict[str, pd.Index]:
    """Return what genes are matched by: identifiers if all have those, as symbols can change."""
    found = {name: _identifiers(part.var) for name, part in parts.items()}
    identifiers = {name: ids for name, ids in found.items() if ids is not None}
    first = next(iter(identifiers.values()), None)
    if len(identifiers) == len(parts):
        if all(ids.equals(first) for ids in identifiers.values()):
            return identifiers
        plain = {
            name: ids.str.replace(_VERSION, "", regex=True) for name, ids in identifiers.items()
        }
        if not all(ids.is_unique for ids in plain.values()):
            return identifiers
        # Identifiers of two databases match nothing, and the names still may.
        if all(ids.isin(next(iter(plain.values()))).any() for ids in plain.values()):
            return plain
    names = {name: text_index(part.var_names) for name, part in parts.items()}
    first = next(iter(names.values()))
    repeated = {gene: None for genes in names.values() for gene in genes[genes.duplicated()]}
    if repeated and not all(genes.equals(first) for genes in names.values()):
        reading.warn(
            f"Several genes are named {listing(repeated)}, and were matched in their order. Give "
            "all samples a column 'gene_ids' to match them by."
        )
    return {name: make_index_unique(genes) for name, genes in names.items()}


def _kept_genes(
    parts: dict[str, AnnData], genes: dict[str, pd.Index], reading: Reading
) -> pd.Index:
    """Return the genes of all parts, less those that some part did not measure.

    A part with hardly any empty genes has had them removed, so what it lacks is 0 there. One that
    still has them lists its whole reference, so nothing is known of what it lacks.
    """
    common = everything = next(iter(genes.values()))
    if all(own.equals(everything) for own in genes.values()):
        return everything
    for name, own in genes.items():
        common = common.intersection(own, sort=False)
        everything = everything.union(own, sort=False)
        if common.empty:
            raise RefusedError(
                f"{name!r} shares no genes with the samples before it; its own are like "
                f"{listing(own[:3])}. Count all samples against one reference."
            )
    totals = {name: np.ravel(abs(part.X).sum(axis=0)) for name, part in parts.items()}
    kept = everything
    for name, own in genes.items():
        if np.mean(totals[name] == 0) > _MOST_EMPTY_GENES:
            kept = kept.intersection(own, sort=False)
    if len(lost := everything.difference(kept, sort=False)):
        fewest = min(genes, key=lambda name: len(genes[name]))
        reading.warn(
            f"The samples come from different references. They share {len(kept):,} genes, and "
            f"{len(lost):,} more were left out: {listing(lost, 5)}. {fewest!r} has the fewest. "
            "Count all against one reference to keep them."
        )
    if len(filled := kept.difference(common, sort=False)):
        text = (
            f"{len(filled):,} genes are missing from some samples, which seem to have lost their "
            f"unexpressed genes, and are 0 there: {listing(filled, 5)}."
        )
        shares = (
            totals[name] @ own.isin(filled) / totals[name].sum() for name, own in genes.items()
        )
        if max(shares) > _MOST_FILLED_COUNTS:
            reading.warn(f"{text} They hold many counts. Remove any that were not measured.")
        else:
            reading.note(text)
    return kept


def _aligned(matrix: Any, places: Array, n_genes: int) -> sparse.csr_matrix:
    """Move each column of a matrix to its place among `n_genes`, or drop it if that is −1."""
    matrix = sparse.csr_matrix(matrix)
    if np.array_equal(places, np.arange(n_genes)):
        return matrix
    if (places < 0).any():
        matrix = matrix[:, places >= 0]
    indices = places[places >= 0].astype(np.int32)[matrix.indices]
    moved = sparse.csr_matrix(
        (matrix.data.copy(), indices, matrix.indptr), (matrix.shape[0], n_genes)
    )
    moved.sort_indices()
    return moved


def _stacked_tables(tables: list[pd.DataFrame], reading: Reading) -> pd.DataFrame:
    """Stack tables, so that each column has one type and can be saved."""
    stacked = pd.concat(tables)
    for name in [name for name, dtype in stacked.dtypes.items() if dtype == np.dtype(object)]:
        kind = infer_dtype(stacked[name].dropna())
        if kind == "boolean":
            stacked[name] = stacked[name].astype("boolean")
        elif kind in _NUMBERS:
            stacked[name] = pd.to_numeric(stacked[name])
        elif kind not in ("string", "empty"):
            stacked[name] = stacked[name].map(canonical_name, na_action="ignore")
            reading.note(f"The column {name!r} is text in some samples only, and is now in all.")
    return stacked


def _gene_table(tables: list[pd.DataFrame], places: list[Array], reading: Reading) -> pd.DataFrame:
    """Describe each gene as its first sample does. Statistics that differ are left out."""
    if all(table.equals(tables[0]) for table in tables) and (places[0] >= 0).all():
        return tables[0].copy()
    stacked = _stacked_tables(tables, reading)
    rows = np.concatenate(places)
    by_gene = stacked[rows >= 0].groupby(rows[rows >= 0])
    statistics = stacked.select_dtypes(["number", "bool", "boolean"])
    differing = [name for name in statistics if by_gene[name].nunique().max() > 1]
    reading.left_out("Columns of the genes", differing, ", as they differ between samples")
    names = pd.Series(stacked.index)[rows >= 0].groupby(rows[rows >= 0]).first()
    return by_gene.first().drop(columns=differing).set_axis(text_index(names))
