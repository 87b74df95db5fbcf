"""Joining samples, or the layers into which Seurat splits them, by the names of their genes."""

from __future__ import annotations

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
from .common import ID_COLUMN, Reading, RefusedError, add_columns, tidied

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
    candidates = [text_index(var[name]) for name in var if ID_COLUMN.fullmatch(str(name))]
    if text_index(var.index[:1000]).str.fullmatch(IDENTIFIER).mean() > 0.5:
        candidates.insert(0, text_index(var.index))
    # A column that only numbers the rows names no gene.
    return next(
        (ids for ids in candidates if ids.is_unique and not ids.str.isdecimal().all()), None
    )


def _gene_keys(parts: dict[str, AnnData], reading: Reading) -> dict[str, pd.Index]:
    """Return what genes are matched by: identifiers if all have those, as symbols can change."""
    candidates = {name: _identifiers(part.var) for name, part in parts.items()}
    identifiers = {name: ids for name, ids in candidates.items() if ids is not None}
    if len(identifiers) == len(parts):
        identifiers = _without_versions(identifiers)
        first = next(iter(identifiers.values()))
        # Identifiers of two databases match nothing, and the names still may.
        if all(ids.equals(first) or ids.isin(first).any() for ids in identifiers.values()):
            return identifiers
    if identifiers:
        reading.note("Genes were matched by name, as the samples lack identifiers of one kind.")
    names = {name: text_index(part.var_names) for name, part in parts.items()}
    repeated = {gene: None for genes in names.values() for gene in genes[genes.duplicated()]}
    if repeated and not _all_equal(names):
        reading.warn(
            f"Several genes are named {listing(repeated)}, and were matched in their order. Give "
            "all samples a column 'gene_ids' to match them by."
        )
    return {name: make_index_unique(genes) for name, genes in names.items()}


def _without_versions(identifiers: dict[str, pd.Index]) -> dict[str, pd.Index]:
    """Drop the versions, which differ between releases of Ensembl, unless genes need them."""
    if _all_equal(identifiers):
        return identifiers
    plain = {name: ids.str.replace(_VERSION, "", regex=True) for name, ids in identifiers.items()}
    return plain if all(ids.is_unique for ids in plain.values()) else identifiers


def _all_equal(genes: dict[str, pd.Index]) -> bool:
    first, *others = genes.values()
    return all(other.equals(first) for other in others)


def _kept_genes(
    parts: dict[str, AnnData], genes: dict[str, pd.Index], reading: Reading
) -> pd.Index:
    """Return the genes of all parts, less those that some part did not measure.

    A part with hardly any empty genes has had them removed, so what it lacks is 0 there. One that
    still has them lists its whole reference, so nothing is known of what it lacks.
    """
    common = everything = next(iter(genes.values()))
    if _all_equal(genes):
        return everything
    for name, listed in genes.items():
        common = common.intersection(listed, sort=False)
        everything = everything.union(listed, sort=False)
        if common.empty:
            raise RefusedError(
                f"{name!r} shares no genes with the samples before it; its own are like "
                f"{listing(listed[:3])}. Count all samples against one reference."
            )
    totals = {name: np.ravel(abs(part.X).sum(axis=0)) for name, part in parts.items()}
    kept = everything
    for name, listed in genes.items():
        if np.mean(totals[name] == 0) > _MOST_EMPTY_GENES:
            kept = kept.intersection(listed, sort=False)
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
            totals[name] @ listed.isin(filled) / totals[name].sum()
            for name, listed in genes.items()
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
