"""The columns of a matrix: what they are called, which are RNA, and finding them by any name."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from anndata.utils import make_index_unique

from .._utils.arrays import Array
from .._utils.messages import NotFoundError, info, listing, suggest
from .cells import as_list
from .columns import MISSING, as_text, text_index
from .slots import in_memory

Names = str | Iterable[str]
"""One name of a gene or a group, or several."""

_SEURAT_NAME_COLUMNS = ("_index", "features")
"""Where converters from Seurat leave the names, when they number the rows."""
_ALIAS_COLUMN = re.compile(
    r"symbol|name|ensembl|(^|[_. ])ids?$|^genes?$|^features?$", re.IGNORECASE
)
"""The columns of `var` in which a gene is also looked up."""
_SYMBOL_COLUMN = re.compile(
    r".*symbols?|(gene|feature|external_gene|gene_short)[_. ]?names?", re.IGNORECASE
)
_FEATURE_TYPE_COLUMN = re.compile(r"((feature[_. ]?)?types?|modality)(-\w+)?", re.IGNORECASE)
"""DropletUtils has "Type". A suffix such as "-0" is left by concatenation."""
_RNA_TYPES = {"gene expression", "gex", "rna"}
_REGION = r"[\w.]+[:_-]\d{3,}[-_]\d{3,}"
"""A region of a genome, such as chr1:1000-1500."""
IDENTIFIER = r"(ENS[A-Z]*G|WBGene|FBgn)\d+(\.\d+)?"
"""A gene's id in Ensembl, WormBase or FlyBase, with or without a version."""


def feature_table(adata: AnnData, *, use_raw: bool = False) -> pd.DataFrame:
    """Return `var` or that of `raw`, under the names that the user knows."""
    var = _named(in_memory(adata.var))
    if not use_raw:
        return var
    raw = _named(in_memory(adata.raw.var))
    if var.index.is_unique:
        raw = raw.set_axis(_unique_like(raw.index, var.index))
        # Columns that were added after `raw` was set, such as symbols, describe its genes too.
        later_columns = var.loc[:, ~var.columns.isin(raw.columns)].reindex(raw.index)
        raw = pd.concat([raw, later_columns], axis=1)
    return raw


def _named(var: pd.DataFrame) -> pd.DataFrame:
    for name in _SEURAT_NAME_COLUMNS:
        if name in var and var.index.astype(str).str.isdecimal().all():
            return var.set_axis(text_index(var[name]))
    return var


def _unique_like(raw: pd.Index, names: pd.Index) -> pd.Index:
    """Rename duplicates in `raw` as `var_names_make_unique` does, which leaves `raw` alone.

    Where `names` has only some of them, it is not known which one bears the plain name.
    """
    if raw.is_unique:
        return raw
    unique = make_index_unique(text_index(raw))
    unsure = raw.isin(names) & raw.isin(raw[~unique.isin(names)])
    return pd.Index(np.where(unsure, raw, unique))


def non_rna_features(var: pd.DataFrame) -> pd.Series:
    """Return the type of each feature that is no RNA, indexed by its position."""
    for name in filter(_FEATURE_TYPE_COLUMN.fullmatch, map(str, var.columns)):
        types = pd.Series(list(map(as_text, var[name])), dtype=object)
        is_rna = types.str.lower().isin(_RNA_TYPES)
        # A column of this name that marks no RNA holds something else, such as biotypes.
        if is_rna.any():
            return types[~is_rna & ~types.isin(MISSING)]
    return pd.Series([], index=np.arange(0), dtype=object)


def are_peaks(var: pd.DataFrame) -> bool:
    """Whether most columns are named like regions of a genome."""
    return bool(var.index.astype(str).str.fullmatch(_REGION).mean() > 0.5)


def gene_names(var: pd.DataFrame, gene_symbols: str | None) -> pd.Index:
    """Return the names that genes go by. One that has no symbol keeps its name in the index."""
    if gene_symbols is None:
        return text_index(var.index)
    if gene_symbols not in var:
        raise NotFoundError(
            f"adata.var has no column {gene_symbols!r}. {suggest(gene_symbols, var)}"
        )
    symbols = var[gene_symbols]
    return text_index(np.where(symbols.isna(), var.index, symbols.astype(object)))


def symbol_column(var: pd.DataFrame) -> str | None:
    """Return the column of symbols, if the genes go by identifiers such as Ensembl's."""

    def share_of_ids(values: Any) -> float:
        return float(text_index(values[:1000]).str.fullmatch(IDENTIFIER).mean())

    if not len(var) or share_of_ids(var.index) < 0.5:
        return None
    columns = (name for name in var if _SYMBOL_COLUMN.fullmatch(str(name)))
    # Some identifiers may stand among the symbols, for the genes that have none.
    return next((name for name in columns if share_of_ids(var[name].to_numpy()) < 0.9), None)


def find_genes(
    var: pd.DataFrame, genes: Any, gene_symbols: str | None, obsm: str | None = None
) -> tuple[Array, list[str]]:
    """Return the genes' columns, and their names as they were asked for.

    An exact name wins. Otherwise case is ignored, 'HAND2 (ENSG…)' counts as either part, and
    columns of symbols or identifiers are searched, as long as exactly one gene matches. If the
    "genes" are the columns of a table in `obsm`, errors name that table.
    """
    asked = list(dict.fromkeys(map(str, as_list(genes))))
    if not asked:
        raise ValueError("Name at least one gene.")
    names = gene_names(var, gene_symbols)
    exact = pd.Series(np.arange(len(names))).groupby(np.asarray(names)).indices
    # Collecting the aliases walks over every name, which exact names spare.
    aliases = {} if all(gene in exact for gene in asked) else _aliases(var, names)
    columns = []
    for gene in asked:
        matches = list(exact[gene]) if gene in exact else _matching(aliases, [gene])
        if not matches:
            near = suggest(gene, [*aliases, *names])
            what = f"column {gene!r} in adata.obsm[{obsm!r}]" if obsm else f"gene {gene!r} in adata"
            raise NotFoundError(f"There is no {what}. {near}")
        if len(matches) > 1:
            raise ValueError(
                f"{gene!r} matches {len(matches)} genes: {listing(var.index[matches])}. Name one "
                "of them. If they share a name, call adata.var_names_make_unique() first, and for "
                "raw: adata.raw.var.index = anndata.utils.make_index_unique(adata.raw.var_names)."
            )
        if gene not in exact:
            info(f"    took {var.index[matches[0]]!r} for {gene!r}")
        columns.append(matches[0])
    return np.array(columns), asked


def genes_among(var: pd.DataFrame, genes: Any, gene_symbols: str | None) -> tuple[Array, list[str]]:
    """Return the columns that match any name of a list, and the names that match none."""
    aliases = _aliases(var, gene_names(var, gene_symbols))
    names = dict.fromkeys(map(str, genes))
    missing = [name for name in names if not _matching(aliases, [name])]
    return np.array(_matching(aliases, names), dtype=int), missing


def columns_of_sets(var: pd.DataFrame, sets: Mapping[str, Any]) -> dict[str, list[int]]:
    """Return the columns that match each of many lists of names, as in `genes_among`."""
    aliases = _aliases(var, gene_names(var, None))
    return {name: _matching(aliases, map(str, genes)) for name, genes in sets.items()}


def counterparts(var: pd.DataFrame, other: pd.DataFrame) -> Array:
    """Return each gene's column in another table, or −1. Names match as in `find_genes`."""
    names = make_index_unique(gene_names(var, None))
    other_names = make_index_unique(gene_names(other, None))
    places = np.asarray(other_names.get_indexer(names))
    if (places >= 0).all():
        return places
    aliases = _aliases(var, names)
    other_aliases = _aliases(other, other_names)
    candidates: dict[int, set[int]] = defaultdict(set)
    for form in aliases.keys() & other_aliases.keys():
        # Only an alias that names one gene in each table links the two.
        if len(aliases[form]) == len(other_aliases[form]) == 1:
            (gene,) = aliases[form]
            candidates[gene] |= other_aliases[form]
    taken = set(places)
    for gene, matches in candidates.items():
        if places[gene] < 0 and len(matches) == 1 and not matches & taken:
            (places[gene],) = matches
            taken |= matches
    return places


def _forms(name: str) -> set[str]:
    """Return the forms in which a name is compared: in lower case, and without Ensembl's version.

    'HAND2 (ENSG00000164107.9)' has two, 'hand2' and 'ensg00000164107'.
    """
    name = name.strip().lower()
    pair = re.fullmatch(r"(\S+)\s*\((ens\S+)\)", name)
    pair = pair or re.fullmatch(r"(ens\S+)\s*\((\S+)\)", name)
    forms = pair.groups() if pair else [name]
    return {re.sub(r"^(ens[a-z]*\d+)\.\d+$", r"\1", form) for form in forms}


def _aliases(var: pd.DataFrame, names: pd.Index) -> dict[str, set[int]]:
    """Map each form of each name in `var` to the positions of the genes that have it."""
    alias_columns = [var[name] for name in var if _ALIAS_COLUMN.search(str(name))]
    aliases = defaultdict(set)
    for values in [names, var.index, *alias_columns]:
        for position, value in enumerate(values):
            if isinstance(value, str):
                for form in _forms(value):
                    aliases[form].add(position)
    return dict(aliases)


def _matching(aliases: dict[str, set[int]], names: Iterable[str]) -> list[int]:
    """Return the sorted positions of the genes that go by any of some names."""
    forms = (form for name in names for form in _forms(name))
    return sorted({position for form in forms for position in aliases.get(form, ())})
