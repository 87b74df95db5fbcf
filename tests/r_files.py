"""Writing objects with the slots of Seurat's and Bioconductor's, in the format of R's saveRDS.

R did not write them. `_io/files` has those that it did write.
"""

import gzip
import struct
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import sparse

# The numbers of R's types, from "R Internals".
SYMBOL, PAIRLIST, STRING, LOGICAL, INTEGER, REAL, STRINGS, LIST = 1, 2, 9, 10, 13, 14, 16, 19
RAW, S4, NULL = 24, 25, 254
HAS_ATTRIBUTES, HAS_TAG, UTF8 = 1 << 9, 1 << 10, 8 << 12


@dataclass
class R:
    """A vector with attributes. Without one it is an S4 object, whose slots they are."""

    value: object = None
    attributes: dict = field(default_factory=dict)


def integers(*values):
    return struct.pack(f">{len(values)}i", *values)


def string(text):
    return integers(STRING | UTF8, len(text.encode())) + text.encode()


def serialised(item):
    item = item if isinstance(item, R) else R(item)
    value = item.value
    attributes = item.attributes
    if value is None:
        kind, body = S4, b""
    elif isinstance(value, bytes):
        kind, body = RAW, integers(len(value)) + value
    elif isinstance(value, dict | tuple):
        if isinstance(value, dict):
            attributes = {"names": list(value), **attributes}
            value = tuple(value.values())
        kind, body = LIST, integers(len(value)) + b"".join(map(serialised, value))
    elif (array := np.asarray(value)).dtype.kind in "OU" or not array.size:
        kind, body = STRINGS, integers(array.size) + b"".join(map(string, array))
    else:
        kind = {"b": LOGICAL, "i": INTEGER, "f": REAL}[array.dtype.kind]
        body = integers(array.size) + array.astype(">f8" if kind == REAL else ">i4").tobytes("F")
    if not attributes:
        return integers(kind) + body
    pairs = b"".join(
        integers(PAIRLIST | HAS_TAG, SYMBOL) + string(name) + serialised(attribute)
        for name, attribute in attributes.items()
    )
    return integers(kind | HAS_ATTRIBUTES) + body + pairs + integers(NULL)


def write_rds(item, path):
    path.write_bytes(gzip.compress(b"X\n" + integers(2, 0x40300, 0x20300) + serialised(item)))
    return path


def matrix(adata):
    values = sparse.csr_matrix(adata.X, dtype=float)
    slots = {"i": values.indices, "p": values.indptr, "x": values.data, "Dim": adata.shape[::-1]}
    names = (list(adata.var_names), list(adata.obs_names))
    return R(None, slots | {"Dim": list(slots["Dim"]), "Dimnames": names, "class": ["dgCMatrix"]})


def frame(table, **columns):
    return R(dict(table.items()) | columns, {"row.names": table.index, "class": ["data.frame"]})


def assay(**layers):
    """A Seurat 5 assay. Each layer is an AnnData, and '_' in its name stands for '.'."""
    layers = {name.replace("_", "."): layer for name, layer in layers.items()}
    cells, genes = (
        pd.Index(np.concatenate([getattr(layer, axis) for layer in layers.values()])).unique()
        for axis in ("obs_names", "var_names")
    )

    def membership(names, axis):
        mask = np.column_stack([names.isin(getattr(layer, axis)) for layer in layers.values()])
        return R(mask, {"dim": list(mask.shape), "dimnames": (list(names), list(layers))})

    # A layer has the order of its assay.
    matrices = {
        name: matrix(layer[cells[cells.isin(layer.obs_names)], genes[genes.isin(layer.var_names)]])
        for name, layer in layers.items()
    }
    slots = {"cells": membership(cells, "obs_names"), "features": membership(genes, "var_names")}
    return R(None, slots | {"layers": matrices})


def seurat(assays, table, **slots):
    """`table` is a `frame`. The last assay is the active one."""
    return R(None, {"assays": assays, "meta.data": table, "active.assay": [*assays][-1:], **slots})


def experiment(adata):
    def table(values):
        return R(None, {"listData": dict(values.items()), "rownames": values.index})

    assays = R(None, {"data": R(None, {"listData": {"counts": matrix(adata)}})})
    genes = {"NAMES": adata.var_names, "elementMetadata": table(adata.var)}
    return R(None, {"assays": assays, "colData": table(adata.obs), **genes})
