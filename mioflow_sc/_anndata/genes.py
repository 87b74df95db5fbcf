"""The table of a matrix's columns: what they are called, and which of them are RNA.

Finding genes by whichever name the user knows.
"""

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

_NAME_COLUMNS = ("_index", "features")
"""Where converters from Seurat leave the names, when they number the rows."""
_KIND_COLUMN = re.compile(r"(feature[_. ]?types?|modality)(-\w+)?", re.IGNORECASE)
_RNA = {"gene expression", "gex", "rna"}
_REGION = r"[\w.]+[:_-]\d{3,}[-_]\d{3,}"


def feature_table(adata: AnnData, *, use_raw: bool = False) -> pd.DataFrame:
    """Return `var` or that of `raw`, under the names that the user knows."""
    var = _named(in_memory(adata.var))
    if not use_raw:
        return var
    raw = _named(in_memory(adata.raw.var))
    if var.index.is_unique:
        raw = raw.set_axis(_unique_like(raw.index, var.index))
        more = var.loc[:, ~var.columns.isin(raw.columns)].reindex(raw.index)
        raw = pd.concat([raw, more], axis=1)
    return raw


def _named(var: pd.DataFrame) -> pd.DataFrame:
    for name in _NAME_COLUMNS:
        if name in var and var.index.astype(str).str.isdecimal().all():
            return var.set_axis(text_index(var[name]))
    return var


def _unique_like(raw: pd.Index, names: pd.Index) -> pd.Index:
    """Name the twins in `raw` as `var_names_make_unique` does, which leaves `raw` alone.

    Where `names` has only some of them, it is not known which one bears the plain name.
    """
    if raw.is_unique:
        return raw
    unique = make_index_unique(text_index(raw))
    unsure = raw.isin(names) & raw.isin(raw[~unique.isin(names)])
    return pd.Index(np.where(unsure, raw, unique))


def other_kinds(var: pd.DataFrame) -> pd.Series:
    """Return the kind of each column that is no RNA, by position, if RNA is marked beside it."""
    for name in filter(_KIND_COLUMN.fullmatch, map(str, var.columns)):
        kinds = pd.Series(list(map(as_text, var[name])), dtype=object)
        if (rna := kinds.str.lower().isin(_RNA)).any():
            return kinds[~rna & ~kinds.isin(MISSING)]
    return pd.Series([], index=np.arange(0), dtype=object)


def are_peaks(var: pd.DataFrame) -> bool:
    """Whether most columns are named like regions of a genome."""
    return bool(var.index.astype(str).str.fullmatch(_REGION).mean() > 0.5)


Names = str | Iterable[str]
"""One name of a gene or a group, or several."""

_NAME_COLUMN = re.compile(r"symbol|name|ensembl|(^|[_. ])ids?$|^genes?$|^features?$", re.IGNORECASE)
_SYMBOLS = re.compile(
    r".*symbols?|(gene|feature|external_gene|gene_short)[_. ]?names?", re.IGNORECASE
)
_IDENTIFIER = r"(ENS[A-Z]*G|WBGene|FBgn)\d+(\.\d+)?"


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

    def identifiers(values: Any) -> float:
        return float(text_index(values[:1000]).str.fullmatch(_IDENTIFIER).mean())

    if not len(var) or identifiers(var.index) < 0.5:
        return None
    columns = (name for name in var if _SYMBOLS.fullmatch(str(name)))
    return next((name for name in columns if identifiers(var[name].to_numpy()) < 0.9), None)


def find_genes(
    var: pd.DataFrame, genes: Any, gene_symbols: str | None, obsm: str | None = None
) -> tuple[Array, list[str]]:
    """Return the genes' columns, and their names as they were asked for. `obsm` names a table.

    An exact name wins. Otherwise case is ignored, 'HAND2 (ENSG…)' counts as either part, and
    columns of symbols or identifiers are searched, as long as exactly one gene matches.
    """
    asked = list(dict.fromkeys(map(str, as_list(genes))))
    if not asked:
        raise ValueError("Name at least one gene.")
    names = gene_names(var, gene_symbols)
    exact = pd.Series(np.arange(len(names))).groupby(np.asarray(names)).indices
    loose = {} if all(gene in exact for gene in asked) else _aliases(var, names)
    columns = []
    for gene in asked:
        if gene in exact:
            matches = list(exact[gene])
        else:
            matches = sorted(set().union(*(loose.get(form, ()) for form in _forms(gene))))
        if not matches:
            near = suggest(gene, [*loose, *names])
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
    known = _aliases(var, gene_names(var, gene_symbols))
    matches = {
        gene: set().union(*(known.get(form, ()) for form in _forms(gene)))
        for gene in map(str, genes)
    }
    columns = np.array(sorted(set().union(*matches.values())), dtype=int)
    return columns, [gene for gene, found in matches.items() if not found]


def columns_of_sets(var: pd.DataFrame, sets: Mapping[str, Any]) -> dict[str, list[int]]:
    """Return the columns that match each of many lists of names, as in `genes_among`."""
    known = _aliases(var, gene_names(var, None))
    return {
        name: sorted(
            {at for gene in own for form in _forms(str(gene)) for at in known.get(form, ())}
        )
        for name, own in sets.items()
    }


def counterparts(var: pd.DataFrame, other: pd.DataFrame) -> Array:
    """Return each gene's column in another table, or −1. Names match as in `find_genes`."""
    names, theirs = (make_index_unique(gene_names(table, None)) for table in (var, other))
    places = theirs.get_indexer(names)
    if (places < 0).any():
        mine, loose = _aliases(var, names), _aliases(other, theirs)
        found: dict[int, set[int]] = defaultdict(set)
        for form in mine.keys() & loose.keys():
            if len(mine[form]) == len(loose[form]) == 1:
                found[min(mine[form])] |= loose[form]
        taken = set(places)
        for gene, matches in found.items():
            if places[gene] < 0 and len(matches) == 1 and not matches & taken:
                places[gene] = min(matches)
                taken |= matches
    return np.asarray(places)


def _forms(name: str) -> set[str]:
    name = name.strip().lower()
    both = re.fullmatch(r"(\S+)\s*\((ens\S+)\)", name) or re.fullmatch(
        r"(ens\S+)\s*\((\S+)\)", name
    )
    return {
        re.sub(r"^(ens[a-z]*\d+)\.\d+$", r"\1", form)
        for form in (both.groups() if both else [name])
    }


def _aliases(var: pd.DataFrame, names: pd.Index) -> dict[str, set[int]]:
    found = defaultdict(set)
    for values in [names, var.index, *(var[c] for c in var if _NAME_COLUMN.search(str(c)))]:
        for position, value in enumerate(values):
            if isinstance(value, str):
                for form in _forms(value):
                    found[form].add(position)
    return dict(found)
