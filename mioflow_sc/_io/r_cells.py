"""Turning Seurat and SingleCellExperiment objects into an AnnData."""

from __future__ import annotations

import re
from pathlib import Path

import pandas as pd
from anndata import AnnData

from .._anndata.columns import text_index
from .._utils.messages import info, listing, suggest
from .common import Reading, RefusedError, embedding_name, tidied
from .join import joined
from .r_objects import EXPORT_ADVICE, RValue, as_matrix, as_table, described, load

_MATRIX_NAMES = ("counts", "data", "logcounts")
"""The matrices of an assay, in the order of preference. Scaled values must be asked for."""
_RNA = re.compile(r"rna|originalexp|spatial|gex", re.IGNORECASE)
"""The names that Seurat and its converters give to the assay of the RNA."""
_CORRECTED = re.compile(r"^sct|integrated|mnn|magic|alra|imputed", re.IGNORECASE)
"""The names of assays whose values were computed from those of another."""
_NO_RNA = re.compile(r"atac|peak|activity|unspliced|ambiguous", re.IGNORECASE)
"""The names of other assays that have as many features as the RNA."""


def read_rds(path: Path, reading: Reading) -> AnnData:
    """Read the counts, the tables of cells and genes, and the embeddings."""
    value = load(path)
    if {"assays", "meta.data"} <= value.slots.keys():
        return tidied(_seurat(value, reading), reading)
    if {"assays", "colData"} <= value.slots.keys():
        return tidied(_experiment(value, reading), reading)
    raise RefusedError(
        f"it holds {described(value)}, and no Seurat 3 to 5 or SingleCellExperiment object. Save "
        "one of those with saveRDS."
    )


def _seurat(seurat: RValue, reading: Reading) -> AnnData:
    """Convert one assay of a Seurat object."""
    name = _chosen_assay(seurat, reading)
    assay = seurat.slots["assays"].items[name]
    adata = _seurat_assay(assay, name, reading)

    obs = _seurat_cells(seurat, adata.obs_names, reading)
    if not obs.index.equals(adata.obs_names):
        cells = _matched_cells(obs.index, adata.obs_names, reading)
        adata = AnnData(adata.X[adata.obs_names.get_indexer(cells)], var=adata.var)
        obs = obs.reindex(cells)
    adata.obs = obs

    partial = []
    for key, reduction in _items(seurat, "reductions").items():
        embedding = reduction.slots["cell.embeddings"]
        rows = pd.Index(embedding.names(0)).get_indexer(obs.index)
        if (rows >= 0).all():
            adata.obsm[embedding_name(key)] = embedding.numbers[rows]
        else:
            partial.append(key)
    reading.left_out("Embeddings", partial, ", as they lack some cells")
    reading.left_out("Graphs and images", _items(seurat, "graphs") | _items(seurat, "images"))
    return adata


def _matched_cells(in_table: pd.Index, in_assay: pd.Index, reading: Reading) -> pd.Index:
    """Return the cells of an assay in the order of the table of cells, and warn of any others."""
    if len(lacking := in_table.difference(in_assay)):
        reading.warn(
            f"{len(lacking):,} of {len(in_table):,} cells were left out, as they have no values in "
            f"the layers that were read: {listing(lacking, 3)}. See assay= and layer=."
        )
    if len(unlisted := in_assay.difference(in_table)):
        reading.warn(f"{len(unlisted):,} cells have no row in the table of cells, so no labels.")
    return in_table.intersection(in_assay, sort=False).append(unlisted)


def _items(value: RValue, slot: str) -> dict[str, RValue]:
    """Return the elements of the list in a slot, or none if there is no such slot."""
    return value.slots[slot].items if slot in value.slots else {}


def _matrices(assay: RValue) -> dict[str, RValue]:
    """Return the layers of a Seurat 5 assay, or the slots that earlier versions have instead."""
    if "layers" in assay.slots:
        return assay.slots["layers"].items
    names = ("counts", "data", "scale.data")
    slots = {name: assay.slots[name] for name in names if name in assay.slots}
    shapes = {
        name: value.slots.get("Dim") or value.slots.get("dim") for name, value in slots.items()
    }
    # Seurat fills unused slots with empty matrices.
    return {name: slots[name] for name, shape in shapes.items() if not shape or shape.numbers.all()}


def _n_features(assay: RValue) -> int:
    if "layers" in assay.slots:
        return len(assay.slots["features"].names(0))
    return max((len(matrix.names(0)) for matrix in _matrices(assay).values()), default=0)


def _chosen_assay(seurat: RValue, reading: Reading) -> str:
    """Return the assay that was asked for, or else the one that best holds the counts of RNA."""
    assays = seurat.slots["assays"].items
    if reading.assay is not None and reading.assay not in assays:
        raise RefusedError(f"it has no assay {reading.assay!r}. {suggest(reading.assay, assays)}")

    active = seurat.slot_strings("active.assay")
    least = max((_n_features(assays[name]) for name in assays if name in active), default=0)

    def merits(name: str) -> tuple[bool, ...]:
        has_counts = any(layer.startswith("counts") for layer in _matrices(assays[name]))
        is_rna = bool(_RNA.fullmatch(name))
        # Under any other name, only its size tells the RNA from antibodies or scores.
        may_be_rna = _n_features(assays[name]) >= least and not _NO_RNA.search(name)
        is_measured = has_counts and not _CORRECTED.search(name)
        return (
            is_rna and has_counts,
            is_rna,
            may_be_rna and is_measured,
            name == "RNA",
            name in active,
        )

    name = reading.assay or max(assays, key=merits)
    if reading.assay is None and _CORRECTED.search(name):
        reading.warn(f"The assay {name!r} holds corrected values, and none holds the RNA's counts.")
    reading.left_out("Assays", [other for other in assays if other != name])
    return name


def _seurat_assay(assay: RValue, name: str, reading: Reading) -> AnnData:
    """Return the matrix and the genes of an assay, which Seurat 5 may have split by sample."""
    matrices = _matrices(assay)
    chosen = _chosen_layers(list(matrices), f"its assay {name!r}", reading)
    parts: dict[str, AnnData] = {}
    seen = pd.Index([], dtype=object)
    for layer in chosen:
        if "layers" in assay.slots:
            cells = _names_in_layer(assay.slots["cells"], layer)
            genes = _names_in_layer(assay.slots["features"], layer)
        else:
            cells = pd.Index(matrices[layer].names(1))
            genes = pd.Index(matrices[layer].names(0))
        # A cell that an earlier layer has too takes its values from that one.
        is_new = ~cells.isin(seen)
        if is_new.any():
            seen = seen.append(cells)
            matrix = as_matrix(matrices[layer])
            matrix = matrix if is_new.all() else matrix[is_new]
            parts[layer] = AnnData(matrix, pd.DataFrame(index=cells[is_new]))
            parts[layer].var_names = genes
    info(f"    reading {listing(parts)} of the assay {name!r}")
    reading.left_out("Layers", [layer for layer in matrices if layer not in parts])
    adata = joined(parts, reading) if len(parts) > 1 else parts[chosen[0]]

    # Seurat 5 has a row for each feature of the assay, and earlier versions name their rows.
    if table := assay.slots.get("meta.features") or assay.slots.get("meta.data"):
        names = assay.slots["features"].names(0) if "layers" in assay.slots else None
        index = pd.Index(names or table.slot_strings("row.names") or adata.var_names)
        var = _table(table, index, "genes", reading)
        adata.var = var if index.equals(adata.var_names) else var.reindex(adata.var_names)
    return adata


def _chosen_layers(layers: list[str], where: str, reading: Reading) -> list[str]:
    """Return the layers of one kind, such as "counts" and "counts.sample1"."""
    for kind in [reading.layer] if reading.layer else _MATRIX_NAMES:
        if chosen := sorted(
            (layer for layer in layers if f"{layer}.".startswith(f"{kind}.")),
            key=lambda layer: layer != kind,
        ):
            # Given all that Read10X returns, Seurat makes a layer of each kind of feature.
            return [layer for layer in chosen if ".Gene Expression" in layer] or chosen
    if reading.layer:
        raise RefusedError(
            f"{where} has no layer {reading.layer!r}. Choose from: {listing(layers)}."
        )
    raise RefusedError(
        f"{where} has no counts or normalised data (layers: {listing(layers)}). Choose one with "
        f"layer=. If they are on disk elsewhere, as with BPCells, load them first. {EXPORT_ADVICE}"
    )


def _names_in_layer(table: RValue, layer: str) -> pd.Index:
    """Return the cells or the genes of a layer.

    Seurat 5 keeps them as the row names of a logical matrix with a column for each layer.
    """
    mask = table.numbers[:, table.names(1).index(layer)].astype(bool)
    return pd.Index(table.names(0))[mask]


def _seurat_cells(seurat: RValue, in_assay: pd.Index, reading: Reading) -> pd.DataFrame:
    """Return the table of cells under the cells' names, which a join in R may have removed."""
    table = seurat.slots["meta.data"]
    identities = seurat.slots.get("active.ident")
    cells = pd.Index(identities.slot_strings("names") if identities else [])
    cells = cells if len(cells) else in_assay
    index = pd.Index(table.slot_strings("row.names"))
    if index.isin(in_assay).any():
        obs = _table(table, index, "cells", reading)
    else:
        sizes = [len(values) for v in table.items.values() if (values := v.column()) is not None]
        obs = _table(table, pd.RangeIndex(max(sizes, default=len(cells))), "cells", reading)
        obs.index = _lost_names(obs, cells, reading)
    if identities and len(identities.numbers) == len(cells) and "ident" not in obs:
        obs["ident"] = pd.Series(identities.column(), cells).reindex(obs.index)
    return obs


def _lost_names(obs: pd.DataFrame, cells: pd.Index, reading: Reading) -> pd.Index:
    """Name the rows of a table by a column that holds the cells' names, or else by their order."""
    for name, values in obs.items():
        if values.is_unique and (names := text_index(values)).isin(cells).all():
            reading.note(f"The table of cells has no row names, and was matched by {name!r}.")
            return names
    if len(obs) != len(cells):
        raise RefusedError(
            f"its table of cells has {len(obs):,} rows for {len(cells):,} cells, and no row names. "
            "In R, give meta.data one row for each cell, with the cell's name as the row name."
        )
    reading.warn(
        "The table of cells has no row names, so it was matched by position. If its rows were "
        "sorted or merged in R, the labels are on the wrong cells."
    )
    return cells


def _table(value: RValue | None, index: pd.Index, of: str, reading: Reading) -> pd.DataFrame:
    """Convert a data frame, and record the columns that are no plain vectors."""
    table = as_table(value, index)
    others = [name for name in (value.items if value else ()) if name not in table]
    reading.left_out(f"Columns of the {of}", others, ", as they are no plain vectors")
    return table


def _experiment(experiment: RValue, reading: Reading) -> AnnData:
    """Convert a SingleCellExperiment. Its parts always share one order of cells."""
    slots = experiment.slots
    if "data" not in slots["assays"].slots:
        raise RefusedError("it is in an old form. In R, call updateObject and save it again.")
    assays = slots["assays"].slots["data"].items
    # What Bioconductor calls an assay is a layer in Seurat and AnnData, so either option names it.
    # In a sheet, `assay` is for the samples of other formats.
    asked = reading.layer or (None if reading.sample else reading.assay)
    if asked is not None and asked not in assays:
        raise RefusedError(f"it has no assay {asked!r}. {suggest(asked, assays)}")
    name = asked or next(name for name in (*_MATRIX_NAMES, *assays) if name in assays)
    info(f"    reading {name!r}")
    reading.left_out("Assays", [other for other in assays if other != name])
    stored = assays[name]
    matrix = as_matrix(stored)

    gene_table = slots.get("elementMetadata")
    genes = experiment.slot_strings("NAMES")
    if ranges := slots.get("rowRanges"):  # A GRangesList has a partitioning, and a GRanges ranges.
        gene_table = ranges.slots.get("elementMetadata")
        genes = (ranges.slots.get("partitioning") or ranges.slots["ranges"]).slot_strings("NAMES")
    cells = slots["colData"].slot_strings("rownames")
    n_cells, n_genes = matrix.shape
    cell_index = pd.Index(cells or stored.names(1) or map(str, range(n_cells)))
    gene_index = pd.Index(genes or stored.names(0) or map(str, range(n_genes)))
    obs = _table(slots["colData"], cell_index, "cells", reading)
    adata = AnnData(matrix, obs, _table(gene_table, gene_index, "genes", reading))

    internal = _items(experiment, "int_colData")
    embeddings = internal["reducedDims"].items if "reducedDims" in internal else {}
    plain = {key: value for key, value in embeddings.items() if value.type in ("REAL", "INT")}
    for key, embedding in plain.items():
        adata.obsm[embedding_name(key)] = embedding.numbers
    reading.left_out("Embeddings", sorted(embeddings.keys() - plain.keys()))
    if "altExps" in internal:
        reading.left_out("Alternative experiments", internal["altExps"].items)
    return adata
